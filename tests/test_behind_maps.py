"""The dual, the interior path and the augmented Lagrangian: each alone, and all in agreement.

The augmented Lagrangian would repair a bad start, so the first two are also judged on their own points.
"""

import math
from functools import partial
from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from geopg_cvx.model.composite import inside
from geopg_cvx.model.hessian.fill import multiply_adds
from geopg_cvx.plugin import cache
from geopg_cvx.strategy import behind_maps
from geopg_cvx.strategy.behind_maps import DUAL, INTERIOR, MULTIPLIERS
from geopg_cvx.strategy.interior.program import Program
from geopg_cvx.strategy.linsolve.bordered import Bordered
from geopg_cvx.strategy.linsolve.conjugate_residuals import conjugate_residuals
from geopg_cvx.strategy.linsolve.quasi_definite import OnColumns, OnPairs, OnRows, Pattern, SparseLDL
from geopg_cvx.strategy.methods.dual import Dual, flat_entries
from geopg_cvx.strategy.methods.interior_path import follow_path
from geopg_cvx.strategy.run import Run, Settings

from .differential.judge import SOLVED, judge_script
from .differential.models import write_model
from .helpers import assert_close, clarabel, labels, regression, solve, solve_quietly


def psd(z):
    matrix = cp.reshape(z[:4], (2, 2), order="F")
    return matrix + matrix.T + 0.3 * np.eye(2) >> 0


# A term and constraints on z = A @ x + b. The dual knows those of the first table.
WITH_CONJUGATE = {
    "ℓ1": lambda z: (cp.norm1(z), []),
    "pinball": lambda z: (cp.sum(cp.maximum(0.8 * z, -0.2 * z)), []),
    "group norm": lambda z: (cp.norm(z[:3]) + 2 * cp.norm(z[3:]), []),
    "rows": lambda z: (0, [z[:2] == 0, z[2:4] >= 0.5, cp.abs(z[4:] - 1) <= 0.2]),
    "ball": lambda z: (0, [cp.norm(z) <= 0.5]),
}
TERMS = {
    **WITH_CONJUGATE,
    "dead zone": lambda z: (cp.sum(cp.pos(cp.abs(z) - 0.3)), []),
    "largest": lambda z: (cp.max(z) + cp.sum_largest(-z, 3) + cp.norm_inf(z - 1), []),
    "largest magnitudes": lambda z: (cp.sum_largest(cp.abs(z), 2), []),
    "ℓ1 ball": lambda z: (0, [cp.norm1(z) <= 0.5]),
    "logarithm and power": lambda z: (cp.sum(cp.abs(z) ** 1.5) - cp.sum(cp.log(z + 1)), []),
    "smooth losses": lambda z: (cp.sum(cp.logistic(z) + cp.huber(z, 0.3)) + cp.log_sum_exp(z), [z <= 0]),
    "one-sided squares": lambda z: (cp.sum_squares(cp.pos(z)), [z >= -0.1]),
    "cone": lambda z: (0, [cp.norm(z[1:]) <= z[0]]),
    "semidefinite": lambda z: (0, [psd(z)]),
    "epigraph": lambda z: (0, [cp.exp(z[:3]) <= z[3:]]),
    "level set": lambda z: (0, [cp.sum(cp.log(z + 2)) >= 6]),
}
OWN = {  # strictly convex, but for the intercept
    "ridge": lambda x, c: (cp.sum_squares(x - c), []),
    "elastic net in a box": lambda x, c: (cp.sum_squares(x - c) + 0.3 * cp.norm1(x), [cp.abs(x) <= 2]),
    "entropy": lambda x, c: (cp.sum(cp.kl_div(x, np.exp(c))), []),
    "intercept": lambda x, c: (cp.sum_squares(x[1:] - c[1:]), []),
}


def model(term, own="ridge", seed=0):
    (A, b), x = regression(6, 16, seed), cp.Variable(16)
    first, bounds = OWN[own](x, np.random.default_rng(seed).standard_normal(16))
    second, rows = TERMS[term](A @ x + b / 3)
    return cp.Problem(cp.Minimize(first + second), bounds + rows)


