"""`analyze`, `verbose` and `extra_stats` name the methods that run."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import geopg_cvx
from geopg_cvx.strategy.verify.progress import ProgressMonitor

from . import test_budgets as models
from .helpers import solve

INNER = "proximal Newton > GeoPG"


@pytest.mark.parametrize(
    ("build", "route"),
    [
        (models.tall_lasso, INNER),
        (models.wide_lasso, f"block pivoting > {INNER}"),
        (models.completion, INNER),
        (models.svm, f"interior path > augmented Lagrangian > {INNER}"),
        (models.row_block_logistic, f"row-block Newton > {INNER}"),
        (
            models.median_line_through_unix_times,
            f"change of basis > interior path > augmented Lagrangian > {INNER}",
        ),
    ],
)
def test_the_planned_route_is_taken_and_shown(build, route, capsys):
    problem = build()
    analysis = geopg_cvx.analyze(problem)
    assert analysis.route == route and f"Route: {route}" in str(analysis)
    solve(problem, verbose=True)
    assert problem.solver_stats.extra_stats.route == route
    assert f"Route: {route}\n" in capsys.readouterr().out


def test_the_textbook_method_takes_geometric_steps_alone():
    solve(problem := models.tall_lasso(), textbook=True)
    stats = problem.solver_stats.extra_stats
    assert (stats.route, stats.newton_steps, stats.factorisations) == ("GeoPG", 0, 0)
    assert stats.geometric_steps > 0.9 * problem.solver_stats.num_iters


@pytest.mark.parametrize(("store", "first"), [(sp.csr_array, "interior path"), (np.array, "augmented")])
def test_only_dense_rows_give_the_multipliers_a_head_start_on_the_copying(store, first, rng):
    rows = rng.standard_normal((150_000, 30)) * (rng.random((150_000, 30)) < 0.2)
    w = cp.Variable(30)
    problem = cp.Problem(cp.Minimize(cp.norm1(store(rows) @ w - rng.standard_normal(150_000))))
    assert f"Route: {first}" in str(geopg_cvx.analyze(problem))


def test_the_route_says_who_found_a_problem_infeasible():
    x = cp.Variable(3)
    for constraints, route in [
        ([x >= 1, x <= 0], "analysis alone"),
        ([cp.diff(x) >= 1, x[2] <= x[0]], f"interior path > feasibility check > {INNER}"),
    ]:
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), constraints)
        with warnings.catch_warnings(action="error"):
            problem.solve(method="geopg")
        assert (problem.status, problem.solver_stats.extra_stats.route) == (cp.INFEASIBLE, route)


@pytest.mark.parametrize(("factor", "stalls"), [(0.5, False), (0.96, False), (0.99, True), (1.1, True)])
def test_small_gains_add_up_to_progress(factor, stalls):
    monitor, seen = ProgressMonitor(4, [0.1, 0.5]), []
    for k in range(20):
        monitor.note(factor**k, -1.0)
        seen.append(monitor.has_stalled)
    assert any(seen) == stalls and not any(seen[:4])
