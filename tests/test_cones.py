"""Exponential and power cones, and the atoms that CVXPY lowers for us."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.error import DCPError
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize
from numpy.testing import assert_allclose

import geopg_cvx
from geopg_cvx.atoms.prox.exponential_cone import ExponentialCones
from geopg_cvx.atoms.prox.power_cone import PowerCones
from geopg_cvx.strategy.interior.hypographs import INSIDE

from .differential.judge import assert_solved
from .helpers import clarabel, solve_quietly

RNG = np.random.default_rng(0)
COUNT = 2000
CONES = [ExponentialCones(COUNT), PowerCones(RNG.uniform(0.01, 0.99, COUNT))]
A, POINT = RNG.random((3, 6)), np.array([2.0, 1.5, -0.4, 0.8, 0.3, 1.1])


@pytest.mark.parametrize("cones", CONES, ids=lambda each: each.name)
@pytest.mark.parametrize("decades", [0, 3, 15, 100])
def test_a_projection_splits_a_point_between_the_cone_and_its_polar(cones, decades, rng):
    v = rng.standard_normal((COUNT, 3)) * 10 ** rng.uniform(-decades, decades, (COUNT, 3))
    v = v / np.abs(v).max(axis=1, keepdims=True) * (rng.random((COUNT, 3)) > 0.05)
    with np.errstate(all="ignore"):
        point = cones.prox(v.ravel(), 1.0).reshape(-1, 3)
        assert (cones.margin(point + 1e-13 * INSIDE) >= 0).all()
        assert (cones.dual_margin(point - v + 1e-13 * INSIDE) >= 0).all()
    assert np.abs((point * (point - v)).sum(axis=1)).max() < 1e-14


@pytest.mark.parametrize("cones", CONES, ids=lambda each: each.name)
def test_the_shadow_inverts_the_gradient_of_the_barrier(cones, rng):
    def barrier(u):
        height, _, _, floors = cones.surface(u)
        gaps = height[:, None] - np.multiply(cones.sides, u[:, 2:])
        return -np.log(gaps).sum(axis=1) - (floors * np.log(u[:, :2])).sum(axis=1)

    u = INSIDE + rng.uniform(-0.55, 0.55, (COUNT, 3))
    gradient = np.column_stack([barrier(u + step) - barrier(u - step) for step in 1e-6 * np.eye(3)]) / 2e-6
    assert_allclose(cones.shadow(-gradient), u, atol=1e-6)


def nearest(term="0", constraints=""):
    def build():
        x, s, S = cp.Variable(6), cp.Variable(nonneg=True), cp.Variable((2, 2), symmetric=True)
        names = {**globals(), **locals(), "indicator": indicator}
        misfit = cp.sum_squares(x - POINT) + cp.square(s - 1) + cp.sum_squares(S - np.diag([1, -1]))
        return cp.Problem(cp.Minimize(misfit + eval(term, names)), eval(f"[{constraints}]", names))

    return build


@pytest.mark.parametrize(
    ("constraints", "read_as"),
    [
        ("cp.ExpCone(x[:2], x[2:4], x[4:])", "exponential cone"),
        ("cp.ExpCone(A[0] @ x, A[1] @ x, A[2] @ x)", "exponential cone"),
        ("cp.ExpCone(x[:3], np.array([0.5, 1, 2]), x[3:])", "epigraph of exponential"),
        ("cp.ExpCone(x[:3], x[3:], np.array([0.5, 1, 2]))", "epigraph of entropy"),
        ("cp.PowCone3D(x[4:], x[2:4], x[:2], [0.3, 0.8])", "power cone"),
        ("cp.PowCone3D(x[3:], np.array([0.5, 1, 2]), x[:3], 0.3)", "epigraph of power 3.33"),
        ("cp.PowCone3D(np.array([0.5, 1, 2]), x[3:], x[:3], 0.3)", "epigraph of power 1.42"),
        ("cp.PowConeND(x[1:], x[0], np.array([0.125, 0.25, 0.25, 0.125, 0.25]))", "power cone"),
        (
            "cp.PowConeND(cp.vstack([x[3:], x[2:5]]), x[:2], np.array([[0.5, 0.25, 0.25]] * 2), 1)",
            "power cone",
        ),
        ("cp.ExpCone(x[0], x[1], x[2]), x[2] <= -1", "exponential cone"),
    ],
)
def test_a_cone_gives_the_point_and_the_duals(constraints, read_as):
    assert read_as in str(geopg_cvx.analyze(assert_solved(nearest(constraints=constraints))))


@pytest.mark.parametrize(
    ("term", "constraints"),
    [
        ("-cp.geo_mean(x)", ""),
        ("cp.inv_prod(x[2:3])", ""),
        ("0", "cp.geo_mean(x[1:4], [1, 2, 3]) >= 1"),
        ("-cp.pnorm(x, 0.5)", ""),
        ("-cp.harmonic_mean(x)", ""),
        ("cp.sum(cp.kl_div(x[:3], x[3:]))", ""),
        ("0", "cp.rel_entr(x[:3], cp.sqrt(x[3:])) <= 0.1"),
        ("cp.matrix_frac(x[:2], S)", ""),
        ("cp.perspective(cp.sum(cp.exp(x)), s)", ""),
        ("cp.perspective(cp.lambda_max(S) + cp.norm(x), s)", ""),
        ("cp.suppfunc(y := cp.Variable(6), [cp.norm(y - 1) <= 2])(x)", ""),
    ],
)
def test_other_atoms_are_lowered_and_the_rest_stays_whole(term, constraints):
    report = str(geopg_cvx.analyze(assert_solved(nearest(term, constraints))))
    assert "lowered" in report and "smooth" in report and "squares" in report


@pytest.mark.slow
def test_a_lowered_atom_holds_as_the_user_evaluates_it_where_its_value_is_noise():
    """The nearest matrix is singular, so the order of a sparse product's sums shows in matrix_frac."""
    statuses = set()
    for rng in map(np.random.default_rng, range(20)):
        basis, u = np.linalg.qr(rng.standard_normal((3, 3)))[0], 0.3 * rng.standard_normal(3)
        rotation, x = sp.coo_array(np.linalg.qr(rng.standard_normal((9, 9)))[0]), cp.Variable((3, 3))
        half = cp.reshape(cp.Constant(rotation.T).T @ cp.vec(x, order="F"), (3, 3), order="F")
        fraction, target = cp.matrix_frac(u, half + half.T), basis * [-1, -2, 3] @ basis.T
        problem = cp.Problem(cp.Minimize(cp.sum_squares(2 * half - target)), [fraction <= 1])
        statuses.add(status := solve_quietly(problem))
        below = np.minimum(np.linalg.eigvalsh(target - np.outer(u, u)), 0)
        assert problem.solution.opt_val == pytest.approx(below @ below, rel=1e-6)
        assert status == cp.OPTIMAL_INACCURATE or fraction.value <= 1 + 1e-6
    assert cp.OPTIMAL in statuses


