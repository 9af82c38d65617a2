"""Dates, prices and levels give the answers of their centred twins, which Clarabel can solve.

The data lies on a binary grid, so adding a level changes no digit of it.
"""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from geopg_cvx import linear_map, solve_path

from .helpers import assert_close, clarabel, regression, solve, solve_quietly

RNG, ROWS, EPOCH = np.random.default_rng(5), 80, 1_750_000_000.0


def on_grid(values):
    return np.round(64 * np.asarray(values)) / 64


SECONDS = np.sort(RNG.integers(0, 1800, ROWS)).astype(float)
TAME = on_grid(RNG.standard_normal((ROWS, 3)))
Y = on_grid(SECONDS / 600 - 1.5 + TAME @ [1, 0, -0.5] + RNG.standard_normal(ROWS))
SIGNS = np.where(Y + RNG.standard_normal(ROWS) > 0, 1.0, -1.0)
SITES = np.eye(3)[np.arange(ROWS) % 3]
WALK = on_grid(np.cumsum(RNG.standard_normal(ROWS)))


def design(epoch):
    return np.c_[SECONDS + epoch, TAME]


def assert_like_twin(build, raw, **options):
    """`build(0)` is the centred twin of `build(raw)`. Returns both, solved."""
    problem, twin = build(raw), build(0)
    value = solve(problem, **options)
    assert value == pytest.approx(clarabel(twin), rel=1e-6)
    assert problem.objective.value == pytest.approx(value, rel=1e-6)
    return problem, twin


LOSSES = {
    "squares": lambda fit: cp.sum_squares(fit - Y),
    "norm": lambda fit: cp.norm(fit - Y),
    "huber": lambda fit: cp.sum(cp.huber(fit - Y, 0.5)),
    "median": lambda fit: cp.norm1(fit - Y),
    "minimax": lambda fit: cp.norm_inf(fit - Y),
    "logistic": lambda fit: cp.sum(cp.logistic(-cp.multiply(SIGNS, fit))),
    "hinge": lambda fit: cp.sum(cp.pos(1 - cp.multiply(SIGNS, fit))),
    "poisson": lambda fit: cp.sum(cp.exp(fit)) - np.round(np.abs(Y)) @ fit,
}
PENALTIES = {"none": lambda w: 0, "lasso": cp.norm1, "ridge": cp.sum_squares, "fused": cp.tv}


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_regression_on_unix_time(loss, penalty):
    def build(epoch):
        w = cp.Variable(4)
        return cp.Problem(
            cp.Minimize(LOSSES[loss](design(epoch) @ w + cp.Variable()) + PENALTIES[penalty](w))
        )

    assert_like_twin(build, EPOCH)


@pytest.mark.parametrize("loss", LOSSES)
def test_responses_on_a_level(loss):
    def build(level):
        return cp.Problem(cp.Minimize(LOSSES[loss](TAME @ cp.Variable(3) + cp.Variable() - level)))

    assert_like_twin(build, 5e6)


def memory_map(X, folder):
    np.save(path := folder / f"{X.max()}.npy", X)
    return linear_map(np.load(path, mmap_mode="r"))


STORES = {
    "sparse": lambda X, _: sp.csr_array(X),
    "operator": lambda X, _: linear_map(aslinearoperator(X)),
    "memory map": memory_map,
    "dask": lambda X, _: linear_map(pytest.importorskip("dask.array").from_array(X, chunks=(30, -1))),
}


@pytest.mark.parametrize("loss", ["squares", "logistic"])
@pytest.mark.parametrize("store", STORES)
def test_every_kind_of_matrix_keeps_exact_zeros(store, loss, tmp_path):
    w = cp.Variable(4)

    def build(epoch):
        X = STORES[store](design(epoch), tmp_path) if epoch else design(0)
        return cp.Problem(cp.Minimize(LOSSES[loss](X @ w + cp.Variable()) + 12 * cp.norm1(w)))

    expected = clarabel(build(0))
    zeros = np.abs(w.value) < 1e-8
    assert solve(build(EPOCH), warm_start=False) == pytest.approx(expected, rel=1e-6)
    assert zeros.any()
    assert list(w.value == 0) == list(zeros)