@pytest.fixture
def force(monkeypatch):
    def only(way):
        attempts = [(way, math.inf), (MULTIPLIERS, math.inf)]
        monkeypatch.setattr(behind_maps._Ways, "attempts", lambda *_, **__: iter(attempts))

    return only


def assert_optimal_as_it_stands(problem, split, x):
    for variable in problem.variables():
        variable.value = split.primal_values(inside(split.composite.h, x))[variable.id]
    assert all(np.max(each.violation()) <= 1e-7 for each in problem.constraints)
    assert problem.objective.value == pytest.approx(clarabel(problem), rel=1e-7)


@pytest.mark.parametrize("own", ["elastic net in a box", "entropy"])
@pytest.mark.parametrize("term", TERMS)
def test_the_interior_path_alone_reaches_the_optimum(term, own):
    split, run = cache.fresh(problem := model(term, own)), Run(Settings())
    with np.errstate(all="ignore"):
        reached = follow_path(Program(split.composite, np.zeros(split.size)), run)
    assert reached.error <= 1e-9 and run.tally.iterations <= 40
    assert_optimal_as_it_stands(problem, split, reached.x)


@pytest.mark.parametrize("own", OWN)
@pytest.mark.parametrize("term", WITH_CONJUGATE)
def test_the_dual_alone_reaches_the_optimum(term, own):
    split = cache.fresh(problem := model(term, own))
    with np.errstate(all="ignore"):
        dual = Dual(split.composite, flat_entries(split.composite))
        y, is_solved = dual.solve((), Run(Settings()))
    assert is_solved
    assert_optimal_as_it_stands(problem, split, dual.point(y))


@pytest.mark.parametrize(("seed", "own"), [*enumerate(OWN, 1)])
@pytest.mark.parametrize("term", WITH_CONJUGATE)
def test_all_ways_agree_in_value_and_duals(term, own, seed, force):
    found = []
    for way in DUAL, INTERIOR, MULTIPLIERS:
        force(way)
        solve(problem := model(term, own, seed))
        assert problem.solver_stats.extra_stats.route.startswith(way)
        found.append(np.hstack([problem.value, *(each.dual_value for each in problem.constraints)]))
    assert_close(found[0], found[2], 1e-6)
    assert_close(found[1], found[2], 1e-6)


@pytest.mark.slow
def test_random_models_are_solved_without_the_shortcuts_too(force):
    def outcomes():
        return [judge_script(write_model(f"ways_{n}", ()).source).outcome == SOLVED for n in range(30)]

    by_default = outcomes()
    force(MULTIPLIERS)
    assert outcomes() == by_default and sum(by_default) > 15


# Which way is taken, and what the user sees of it


def raking(people):
    rng = np.random.default_rng(0)
    cells = sp.vstack(
        [sp.coo_array((np.ones(people), (rng.integers(0, n, people), range(people)))) for n in (5, 9)]
    )
    design, w = rng.lognormal(5, 1, people), cp.Variable(people)
    totals = cells @ (design * rng.lognormal(0, 0.3, people))
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(w, design))), [cells @ w == totals])


def trend_filter(size):
    prices, x = 4e4 + np.cumsum(np.random.default_rng(0).standard_t(3, size)), cp.Variable(size)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - prices) + 300 * cp.norm1(cp.diff(x, 2))))


def text_svm(documents):
    words = sp.random_array((documents, 4 * documents), density=5 / documents, random_state=0, format="csr")
    signs, w = labels(regression(documents)[1]), cp.Variable(4 * documents)
    margins = cp.multiply(signs, words @ w + cp.Variable())
    return cp.Problem(cp.Minimize(cp.sum(cp.pos(1 - margins)) + cp.sum_squares(w)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "way", "most"), [(raking, DUAL, 30), (trend_filter, INTERIOR, 50), (text_svm, DUAL, 600)]
)
@pytest.mark.parametrize("size", [200, 2000])
def test_ten_times_the_size_takes_no_more_iterations(build, way, most, size):
    value = solve(problem := build(size))
    assert problem.solver_stats.extra_stats.route.startswith(way) and problem.solver_stats.num_iters <= most
    assert value == pytest.approx(clarabel(problem), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, 100])
