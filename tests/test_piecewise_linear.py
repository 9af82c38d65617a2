"""Block pivoting and projected conjugate gradients: against SciPy's bounded least squares, and Clarabel."""

import dataclasses
from itertools import islice, pairwise

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import lsq_linear

from geopg_cvx.atoms.rules.separable import Separable
from geopg_cvx.plugin.options import Options
from geopg_cvx.strategy.linsolve.box_qp import solve_in_box
from geopg_cvx.strategy.linsolve.secants import Secants
from geopg_cvx.strategy.methods.projected_gradients import faces_of, projected_gradients

from .helpers import assert_close, clarabel, labels, logistic, regression, solve, solve_quietly, squares

A, B = regression(80, 30)
A = A + 0.5  # as uncentred data is, with one large eigenvalue
HESSIAN, SLOPE, ONES = A.T @ A, -A.T @ B, np.ones(30)
BOXES = [(0, np.inf), (-0.2, 0.3), (-np.inf, 0), (0.1, 0.5)]


@pytest.mark.parametrize(("low", "high"), BOXES)
def test_pivoting_finds_the_bounded_least_squares_fit(low, high):
    move, factorisations = solve_in_box(HESSIAN, SLOPE, low * ONES, high * ONES)
    assert_close(move, lsq_linear(A, B, (low, high), "bvls").x, 1e-10)
    assert factorisations <= 8


def test_pivoting_gives_up_on_an_indefinite_matrix():
    assert solve_in_box(np.diag([1.0, -1.0]), -np.ones(2), np.zeros(2), np.ones(2))[0] is None


@pytest.mark.parametrize("count", [1, 16])
@pytest.mark.parametrize(("low", "high"), [*BOXES, (-np.inf, np.inf)])
def test_projected_gradients_descend_to_that_fit(low, high, count):
    x, box = np.clip(0 * ONES, low, high), Separable.box(30, low, high)
    face_at, secants = faces_of(box, 1.0, 1e-3 * ONES), Secants(np.arange(30), count)
    with np.errstate(all="ignore"):
        steps = projected_gradients(HESSIAN.dot, face_at, x, SLOPE + HESSIAN @ x, secants, np.asarray)
        points = [x, *(each.x for each in islice(steps, 50))]
    assert all(b <= a + 1e-10 for a, b in pairwise(np.sum((A @ x - B) ** 2) for x in points))
    assert_close(points[-1], lsq_linear(A, B, (low, high), "bvls").x, 1e-7)


def test_secants_give_the_bfgs_update_of_the_latest_steps():
    rng, secants, expected = np.random.default_rng(0), Secants(np.arange(30), 4), np.eye(20)
    steps = rng.standard_normal((7, 30))
    for step in steps:
        secants.add(step, HESSIAN @ step)
        secants.updated(np.asarray, None)
    kept = np.arange(5, 30)
    for step, change in zip(steps[-4:, 10:], (steps @ HESSIAN)[-4:, 10:]):
        turn = np.eye(20) - np.outer(step, change) / (step @ change)
        expected = turn @ expected @ turn.T + np.outer(step, step) / (step @ change)
    b = np.where(kept >= 10, rng.standard_normal(25), 0.0)
    assert_close(
        secants.on(kept, 4).updated(np.asarray, kept >= 10)(b), np.r_[b[:5], expected @ b[5:]], 1e-10
    )


LOSSES = [
    squares,
    squares,
    logistic,
    lambda z, b: cp.sum(cp.huber(z - b, 0.5)) / len(b),
    lambda z, b: cp.sum_squares(cp.pos(1 - cp.multiply(labels(b), z))) / len(b),
]
PENALTIES = [
    lambda u: (cp.norm1(u), []),
    lambda u: (cp.norm1(u) + cp.sum_squares(u), []),
    lambda u: (cp.sum(u), [u >= 0]),
    lambda u: (cp.norm1(u), [cp.abs(u) <= 0.05]),
    lambda u: (cp.sum(cp.maximum(2 * u, -u)) + cp.sum(cp.pos(u - 0.1)), []),
    lambda u: (cp.norm1(u[3:]), []),
]


def wide_twins(seed):
    """A model on raw, correlated and repeated columns, and the same one in units that Clarabel can take."""
    rng = np.random.default_rng(seed)
    plain, b = regression(int(rng.integers(15, 70)), size := int(rng.integers(110, 200)), seed)
    plain = plain + rng.choice([0, 1, 5]) * rng.standard_normal((len(b), 1))
    plain[:, -3:] = plain[:, 10:13]
    is_sparse, has_intercept = rng.random(2) < (0.25, 0.5)
    plain, b = plain * (rng.random(plain.shape) < 0.2) if is_sparse else plain, b / b.std()
    units = 2.0 ** rng.integers(-12, 12, size)
    levels = rng.choice([0, 10, 1e5]) * (rng.random(size) < 0.1) * has_intercept
    loss, penalty, weight = rng.choice(LOSSES), rng.choice(PENALTIES), rng.choice([0.1, 0.02, 0.002])

    def model(data, units):
        x, wrap = cp.Variable(size), sp.csr_array if is_sparse else np.asarray
        cost, constraints = penalty(cp.multiply(units, x))
        prediction = wrap(data) @ x + cp.Variable() if has_intercept else wrap(data) @ x
        return cp.Problem(cp.Minimize(loss(prediction, b) + weight * cost), constraints)

    return model((plain + levels) * units, units), model(plain, np.ones(size))


@pytest.mark.parametrize("off", [(), ("pivoting", "gram")], ids=["pivoting", "projected"])
@pytest.mark.parametrize("seed", range(12))
def test_raw_wide_models_are_solved_within_their_gap(seed, off, monkeypatch):
    settings, (raw, plain) = Options.settings, wide_twins(seed)
    switches = dict.fromkeys(off, False)
    monkeypatch.setattr(Options, "settings", lambda *given: dataclasses.replace(settings(*given), **switches))
    value, best, gap = solve(raw), clarabel(plain), raw.solver_stats.extra_stats.gap
    assert value == pytest.approx(best, rel=1e-7)
    assert gap is None or value - best <= gap + 1e-10 * best


def test_a_start_by_pivoting_hides_no_unattained_or_unbounded_objective():
    (data, b), x = regression(30, 150), cp.Variable(150, nonneg=True)
    assert solve_quietly(cp.Problem(cp.Minimize(logistic(data @ x, b)))) == cp.USER_LIMIT
    assert solve_quietly(cp.Problem(cp.Minimize(squares(data @ x, b) - cp.sum(x)))) == cp.UNBOUNDED


def test_pivoting_heeds_limits_and_shows_its_rounds():
    (data, b), x, seen = regression(60, 400), cp.Variable(400), []
    problem = cp.Problem(cp.Minimize(squares(data @ x, b) + 0.05 * cp.norm1(x)))
    assert solve_quietly(problem, max_iter=3, callback=seen.append) == cp.USER_LIMIT
    assert [state.k for state in seen] == [0, 1, 2] and problem.value <= seen[-1].objective + 1e-12
    assert problem.solver_stats.extra_stats.route.startswith("block pivoting")