SPELLINGS = {
    "a column of ones": lambda X, w, b: (np.c_[X, np.ones(ROWS)] @ cp.hstack([w, b]), []),
    "one intercept for each site": lambda X, w, b: (X @ w + SITES @ cp.Variable(3), []),
    "two intercepts": lambda X, w, b: (X @ w + b + cp.Variable(), []),
    "through a given point": lambda X, w, b: (X @ w + b, [X[0] @ w + b == 0.25]),
    "under a cap": lambda X, w, b: (X @ w + b, [X @ w + b <= 1]),
    "residuals as variables": lambda X, w, b: (fit := cp.Variable(ROWS), [fit == X @ w + b]),
}


@pytest.mark.parametrize("loss", ["squares", "median"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_other_spellings_of_the_intercept(spelling, loss):
    def build(epoch):
        fit, constraints = SPELLINGS[spelling](design(epoch), cp.Variable(4), cp.Variable())
        return cp.Problem(cp.Minimize(LOSSES[loss](fit)), constraints)

    problem, twin = assert_like_twin(build, EPOCH)
    if loss == "squares" and problem.constraints:
        assert_close(problem.constraints[0].dual_value, twin.constraints[0].dual_value, 1e-5)


FORMALITIES = {
    "a huge box": lambda w, b: [cp.abs(w) <= 1e12, cp.abs(b) <= 1e15],
    "infinity as a number": lambda w, b: [b >= -1e20],
    "an idle row": lambda w, b: [cp.sum(w) + b <= 1e15],
    "an idle ball": lambda w, b: [cp.norm(w) <= 1e9],
}


@pytest.mark.parametrize("loss", ["squares", "median", "logistic"])
@pytest.mark.parametrize("formality", FORMALITIES)
def test_constraints_that_never_bind_change_nothing(formality, loss):
    def build(epoch):
        w, b = cp.Variable(4), cp.Variable()
        constraints = FORMALITIES[formality](w, b) if epoch else []
        return cp.Problem(cp.Minimize(LOSSES[loss](design(epoch) @ w + b)), constraints)

    problem, _ = assert_like_twin(build, EPOCH)
    assert not any(np.any(each.dual_value) for each in problem.constraints)


def test_a_linear_program_with_more_slacks_than_a_quick_search_can_hold():
    def build(epoch):
        residual = (
            np.tile(design(epoch), (4, 1)) @ cp.Variable(4) + cp.Variable() - np.r_[Y, Y + 1, WALK, -WALK]
        )
        slack = cp.Variable(4 * ROWS)
        return cp.Problem(cp.Minimize(cp.sum(slack)), [residual <= slack, -residual <= slack])

    assert_like_twin(build, EPOCH)


@pytest.mark.parametrize("norm", [cp.sum_squares, cp.norm1])
def test_a_cubic_in_calendar_years(norm):
    def build(first):
        powers = np.vander(np.arange(ROWS) + (first or -40.0), 4)
        return cp.Problem(cp.Minimize(norm(powers @ cp.Variable(4) - WALK)))

    assert_like_twin(build, 1945.0)


def test_a_rising_polynomial_in_monomials():
    points, checks, degree = np.linspace(0, 1, 25), np.linspace(0, 1, 150), 13
    readings = np.arctan(12 * points - 6) + 0.1 * np.sin(97 * points)

    def build(in_monomials):
        kind = np.polynomial.Polynomial if in_monomials else np.polynomial.Legendre
        basis = [kind.basis(k, domain=None if in_monomials else [0, 1]) for k in range(degree + 1)]
        values, slopes = (
            np.array([f(points) for f in basis]).T,
            np.array([f.deriv()(checks) for f in basis]).T,
        )
        c = cp.Variable(degree + 1)
        return cp.Problem(cp.Minimize(cp.sum_squares(values @ c - readings)), [slopes @ c >= 0])

    assert_like_twin(build, True)


SHAPES = {
    "isotonic": lambda x: (0, [cp.diff(x) >= 0]),
    "convex": lambda x: (0, [cp.diff(x, 2) >= 0]),
    "ramp limit": lambda x: (0, [cp.abs(cp.diff(x)) <= 0.25]),
    "total variation": lambda x: (3 * cp.tv(x), []),
    "trend filter": lambda x: (4 * cp.norm1(cp.diff(x, 2)), []),
    "smoothing spline": lambda x: (50 * cp.sum_squares(cp.diff(x, 2)), []),
}


@pytest.mark.parametrize("level", [1e5, 1e7])
@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1, cp.norm])
@pytest.mark.parametrize("shape", SHAPES)
def test_signals_on_a_level(shape, loss, level):
    def build(level):
        x = cp.Variable(ROWS)
        penalty, constraints = SHAPES[shape](x)
        return cp.Problem(cp.Minimize(loss(x - (WALK + level)) + penalty), constraints)

    problem, twin = assert_like_twin(build, level)
    assert all(each.violation().max() <= 1e-7 for each in problem.constraints)
    if loss is cp.sum_squares:
        assert_close(problem.variables()[0].value - level, twin.variables()[0].value, 1e-5)