def test_a_long_convex_fit_to_a_hump_is_its_line_and_does_not_jam(level):
    """The rows are nearly met long before the multipliers have grown to their size, of about 1e7."""
    t, x = np.linspace(0, 1, 10_000), cp.Variable(10_000)
    y = level + np.sin(np.pi * t) + 0.1 * np.random.default_rng(0).standard_normal(10_000)
    y[[0, -1]] -= 1  # so that the fit does not bend at an end
    value = solve(problem := cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.diff(x, 2) >= 0]))
    assert value == pytest.approx(np.sum((np.polyval(np.polyfit(t, y, 1), t) - y) ** 2), rel=1e-6)
    assert problem.solver_stats.num_iters <= 150


@pytest.mark.slow
def test_the_dual_proves_its_gap_by_geometric_steps():
    value = solve(problem := model("ℓ1"))
    gap = problem.solver_stats.extra_stats.gap
    assert value - clarabel(problem) - 1e-11 <= gap <= 1e-8 * value
    solve(large := text_svm(2000))
    assert large.solver_stats.extra_stats.geometric_steps > large.solver_stats.num_iters / 4


def test_zeros_and_bounds_are_exact_after_the_interior_path():
    (A, b), x = regression(40, 30), cp.Variable(30)
    problem = cp.Problem(cp.Minimize(cp.norm1(A @ x - b) + 6 * cp.norm1(x)), [x <= 0.4])
    solve(problem)
    assert problem.solver_stats.extra_stats.route.startswith(INTERIOR)
    assert (x.value == 0).sum() == (np.abs(x.value) < 1e-6).sum() > 0
    assert (x.value == 0.4).sum() == (x.value > 0.4 - 1e-6).sum() > 0


@pytest.mark.parametrize("build", [raking, trend_filter])
def test_a_callback_sees_the_users_variables_and_can_stop(build):
    problem, states = build(200), []
    assert (
        solve_quietly(problem, callback=lambda state: states.append(state) or state.k == 2) == cp.USER_LIMIT
    )
    assert [(state.k, state.x.shape) for state in states] == [(k, (200,)) for k in range(3)]
    assert solve_quietly(problem, max_iter=2, warm_start=False) == cp.USER_LIMIT
    assert problem.solver_stats.num_iters == 2 and np.isfinite(problem.value)


def test_weights_that_cannot_balance_are_found_out_early():
    ages, w = np.random.default_rng(0).uniform(18, 65, 3000), cp.Variable(3000)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(w))), [np.vander(ages, 3).T @ w == [2000, 70, 1]])
    assert solve_quietly(problem) == cp.INFEASIBLE and problem.solver_stats.num_iters <= 250


# The linear algebra


def test_refinement_takes_one_step_for_each_direction_that_a_shift_hides():
    rng, shift = np.random.default_rng(0), 1e-8
    basis, x = np.linalg.qr(rng.standard_normal((20, 20)))[0], rng.standard_normal(20)
    K = basis * np.concatenate([[1e-10, -3e-10], np.ones(18)]) @ basis.T
    roughly = partial(np.linalg.solve, K + shift * np.eye(20))
    first, *_, last = islice(conjugate_residuals(K.__matmul__, roughly, K @ x), 5)
    assert np.linalg.norm(first.x - x) > 0.1 > 1e-4 > np.linalg.norm(last.x - x)
    assert last.miss == np.linalg.norm(K @ x - K @ last.x)


def test_refinement_ends_at_an_exact_answer():
    (only,) = conjugate_residuals(lambda x: 2 * x, lambda b: b / 2, np.ones(3))
    assert only.miss == 0 and (only.x == 0.5).all()


