"""Total variation and monotone chains: the prox, how they are recognised, their duals and Newton steps."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression
from scipy.sparse.linalg import aslinearoperator

import geopg_cvx
from geopg_cvx.analysis.scans import clamped_sums
from geopg_cvx.atoms.prox import taut_string
from geopg_cvx.atoms.prox.chain import Chain, Slopes, Terraced
from geopg_cvx.atoms.rules.separable import Separable
from geopg_cvx.tuning import chains as tuning

from .helpers import assert_matches_clarabel, clarabel, logistic, solve, solve_quietly

N = 12
D = np.diff(np.eye(N), axis=0)
WEIGHTS = np.arange(N - 1) % 4 / 2
SHUFFLE = np.random.default_rng(0).permutation(N)

pytestmark = pytest.mark.filterwarnings("ignore:.*backend")


def minimise(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def is_direct(problem):
    return "multipliers" not in str(geopg_cvx.analyze(problem))


def noisy_steps(size, rng, count=6):
    return np.repeat(rng.standard_normal(count), size // count) + 0.3 * rng.standard_normal(size)


# The prox


def random_tube(size, rng):
    low, high = -rng.choice([0, 0.5, 1, np.inf], size), rng.choice([0, 1, 2, np.inf], size)
    low[-1] = high[-1] = 0
    return low, high


def assert_is_taut(x, v, weights, low, high):
    """The optimality conditions: the running sums stay in the tube, and touch it where x jumps."""
    y, jumps = np.cumsum(weights * (x - v)), np.diff(x, append=x[-1])
    noise = 1e-11 * np.abs(v).max()
    assert (low - noise <= y).all() and (y <= high + noise).all()
    assert_allclose(y[jumps > 0], high[jumps > 0], atol=noise)
    assert_allclose(y[jumps < 0], low[jumps < 0], atol=noise)


@pytest.mark.parametrize("sweeps", [tuning.MAX_SWEEPS, 1, 0], ids=["sweeps", "both", "scalar finish"])
def test_the_string_is_taut_from_any_start(sweeps, rng, monkeypatch):
    monkeypatch.setattr(tuning, "MAX_SWEEPS", sweeps)
    for size in rng.integers(1, 60, 100):
        v, weights = 3 * rng.standard_normal(size), np.exp(rng.standard_normal(size))
        v, weights = (v.round(), np.ones(size)) if size % 2 else (v, weights)  # with ties
        tube, sides = random_tube(size, rng), None
        for move in 0, 0.1, 5:
            v = v + move * rng.standard_normal(size)
            x, sides = taut_string.TautString(v, weights, *tube).solve(sides)
            assert_is_taut(x, v, weights, *tube)


@pytest.mark.parametrize(
    "signal, most",
    [
        (lambda i: np.sin(i / 20), 12),
        (lambda i: i % 100.0, 12),
        (lambda i: i / 100, 20),
        (lambda i: (-1.0) ** i * i, 2 * tuning.MAX_SWEEPS),  # each sweep finds only the last contacts
    ],
    ids=["sine", "sawtooth", "ramp", "growing zigzag"],
)
def test_the_work_is_a_few_sweeps_whatever_the_signal(signal, most, monkeypatch):
    v, swept, search = signal(np.arange(20_000)), [], taut_string._furthest_out
    monkeypatch.setattr(
        taut_string, "_furthest_out", lambda y, *rest: swept.append(len(y)) or search(y, *rest)
    )
    wall = np.append(np.full(len(v) - 1, 2.0), 0)
    x, _ = taut_string.TautString(v, np.ones(len(v)), -wall, wall).solve()
    assert_is_taut(x, v, 1.0, -wall, wall)
    assert sum(swept) <= most * len(v)


@pytest.mark.parametrize("move", [1e-3, 3.0], ids=["open", "closing"])
def test_a_chain_is_the_same_function_from_an_origin_with_jumps(move, rng):
    chain = Chain(Slopes(*random_tube(30, rng)), Separable.kinked("ℓ1", np.ones(30), np.ones(30), -4.0))
    steps, v = rng.uniform(0.1, 0.5, 30), 4 * rng.standard_normal(30)
    origin, moved = chain.recentred(chain.prox(v, steps))
    assert isinstance(moved, Terraced)
    v += move * rng.standard_normal(30)
    near = moved.evaluate(np.zeros(30), steps / 100)
    x, y = chain.prox(v, steps), moved.evaluate(v - origin, steps, near).x
    assert_allclose(origin + y, x, atol=1e-12)
    assert moved.value(y) == pytest.approx(chain.value(x))
    assert_allclose(origin + moved.domain().prox(v - origin, 1.0), chain.domain().prox(v, 1.0), atol=1e-12)


def test_clamped_sums_follow_their_recurrence(rng):
    for size in range(1, 40):
        steps, (low, high) = rng.standard_normal(size), random_tube(size, rng)
        steps[rng.random(size) < 0.1], y, expected = -np.inf, 0.0, []
        for step, least, most in zip(steps, low, high):
            expected.append(y := np.clip(y + step, least, most))
        assert_allclose(clamped_sums(steps, low, high), expected, atol=1e-12)


# Spellings. Each gives a term and some constraints.


def matrix(x):
    return cp.reshape(x, (3, 4), order="F")


DIRECT = {
    "tv": lambda x: (cp.tv(x), []),
    "slices": lambda x: (cp.sum(cp.abs(x[1:] - x[:-1])), []),
    "weights outside": lambda x: (WEIGHTS @ cp.abs(cp.diff(x)), []),
    "weights inside": lambda x: (cp.norm1(cp.multiply(WEIGHTS, cp.diff(x))), []),
    "loop of terms": lambda x: (sum(cp.abs(x[i] - x[i + 1]) for i in range(N - 1)), []),
    "dense matrix": lambda x: (cp.norm1(D @ x), []),
    "sparse matrix": lambda x: (cp.norm1(sp.csr_array(-2 * D[::-1]) @ x), []),
    "shuffled entries": lambda x: (cp.tv(x[SHUFFLE[:5]]), [cp.diff(x[SHUFFLE[6:]]) >= 0]),
    "rows": lambda x: (cp.sum(cp.abs(cp.diff(matrix(x), axis=1))), []),
    "columns": lambda x: (0, [cp.diff(matrix(x), axis=0) <= 0]),
    "nearly isotonic": lambda x: (3 * cp.sum(cp.pos(-cp.diff(x))), []),
    "fused lasso": lambda x: (cp.tv(x) + 2 * cp.norm1(x), []),
    "weighted fused lasso": lambda x: (cp.tv(x) + np.arange(N) @ cp.abs(x), [x <= 0.5]),
    "two kinks and a box": lambda x: (cp.tv(x) + cp.norm1(x) + cp.norm1(x - 0.2), [cp.abs(x) <= 0.4]),
    "rising": lambda x: (0, [cp.diff(x) >= 0]),
    "falling in a box": lambda x: (0, [2 * D @ x <= 0, x >= -0.1, x <= 0.2]),
    "bounds at the ends": lambda x: (0, [cp.diff(x) >= 0, x[0] >= -0.1, x[-1] <= 0.1]),
    "loop of constraints": lambda x: (0, [x[i] <= x[i + 1] for i in range(N - 1)]),
    "unimodal": lambda x: (0, [cp.diff(x[:6]) >= 0, cp.diff(x[5:]) <= 0, x >= 0]),
    "repeated": lambda x: (0, [cp.diff(x) >= 0, x[3:7] >= x[2:6], x[4] <= x[3]]),
    "equal neighbours": lambda x: (cp.tv(x), [x[2:5] == x[3:6], x >= 0]),
    "all at once": lambda x: (cp.tv(x) + cp.norm1(x), [cp.diff(x) >= 0, cp.abs(x) <= 0.3]),
    "under a budget": lambda x: (0, [cp.diff(x) <= 0, x >= 0, cp.sum(x) == 1]),
    "beside a group": lambda x: (cp.tv(x[:8]) + cp.norm(x[8:]), [cp.diff(x[:4]) >= 0]),
    "fixed": lambda x: (0, [cp.diff(x[:6]) >= 0, x[:6] == 0.5]),
}
BEHIND_A_MAP = {
    "cycle": lambda x: (cp.tv(x) + cp.abs(x[0] - x[-1]), []),
    "star": lambda x: (0, [x[1:] >= x[0]]),
    "grid": lambda x: (sum(cp.sum(cp.abs(cp.diff(matrix(x), axis=axis))) for axis in (0, 1)), []),
    "sums": lambda x: (cp.norm1(x[1:] + x[:-1]), []),
    "unequal entries": lambda x: (0, [x[1:] >= 0.9 * x[:-1]]),
    "least rise": lambda x: (0, [cp.diff(x) >= 0.1]),
    "uneven bounds": lambda x: (0, [cp.diff(x) >= 0, x >= np.sin(np.arange(N))]),
    "uneven kinks": lambda x: (cp.tv(x) + cp.norm1(x - np.arange(N) / N), []),
    "in a ball": lambda x: (cp.tv(x), [cp.norm(x) <= 1]),
    "a chain and more rows": lambda x: (0, [cp.diff(x) >= 0, cp.diff(x, 2) <= 0, x >= 0]),
    "a chain and a star": lambda x: (cp.tv(x[:6]), [x[7:] >= x[6]]),
}


def assert_duals_close_the_gap(problem):
    """With multipliers of the right sign, the Lagrangian reaches the optimum only if they are optimal."""
    value, lagrangian = solve(problem), problem.objective.expr
    for constraint in problem.constraints:
        is_equality = isinstance(constraint, cp.constraints.Equality)
        assert is_equality or np.min(constraint.dual_value) >= 0
        lagrangian += cp.sum(cp.multiply(constraint.dual_value, constraint.expr))
    assert clarabel(minimise(lagrangian)) == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize("name", [*DIRECT, *BEHIND_A_MAP])
@pytest.mark.parametrize("design", ["identity", "raw columns", "dense"])
def test_a_spelling_has_its_place_its_value_and_its_duals(name, design, rng):
    x, A = cp.Variable(N), rng.standard_normal((20, N)) * rng.uniform(0.3, 3, N)
    term, constraints = (DIRECT | BEHIND_A_MAP)[name](x)
    fit = {"identity": x, "dense": A @ x, "raw columns": (A + 1e3) @ x}[design]
    problem = minimise(cp.sum_squares(fit - 3 * rng.standard_normal(fit.size)) + term, constraints)
    assert is_direct(problem) == (name in DIRECT)
    assert_duals_close_the_gap(problem)
    assert_matches_clarabel(problem)


def test_a_large_dense_difference_matrix_is_a_chain(rng):
    x = cp.Variable(1200)
    penalty = cp.norm1(np.diff(np.eye(1200), axis=0) @ x)
    assert is_direct(minimise(cp.sum_squares(x - noisy_steps(1200, rng)) + penalty))


@pytest.mark.parametrize(
    "rules",
    [
        lambda x: [cp.diff(x) >= 0, x[0] >= 1, x[-1] <= 0],
        lambda x: [cp.diff(x) >= 0, x[0] - x[5] + x[2] - x[7] >= 1],
        lambda x: [cp.diff(x[1:]) >= 0, x[0] <= -1, x[0] + 0.3 * x[1] + 0.7 * x[2] >= x[7]],
        lambda x: [cp.diff(x) >= 0, x >= 0, cp.hstack([x[0] + x[1], -x[4] - x[5]]) >= np.array([2, -1])],
    ],
)
def test_a_chain_has_its_share_of_a_certificate(rules):
    x = cp.Variable(N)
    problem = minimise(cp.sum_squares(x) + cp.tv(x), rules(x))
    problem.solve(method="geopg")
    assert problem.status == cp.INFEASIBLE
    assert all(np.min(each.dual_value) >= 0 for each in problem.constraints)
    total = sum(cp.sum(cp.multiply(each.dual_value, each.expr)) for each in problem.constraints)
    sums = []
    for x.value in np.vstack([np.zeros(N), np.eye(N)]):
        sums.append(total.value)
    assert sums[0] > 0.01
    assert_allclose(sums, sums[0], atol=1e-9)


@pytest.mark.parametrize("weight, status", [(0.5, cp.UNBOUNDED), (2.0, cp.OPTIMAL)])
def test_a_ray_must_pay_for_its_jumps(weight, status):
    x = cp.Variable(N)
    problem = minimise(x[0] - x[-1] + weight * cp.tv(x), [cp.diff(x) >= 0])
    problem.solve(method="geopg")
    assert problem.status == status


# Whole solves


def test_denoising_takes_two_proxes_and_is_exactly_flat(rng, monkeypatch):
    calls, evaluate, x, signal = [], Chain.evaluate, cp.Variable(6000), noisy_steps(6000, rng)
    monkeypatch.setattr(Chain, "evaluate", lambda *arguments: calls.append(1) or evaluate(*arguments))
    solve(minimise(cp.sum_squares(x - signal) / 2 + 20 * cp.tv(x)))
    wall = np.append(np.full(5999, 20.0), 0)
    assert_is_taut(x.value, signal, 1.0, -wall, wall)
    assert len(calls) <= 2


@pytest.mark.parametrize(
    "level", [0, 1e6, 1e9, 1e9 * (np.arange(300) >= 100)], ids=["0", "1e6", "1e9", "step"]
)
@pytest.mark.parametrize("options", [{}, {"history": True}], ids=["shortcut", "iterations"])
def test_isotonic_regression_on_a_level(level, options, rng):
    x, readings = cp.Variable(300), level + np.linspace(0, 3, 300) + rng.standard_normal(300)
    solve(minimise(cp.sum_squares(x - readings), [cp.diff(x) >= 0]), **options)
    expected = isotonic_regression(readings).x
    assert_allclose(x.value, expected, rtol=1e-12, atol=1e-7)
    assert (np.sign(np.diff(x.value)) == np.sign(np.diff(expected))).all()


def wide(x, rng, wrap=np.asarray):
    A = rng.standard_normal((40, x.size))
    return wrap(A) @ x, A @ np.repeat([0, 1, 0, -2], x.size // 4) + rng.standard_normal(40)


LOSSES = {
    "wide": lambda x, rng: cp.sum_squares((pair := wide(x, rng))[0] - pair[1]),
    "logistic": lambda x, rng: 100 * logistic(*wide(x, rng)),
    "Poisson": lambda x, rng: cp.sum(cp.exp(x)) - rng.poisson(np.exp(1 + noisy_steps(x.size, rng))) @ x,
    "masked": lambda x, rng: cp.sum_squares(x[::3] - noisy_steps(x.size, rng)[::3]),
    "Huber on a level": lambda x, rng: cp.sum(cp.huber(x - 100 - noisy_steps(x.size, rng), 0.2)),
}


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("l1", [0, 0.1])
def test_newton_steps_on_the_pieces_finish_in_few_iterations(loss, l1, rng):
    x = cp.Variable(420)
    problem = minimise(LOSSES[loss](x, rng) + 2 * cp.tv(x) + l1 * cp.norm1(x))
    value = solve(problem)
    assert problem.solver_stats.num_iters < 200
    assert len(np.unique(x.value)) < 100
    assert value == pytest.approx(clarabel(problem), rel=1e-7)


def test_pieces_behind_an_operator():
    values = []
    for wrap, solver in (lambda A: geopg_cvx.linear_map(aslinearoperator(A)), solve), (np.asarray, clarabel):
        prediction, b = wide(x := cp.Variable(200), np.random.default_rng(0), wrap)
        values.append(solver(minimise(cp.sum_squares(prediction - b) + 2 * cp.tv(x))))
    assert values[0] == pytest.approx(values[1], rel=1e-7)


def test_a_path_in_the_weight_of_total_variation(rng):
    (prediction, b), weight = wide(x := cp.Variable(24), rng), cp.Parameter(nonneg=True)
    problem = minimise(cp.sum_squares(prediction - b) + weight * cp.tv(x))
    path = geopg_cvx.solve_path(problem, weight, [300, 100, 30, 10, 3, 0])
    for weight.value, objective in zip(path.values, path.objectives):
        assert objective == pytest.approx(clarabel(problem), rel=1e-7)


@pytest.mark.slow
def test_an_exact_fit_in_absolute_values_is_not_taken_for_a_ray():
    """Seen from the fit itself every length is rounding, which is no sign that x has run far out."""
    statuses = []
    for seed in range(10):
        rng, x = np.random.default_rng(seed), cp.Variable(N)
        misfit = cp.norm1(rng.standard_normal((5, N)) @ x - 3 * rng.standard_normal(5))
        statuses.append(solve_quietly(minimise(misfit, [cp.diff(matrix(x), axis=0) <= 0]), max_iter=300))
    assert statuses.count(cp.OPTIMAL) >= 4