def test_bounds_on_a_level_are_met_exactly():
    x, low, high = cp.Variable(ROWS), EPOCH - 0.7, EPOCH + 2.1
    solve(cp.Problem(cp.Minimize(cp.sum_squares(x - (WALK + EPOCH)) + cp.tv(x)), [x >= low, x <= high]))
    assert x.value.min() == low or x.value.max() == high
    assert low <= x.value.min() <= x.value.max() <= high


@pytest.mark.parametrize("tiny", [1e-8, 1e-14, math.sin(math.pi), 0.0])
def test_a_tiny_row_keeps_its_constant(tiny):
    x = cp.Variable()
    residual = np.array([1, 3, tiny]) * x - np.array([1, 2, 0.9])
    assert solve(cp.Problem(cp.Minimize(cp.norm_inf(residual)))) == pytest.approx(0.9, rel=1e-6)
    assert solve(cp.Problem(cp.Minimize(cp.max(cp.square(residual))))) == pytest.approx(0.81, rel=1e-6)


def test_a_clamped_beam_is_bounded():
    bending = np.diff(np.eye(284), 2, axis=0)[:, 2:-2]
    stiffness, load, x = bending.T @ bending, np.full(280, 1e-7), cp.Variable(280)
    energy = cp.quad_form(x, cp.psd_wrap(stiffness)) / 2 - load @ x
    least = -np.sum(np.linalg.lstsq(bending.T, load)[0] ** 2) / 2
    assert solve(cp.Problem(cp.Minimize(energy))) == pytest.approx(least, rel=1e-6)


def test_the_epigraph_of_a_square_far_from_zero():
    x, top = cp.Variable(3), cp.Variable(3)
    assert solve(cp.Problem(cp.Minimize(cp.sum(top)), [cp.square(x) <= top, x >= 80])) == pytest.approx(19200)


def test_bounds_that_cross_by_rounding_meet():
    x = cp.Variable()
    assert solve(cp.Problem(cp.Minimize(cp.square(x - 2)), [x >= 1.1 + 2.2 - 3.3, x <= 0])) == pytest.approx(
        4
    )


@pytest.mark.parametrize("norm", [cp.sum_squares, cp.norm1])
@pytest.mark.parametrize("epoch", [0, EPOCH])
def test_a_perfect_fit_is_optimal(epoch, norm):
    w, truth = cp.Variable(4), np.array([0.01, 0.3, -0.7, 1.1])
    solve(cp.Problem(cp.Minimize(norm(design(epoch) @ w + cp.Variable() - design(0) @ truth))))
    assert_close(w.value, truth, 1e-7)


@pytest.mark.parametrize("wealth", [1, 1e7])
def test_a_portfolio_without_risk_is_optimal(wealth):
    returns, w = np.random.default_rng(1).standard_normal((8, 24)), cp.Variable(24)
    problem = cp.Problem(cp.Minimize(cp.quad_form(w, returns.T @ returns)), [w >= 0, cp.sum(w) == wealth])
    assert abs(solve(problem)) <= 1e-13 * wealth**2


@pytest.mark.parametrize(
    "objective",
    [
        lambda x, y: cp.sum_squares(x) - 2 * y @ x + y @ y + cp.tv(x),
        lambda x, y: cp.sum_squares(x - y) + cp.quad_form(x, cp.psd_wrap((D := np.diff(np.eye(ROWS))) @ D.T)),
    ],
    ids=["expanded square", "quadratic form"],
)
def test_a_value_that_is_lost_in_rounding_is_not_called_optimal(objective):
    problem = cp.Problem(cp.Minimize(objective(cp.Variable(ROWS), WALK + EPOCH)))
    assert solve_quietly(problem) == cp.OPTIMAL_INACCURATE


def cancelling_row(seed, further):
    """The optimum lies where the first row's terms are some 1e12, and its constant is 0.75."""
    rng, mixing, u = np.random.default_rng(seed), np.eye(5), cp.Variable(5)
    mixing[0, 1:] = 2.0 ** rng.integers(16, 21, 4)
    x, target = mixing @ u, 1e6 * rng.standard_normal(5)
    others = {
        "alone": [],
        "among others": [rng.standard_normal((2, 5)) @ x <= 1e6],
        "presolved": [u[2] == 2 * u[3], u[1] + u[3] + u[4] >= 0],
    }
    objective = cp.sum_squares(x[1:] - target[1:]) + cp.square(u[1] - target[1] - 1)
    return cp.Problem(cp.Minimize(objective), [cp.sum(x) == 0.75, *others[further]])