def test_a_lowered_atom_keeps_its_argument_inside_its_domain():
    x = cp.Variable(3)
    cp.Problem(cp.Minimize(cp.norm1(x - [-1, 2, 3])), [cp.pnorm(x, 0.5) >= 0]).solve(method="geopg")
    assert x.value.min() >= 0


def test_a_parameter_inside_a_lowered_atom_or_a_cone_is_read_again():
    x, s, shift = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter()
    inside = cp.Problem(cp.Minimize(cp.perspective(cp.square(x - shift), s)), [s == 2, x == 0])
    alpha = cp.Parameter(value=0.5)
    cone = cp.Problem(cp.Maximize(x), [cp.PowCone3D(s, 2 * s, x, alpha), s <= 1])
    for shift.value, alpha.value in (1, 0.5), (3, 0.25):
        assert inside.solve(method="geopg") == pytest.approx(2 * shift.value**2)
        assert cone.solve(method="geopg") == pytest.approx(2 ** (1 - alpha.value))


def test_indicators_and_partial_problems_hand_over_their_constraints():
    x, t = cp.Variable(6), cp.Variable(6)
    l1 = partial_optimize(cp.Problem(cp.Minimize(cp.sum(t)), [-t <= x, x <= t]), [t])
    cp.Problem(cp.Minimize(cp.sum_squares(x - POINT) + l1 + indicator([x <= 1]))).solve(method="geopg")
    assert_allclose(x.value, [1, 1, 0, 0.3, 0, 0.6], atol=1e-8)
    for misuse in -l1, -indicator([x <= 1]):
        with pytest.raises(DCPError):
            cp.Problem(cp.Minimize(misuse)).solve(method="geopg")