@pytest.mark.parametrize("kind", [SparseLDL, OnColumns, OnPairs, OnRows])
def test_each_quasi_definite_solver_inverts_its_system_again_and_again(kind):
    rng, is_ldl = np.random.default_rng(0), kind is SparseLDL
    K = sp.random_array((8, 12), density=0.3, random_state=0, format="csr")
    across = (
        None if kind is OnRows else sp.diags_array([0.2, 0.2], offsets=[-1, 1], shape=(12, 12), format="csr")
    )
    table = np.array([[5, 1], [2, 7]])
    solver = kind(Pattern(across, K, [table] * is_ldl))
    for _ in range(2):
        diagonal, compliance, b = 1 + rng.random(12), 0.1 + rng.random(8), rng.standard_normal(20)
        blocks, theta = rng.random() * np.array([[[2, 1], [1, 3]], [[1, -1], [-1, 4]]]), np.diag(compliance)
        for rows, block in zip(table, blocks * is_ldl):
            theta[np.ix_(rows, rows)] += block
        top = np.diag(diagonal) + (0 if across is None else across.toarray())
        whole = np.block([[top, K.T.toarray()], [K.toarray(), -theta]])
        found = solver.factorise(diagonal, compliance, [blocks] * is_ldl)(b[:12], b[12:])
        assert_close(whole @ np.concatenate(found), b, 1e-12)


def test_a_dense_border_beside_small_blocks_is_solved_again_and_again():
    rng = np.random.default_rng(0)
    short = sp.block_diag([rng.standard_normal((2, 1 + k % 3)) for k in range(300)], format="csr")
    K = sp.vstack([short[:, rng.permutation(600)], rng.standard_normal((40, 600))], "csr")[
        rng.permutation(640)
    ]
    pattern = Pattern(None, sp.csr_array(K), [])
    solver = Bordered(pattern)
    assert Bordered.cost(pattern) < OnColumns.cost(pattern)
    for _ in range(2):
        diagonal, compliance, b = 1 + rng.random(600), 0.1 + rng.random(640), rng.standard_normal(1240)
        whole = sp.block_array([[sp.diags_array(diagonal), K.T], [K, sp.diags_array(-compliance)]])
        assert_close(
            whole @ np.concatenate(solver.factorise(diagonal, compliance, [])(b[:600], b[600:])), b, 1e-11
        )


def test_the_estimate_of_fill_tells_a_random_pattern_from_an_arrow():
    order, eye = 3000, sp.eye_array(3000, format="csr")
    scattered = sp.random_array((order, order), density=5 / order, random_state=0)
    arrow = sp.vstack([np.ones((20, order)), sp.csr_array((order - 20, order))])
    costs = [multiply_adds(sp.csr_array(each + each.T + eye).astype(bool), 0) for each in (scattered, arrow)]
    assert costs[0] > 1e8 and costs[1] < 1e7


# Raw data


@pytest.mark.parametrize("level", [2.0**19, 2.0**30])
def test_multipliers_that_cancel_each_other_excuse_nothing(level):
    """A row that is stated twice has multipliers of any size, and an interior point makes them huge."""

    def build(level, idle):
        (A, b), x = regression(5, 3), cp.Variable(3) - level
        rows = [cp.sum(x) == 1, cp.sum(x) >= 1, *([A @ x >= -(2.0**45), cp.sum(x) <= 2.0**25] * idle)]
        return cp.Problem(cp.Minimize(cp.sum_squares(x - b[:3]) + cp.norm1(A @ x - b)), rows)

    assert solve(build(level, True), presolve=False) == pytest.approx(clarabel(build(0, False)), rel=1e-6)


@pytest.mark.parametrize("seed", [2, 4])
def test_a_tall_block_keeps_its_scale_beside_a_square_one(seed):
    """A Kelly portfolio under a drawdown bound: each day has a row of returns and an epigraph variable."""
    rng, days, weights = np.random.default_rng(seed), 1500, cp.Variable(8, nonneg=True)
    returns = 1e-3 + 0.008 * rng.standard_normal((days, 1)) + 0.015 * rng.standard_normal((days, 8))
    growth = cp.log(1 + returns @ weights)
    rows = [cp.sum(weights) == 1, cp.log_sum_exp(-5 * growth) <= np.log(days)]
    solve(cp.Problem(cp.Maximize(cp.mean(growth)), rows), max_iter=100)
    wealth, aversion = 1 + returns @ weights.value, rows[1].dual_value
    slopes = returns.T @ (1 / wealth / days + 5 * aversion * wealth**-6 / np.sum(wealth**-5))
    assert slopes.max() == pytest.approx(slopes @ weights.value, rel=1e-6) and rows[1].violation() < 1e-8