@pytest.mark.parametrize("further", ["alone", "among others", "presolved"])
def test_a_row_that_is_lost_in_rounding_is_not_called_optimal(further):
    problems = [cancelling_row(seed, further) for seed in range(4)]
    statuses = {solve_quietly(each) for each in problems}
    assert cp.OPTIMAL_INACCURATE in statuses
    assert all(each.constraints[0].violation() <= 1e-6 for each in problems if each.status == cp.OPTIMAL)


@pytest.mark.parametrize("level", [1e6, 1e8, 1e10])
@pytest.mark.parametrize("atom", [cp.norm2, cp.norm1, lambda z: cp.sum_squares(z) + cp.sum(z)])
def test_a_constant_that_is_moved_to_the_left_side_excuses_no_miss(atom, level):
    statuses = []
    for rng in map(np.random.default_rng, range(6)):
        x, unit = cp.Variable(8), level if atom in (cp.norm1, cp.norm2) else level**0.5
        limit = atom(rng.standard_normal((12, 8)) @ x) - level <= 0
        objective = cp.sum_squares(x / unit - 3 * rng.standard_normal(8))
        statuses.append(solve_quietly(cp.Problem(cp.Minimize(objective), [limit, x[0] + x[1] >= x[2]])))
        assert statuses[-1] == cp.OPTIMAL_INACCURATE or limit.violation() <= 1e-6
    assert cp.OPTIMAL in statuses


@pytest.mark.parametrize("far", [2.0**20, 2.0**33])
def test_a_budget_holds_in_its_own_units_beside_a_variable_that_lies_far_out(far):
    for rng in map(np.random.default_rng, range(40)):
        u, w = cp.Variable(4), cp.Variable(3)
        x = 2.0 ** rng.integers(5, 14) * u - 2.0 ** rng.integers(5, 24, 4)
        gains, prices = rng.uniform(0.3, 1, (2, 4))
        apart = cp.sum_squares(cp.multiply(2.0 ** rng.integers(-11, 12, 3), w - far * np.eye(3)[0]) - 0.3)
        solve(cp.Problem(cp.Minimize(1000 * (apart - gains @ x)), [prices @ x <= 0.8, x >= 0, x <= 3]))
        assert prices @ x.value == pytest.approx(0.8, abs=1e-6)


@pytest.mark.parametrize("far", [2.0**20, 2.0**33])
@pytest.mark.parametrize(
    "spent",
    [cp.abs, cp.pos, lambda x: cp.huber(x, 0.1)],
    ids=["l1", "hinge", "huber"],
)
def test_a_nonlinear_budget_is_used_up_beside_a_variable_that_lies_far_out(spent, far):
    statuses = []
    for rng in map(np.random.default_rng, range(12)):
        u, w, plain = cp.Variable(4), cp.Variable(3), cp.Variable(4)
        x, gains = 2.0 ** rng.integers(5, 14) * u, rng.uniform(0.3, 1, 4)
        best = clarabel(cp.Problem(cp.Maximize(gains @ plain), [cp.sum(spent(plain)) <= 0.8, plain >= -1]))
        apart = cp.sum_squares(cp.multiply(2.0 ** rng.integers(-11, 6, 3), w - far * np.eye(3)[0]) - 0.3)
        problem = cp.Problem(cp.Maximize(1000 * (gains @ x - apart)), [cp.sum(spent(x)) <= 0.8, x >= -1])
        statuses.append(solve_quietly(problem))
        assert statuses[-1] == cp.OPTIMAL_INACCURATE or problem.value == pytest.approx(1000 * best, rel=1e-6)
    assert statuses.count(cp.OPTIMAL) >= 10


def test_a_balance_of_large_sums_is_read_against_those_sums():
    targets, x = 1e12 * np.random.default_rng(0).uniform(1, 2, 8), cp.Variable(8)
    value = solve(cp.Problem(cp.Minimize(cp.sum_squares(x - targets)), [cp.sum(x[:4]) == cp.sum(x[4:])]))
    assert value == pytest.approx((targets[:4].sum() - targets[4:].sum()) ** 2 / 8)