def test_each_matrix_of_a_stack_is_semidefinite(rng):
    stack, target = cp.Variable((2, 3, 3)), rng.standard_normal((2, 3, 3))
    target += target.mT
    try:
        cone = cp.PSD(stack)
    except ValueError:
        pytest.skip("this CVXPY has no stacks of matrices")
    cp.Problem(cp.Minimize(cp.sum_squares(stack - target)), [cone]).solve(method="geopg")
    values, vectors = np.linalg.eigh(target)
    assert_allclose(stack.value, (vectors * values.clip(0)[:, None]) @ vectors.mT, atol=1e-8)
    assert_allclose(cone.dual_value, 2 * (stack.value - target), atol=1e-7)


@pytest.mark.parametrize(
    "atom",
    [
        "cp.sigma_max(M[:, :2])", "cp.normNuc(M[:2])", "cp.lambda_max(M)", "cp.lambda_sum_largest(M, 2)",
        "-cp.log_det(M)", "cp.tr_inv(M)", "cp.pnorm(M[0] - 0.3, 3)",
    ],
)  # fmt: skip
def test_a_small_design_problem_takes_the_interior_path(atom):
    def build():
        shares = cp.Variable(6)
        term = eval(atom, {"cp": cp, "M": cp.symmetric_wrap(A @ cp.diag(shares) @ A.T)})
        return cp.Problem(cp.Minimize(term), [shares >= 0.01, cp.sum(shares) == 1])

    stats = assert_solved(build).solver_stats
    assert stats.extra_stats.route.startswith("interior path") and stats.num_iters <= 60


@pytest.mark.filterwarnings("ignore:Your problem is mixed-integer")
@pytest.mark.parametrize("objective", [cp.norm1, cp.norm2, cp.log_sum_exp])
def test_the_solver_suggested_for_an_integer_model_can_take_it(objective):
    x = cp.Variable(2, integer=True)
    problem = cp.Problem(cp.Minimize(objective(x - 0.3)), [x >= 0])
    with pytest.raises(geopg_cvx.UnsupportedProblemError, match="integer") as caught:
        problem.solve(method="geopg")
    if 'fallback="' in str(caught.value):
        problem.solve(solver=str(caught.value).split('"')[1])
        assert_allclose(x.value, 0, atol=1e-6)
    else:
        assert "SCIP" in str(caught.value) and objective is not cp.norm1
        with pytest.raises(cp.SolverError):
            problem.solve()


def test_a_mean_of_one_entry_has_the_domain_that_a_native_solve_gives_it():
    x = cp.Variable(1)
    problem = cp.Problem(cp.Minimize(cp.square(x + 2) - cp.geo_mean(x)))
    assert problem.solve(method="geopg") == pytest.approx(clarabel(problem))


def test_a_dual_under_a_high_penalty_stays_in_its_cone():
    u = cp.Variable(4)
    x = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 2.0**17, 1]]) @ u
    sides = (
        x + np.array([-0.4, 0.64, 2.14, -0.62]),
        x + 2.14,
        cp.multiply([-0.15, 0.1, -2.04, -0.21], x) + 0.7,
    )
    rule = cp.PowCone3D(*(2.0**21 * side for side in sides), 0.74)
    cp.Problem(cp.Minimize(1000 * cp.sum(x)), [rule]).solve(method="geopg")
    first, second, third = (dual.value for dual in rule.dual_variables)
    assert_allclose((first / 0.74) ** 0.74 * (second / 0.26) ** 0.26, np.abs(third), rtol=1e-9)