@pytest.mark.parametrize("power", [0, -15, -30])
def test_a_small_row_holds_in_its_own_units_on_a_face_that_runs_far_out(power):
    u, cost = cp.Variable(3), cp.Variable(3, nonneg=True)
    x = np.array([[1, 2**11, 2**20], [0, 1, 0], [0, 0, 1]]) @ u
    mixed = np.array([[0.4, -1.17, -0.88], [0.94, 0.36, -1.08], [-0.69, 1.6, 0.09]]) @ x
    cones = [cp.PowCone3D(1.33, x[0] + 2.42, cp.sum(cost) - 3.88, 0.89), cp.ExpCone(-np.ones(3), cost, mixed)]
    problem = cp.Problem(cp.Minimize(cp.sum(cost)), [2.0**power * cp.sum(x) == 2.0**power * -2.5, *cones])
    status = solve_quietly(problem)
    assert problem.value == pytest.approx(0, abs=1e-8)
    assert status == cp.OPTIMAL_INACCURATE or x.value.sum() == pytest.approx(-2.5, rel=1e-6)


@pytest.mark.parametrize("origin", [0, 32])
@pytest.mark.parametrize("seed", range(6))
def test_a_row_beside_far_stronger_forces_gets_its_own_dual(seed, origin):
    rng, mixing, u = np.random.default_rng(seed), np.eye(3), cp.Variable(3)
    mixing[-1, :-1] = 2.0 ** rng.integers(16, 21, 2)
    x, lower = mixing @ (u - origin), rng.uniform(0.1, 1, 3)
    constraints = [x >= lower, cp.sum(x) <= 9, cp.sum_squares(x) <= 20]
    solve(cp.Problem(cp.Minimize(cp.square(cp.pos(cp.sum(x)))), constraints))
    assert constraints[0].dual_value == pytest.approx(3 * [2 * lower.sum()], rel=1e-6)


def test_a_path_and_a_callback_see_the_users_variables():
    w, b, weight, seen = cp.Variable(4), cp.Variable(), cp.Parameter(nonneg=True), []

    def build(epoch):
        return cp.Problem(cp.Minimize(LOSSES["squares"](design(epoch) @ w + b) + weight * cp.norm1(w)))

    weights = np.geomspace(100, 1, 6)
    twin, raw = (solve_path(build(epoch), weight, weights) for epoch in (0, EPOCH))
    assert set(raw.statuses) == {cp.OPTIMAL}
    assert_close(raw.objectives, twin.objectives, 1e-6)
    assert_close(raw[w], twin[w], 1e-6)
    solve(build(EPOCH), warm_start=False, callback=lambda state: seen.append(state.x))
    assert_close(seen[-1], np.r_[w.value, b.value], 1e-6)


CALIBRATIONS = {
    "rows of their own": lambda w, X, means: [cp.sum(w) == ROWS, X.T @ w == ROWS * means],
    "one matrix": lambda w, X, means: [np.c_[X, np.ones(ROWS)].T @ w == ROWS * np.r_[means, 1]],
    "the date first": lambda w, X, means: [X[:, 0] @ w >= ROWS * means[0], cp.sum(w) / 16 == ROWS / 16],
}


@pytest.mark.parametrize("spelling", CALIBRATIONS)
def test_weights_calibrated_to_a_mean_date(spelling):
    def build(epoch, offset=1100):
        w = cp.Variable(ROWS, nonneg=True)
        rules = CALIBRATIONS[spelling](w, design(epoch), np.array([epoch + offset, 0.25, 0, 0]))
        return cp.Problem(cp.Minimize(cp.sum_squares(w - 1)), rules)

    problem, _ = assert_like_twin(build, EPOCH)
    (w,), rules = problem.variables(), problem.constraints
    pull = sum(each.expr.grad[w] @ np.atleast_1d(each.dual_value) for each in rules)
    assert np.abs(2 * (w.value - 1) + pull)[w.value > 0].max() <= 1e-6
    assert solve_quietly(build(EPOCH, 1900)) == cp.INFEASIBLE


@pytest.mark.parametrize("level", [2.0**14, 2.0**18, 2.0**28])
@pytest.mark.parametrize(
    "rules", [lambda x: [cp.norm(x) <= 1], lambda x: [x >= -0.5, x <= 0.75]], ids=["ball", "box"]
)
def test_columns_on_a_level_without_an_intercept(rules, level):
    def build(is_raw):
        x, total = cp.Variable(3), cp.Variable()
        if is_raw:
            return cp.Problem(cp.Minimize(cp.sum_squares((TAME + level) @ x - Y)), rules(x))
        fit = TAME @ x + total
        return cp.Problem(cp.Minimize(cp.sum_squares(fit - Y)), [*rules(x), cp.sum(x) == total / level])

    assert_like_twin(build, True)


CURVED_SETS = {
    "ball": lambda x: cp.norm(x) <= 1,
    "3-norm": lambda x: cp.pnorm(x, 3) <= 1,
    "groups": lambda x: cp.sum(cp.norm(cp.reshape(x, (4, 5), order="F"), axis=0)) <= 1,
    "cone": lambda x: cp.norm(x[1:]) <= x[0],
    "spectral": lambda x: cp.sigma_max(cp.reshape(x, (4, 5), order="F")) <= 1,
}


@pytest.mark.parametrize("name", CURVED_SETS)
def test_a_curved_set_over_columns_on_a_level_does_not_crawl(name):
    A, b = map(on_grid, regression(200, 20, seed=1))
    x, total, level = cp.Variable(20), cp.Variable(), 2.0**17
    rule = CURVED_SETS[name](x)
    problem = cp.Problem(cp.Minimize(cp.sum_squares((A + level) @ x - b)), [rule])
    twin = cp.Problem(cp.Minimize(cp.sum_squares(A @ x + total - b)), [rule, cp.sum(x) == total / level])
    assert solve(problem) == pytest.approx(clarabel(twin), rel=1e-6)
    assert problem.solver_stats.num_iters <= (50 if name == "ball" else 200)


@pytest.mark.parametrize("level", [1e3, 2.0**21, 1e9])
@pytest.mark.parametrize(
    "barrier", [lambda z: -cp.log(z), lambda z: cp.rel_entr(1, z)], ids=["log", "rel_entr"]
)
def test_a_point_that_rounds_onto_a_pole_is_not_optimal(barrier, level):
    x = cp.Variable(2)
    rule = cp.sum(barrier(x - level)) <= 40  # met within 1e-17 of the pole, which the level rounds away
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - level - [-1, 1])), [rule])
    assert solve_quietly(problem) == cp.OPTIMAL_INACCURATE


@pytest.mark.parametrize("units", [1.0, 1e-12, [1e-12, 1.0]], ids=str)
@pytest.mark.parametrize("level", [0.0, 1e3, 1e8])
def test_a_steep_constraint_is_held_to_the_same_digits_in_any_units(units, level):
    x = cp.Variable(2)
    steep, limit, units = cp.inv_pos(x - level), np.array([1e6, 1.0]), np.array(units)
    objective = cp.Minimize(cp.sum_squares(x - level - [-1, 2]))
    status = solve_quietly(cp.Problem(objective, [cp.multiply(units, steep) <= units * limit]))
    assert status == (cp.OPTIMAL if (steep.value <= limit * (1 + 1e-6)).all() else cp.OPTIMAL_INACCURATE)


@pytest.mark.filterwarnings("ignore:Reading from a sparse")
@pytest.mark.parametrize("seed", range(8))
def test_a_sum_over_a_sparse_variable_is_checked_as_the_user_will_see_it(seed):
    pattern = np.triu_indices(4)
    flows, target = cp.Variable((4, 4), sparsity=pattern), np.zeros((4, 4))
    target[pattern] = 1e11 * np.random.default_rng(seed).standard_normal(10)
    balance = cp.sum(flows) == 8
    status = solve_quietly(cp.Problem(cp.Minimize(cp.sum_squares(flows - target)), [balance]))
    assert status == (cp.OPTIMAL if balance.violation() <= 8e-6 else cp.OPTIMAL_INACCURATE)


@pytest.mark.parametrize("impact", [1e-4, 1e-8, 1e-12])
def test_a_small_nonlinear_term_does_not_tighten_the_rest_of_its_row(impact):
    trades = cp.Variable(3)
    self_financing = cp.sum(trades) + impact * cp.sum(cp.abs(trades) ** 1.5) <= 0
    problem = cp.Problem(cp.Minimize(cp.sum_squares(TAME @ (trades - [1, 2, -1]))), [self_financing])
    assert solve_quietly(problem) == cp.OPTIMAL
    assert abs(self_financing.expr.value) < 1e-7


@pytest.mark.parametrize("loss", [cp.log_sum_exp, lambda z: cp.sum(cp.exp(z))], ids=["log_sum_exp", "exp"])
def test_variables_on_a_level_under_an_exponential(loss):
    def build(level):
        x = cp.Variable(3) - level * np.array([1, 0.5, -1])
        return cp.Problem(cp.Minimize(loss((TAME @ x - Y) / 4)), [np.eye(3) + cp.diag(x) >> 0])

    assert_like_twin(build, 1e6)


def test_an_idle_ball_under_a_budget_has_no_dual():
    x = cp.Variable(3)
    rules = [cp.sum(x) == 2.04, cp.norm(x) <= 1e12]
    solve(cp.Problem(cp.Minimize(cp.sum_squares(TAME @ x - Y)), rules))
    assert rules[1].dual_value == 0


def test_a_filter_whose_stop_band_is_nearly_singular():
    taps, x = np.arange(1, 22), cp.Variable(21)
    passing, stopped = (
        np.sin(np.outer(np.pi * np.linspace(*band, 50), taps)) for band in [(0.1, 0.3), (0.45, 1)]
    )
    problem = cp.Problem(cp.Minimize(cp.sum_squares(stopped @ x)), [cp.abs(passing @ x - 1) <= 0.05])
    solve(problem)
    excess, dual = passing @ x.value - 1, problem.constraints[0].dual_value
    gradient = 2 * stopped.T @ (stopped @ x.value)
    assert np.abs(excess).max() <= 0.05 + 1e-7
    assert_close(-(dual * np.sign(excess)) @ passing, gradient, 1e-4)


TARGET, PRICES = TAME[:9, 0], 1 + np.abs(TAME[:9, 1])
FLAT_OBJECTIVES = {
    "distance": lambda x: cp.norm1(x - TARGET),
    "fees": lambda x: PRICES @ cp.pos(x) + cp.sum(cp.neg(x)),
    "linear": lambda x: TARGET @ x,
}
ONE_CONSTRAINT = {
    "row": lambda x: TAME[:9, 2] @ x == 0.25,
    "budget": lambda x: cp.sum(x) == 1,
    "l1 ball": lambda x: cp.norm1(x) <= 1,
}


@pytest.mark.parametrize("level, ridge", [(2.0**22, 0), (2.0**26, 0), (0, 1e-12), (2.0**22, 1e-12)])
@pytest.mark.parametrize("constraint", ONE_CONSTRAINT)
@pytest.mark.parametrize("objective", FLAT_OBJECTIVES)
def test_slopes_that_cancel_a_constraints_force_inside_the_prox(objective, constraint, level, ridge):
    def build(level):
        x = cp.Variable(9) - level
        rules = [ONE_CONSTRAINT[constraint](x), x >= -2, x <= 2]
        return cp.Problem(cp.Minimize(FLAT_OBJECTIVES[objective](x) + ridge * cp.sum_squares(x)), rules)

    solve_quietly(problem := build(level))
    assert problem.status == cp.OPTIMAL or (level > 1e7 and problem.status == cp.OPTIMAL_INACCURATE)
    assert problem.value == pytest.approx(clarabel(build(0)), rel=1e-6)
    assert problem.constraints[0].violation() < 1e-6


@pytest.mark.parametrize("seed, level", [(1, 2.0**26), (4, 2.0**26), (9, 2.0**24)])
def test_the_miss_of_a_long_steps_search_is_no_descent(seed, level):
    def build(level):
        x, target = cp.Variable(9) - level, np.random.default_rng(seed).normal(size=9)
        return cp.Problem(cp.Minimize(cp.norm1(x - target)), [cp.sum(x) == 1, x >= -2, x <= 2])

    assert solve(build(level)) == pytest.approx(clarabel(build(0)), rel=1e-6)


@pytest.mark.slow
def test_a_start_whose_square_underflows():
    x = cp.Variable(4, value=1e-170 * TAME[:4, 0])
    problem = cp.Problem(cp.Minimize(cp.norm_inf(TAME[:6, :3] @ x[:3]) + cp.norm(TAME[:5, :3] @ x[1:])))
    assert solve(problem) == pytest.approx(0, abs=1e-12)


def test_penalties_on_single_entries_do_not_hide_the_collinear_columns_of_a_loss():
    def build(mixing):
        x = np.array([[1, 0, 0], [0, 1, 0], [mixing, 0, 1]]) @ cp.Variable(3)
        kinks = 3 * cp.norm_inf(cp.hstack([x, x])) + cp.scalene(x, 2, 0.5) @ [0, 2, 1]
        kinks += cp.ptp(cp.outer([0.15, 1.41], x) + np.array([[-1, 2, -2], [2, -2, 2]]))
        corner = cp.outer([0.15, 1.41], x[:2])
        rules = [cp.sum(x) == 0.69, corner + corner.T + 0.85 * np.eye(2) >> 0]
        return cp.Problem(cp.Minimize(cp.sum_squares(x - [-1.88, 1.33, 1.22]) + kinks), rules)

    problem, _ = assert_like_twin(build, 2.0**20)
    assert "change of basis" in problem.solver_stats.extra_stats.route


@pytest.mark.parametrize("weight", [1e-6, 1.0])
@pytest.mark.parametrize(
    "norm", [cp.norm1, cp.norm_inf, lambda e: cp.pnorm(e, 6), lambda e: cp.norm(e[:4]) + cp.norm(e[4:])]
)
@pytest.mark.parametrize("has_other_term", [False, True])
def test_a_gentle_pull_towards_a_far_kink_is_followed(norm, weight, has_other_term):
    u, y = cp.Variable(9), cp.Variable()
    solve(cp.Problem(cp.Minimize(weight * (norm(u / 4096 - 2.0**23) + has_other_term * cp.square(y - 1)))))
    assert_close(u.value, np.full(9, 2.0**35), 1e-12)


def test_a_logarithm_of_a_raw_column_does_not_hide_a_valley():
    u, target = cp.Variable(2, bounds=[-(2.0**51), 2.0**51]), np.array([2.38, 0.38])
    x = np.array([[1, 0], [2.0**20, 1]]) @ u
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(target, x + 0.96))), [cp.sum(x) == 1.2, cp.abs(x) <= 3])
    assert solve(problem) == pytest.approx(2.76 * math.log(2.76 / 3.12) + 0.36, rel=1e-6)


def test_columns_that_only_a_budget_tells_apart_get_a_new_basis():
    u, v = cp.Variable(3), cp.Variable(3)
    x = np.array([[1, 0, 2.0**20], [0, 1, 0], [0, 0, 1]]) @ (u - 16)
    y = np.array([[1, 0, 0], [0, 1, 0], [0, 128, 1]]) @ (v - 2.0**17)
    scales = 2.0 ** np.array([-25, 5])
    rules = [
        cp.multiply(scales, x[:2]) == scales * [0.45, 0.11],
        cp.sum(x) / 2**14 == 0.66 / 2**14,
        y <= 1.47,
    ]
    solve(cp.Problem(cp.Maximize(cp.sum(cp.entr(y + 1.5))), rules))
    assert_close(x.value, [0.45, 0.11, 0.1], 1e-7)


@pytest.mark.parametrize("level", [1.0, 1e3, 1e6])
def test_bounds_that_cross_by_the_rounding_of_larger_constants_meet(level):
    x, shifts = cp.Variable(), level * np.array([1.0001, -2.0003, 0.7])
    rules = [0.01 * x + shifts / 100 == (0.3 + shifts) / 100, x == 0.3]
    assert solve(cp.Problem(cp.Minimize(cp.square(x)), rules)) == pytest.approx(0.09)
    assert 0.01 * rules[0].dual_value.sum() + rules[1].dual_value == pytest.approx(-0.6)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_bounds_that_cross_in_the_eighth_digit_do_not_meet(unit):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= unit * (1 + 3e-8), x <= unit])
    problem.solve(method="geopg")
    assert problem.status == cp.INFEASIBLE


@pytest.mark.parametrize(
    "cone",
    [
        lambda a, b, c: cp.PowCone3D(a, b, c, 0.37),
        lambda a, b, c: cp.ExpCone(c, a, b),
        lambda a, b, c: cp.SOC(a, cp.hstack([b, c])),
    ],
)
def test_cones_in_unlike_units_are_each_held_in_their_own(cone):
    def build(is_raw):
        x = cp.multiply(2.0 ** (is_raw * np.array([-7, -4, 7])), cp.Variable(3)) - is_raw * 2.0**19
        small, large = 2.0 ** (is_raw * np.array([-20, 29]))
        triples = (x @ [-0.91, 1.12, -0.53] + 2.16, 4.04 - 2 * x[0], 0.4), (x[0] + 9, x[1] + x[2] + 1, 0.6)
        rules = [cone(*(unit * each for each in triple)) for unit, triple in zip((small, large), triples)]
        return cp.Problem(cp.Minimize(cp.sum_squares(x - [2.85, -0.99, 2.53])), rules)

    assert solve(build(True)) == pytest.approx(clarabel(build(False)), rel=1e-6)
