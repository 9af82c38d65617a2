"""Interrupts, exceptions, copies and threads leave a Problem fit to be solved again."""

import copy
import gc
import inspect
import itertools
import pickle
import signal
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import osqp
import pytest
import scipy.sparse as sp

from geopg_cvx import linear_map

from .helpers import clarabel, elastic_net, logistic, regression, solve, squares

A, B = regression(60, 30)


def coupled():
    x = cp.Variable(30)
    return cp.Problem(cp.Minimize(logistic(A @ x, B) + 0.02 * cp.tv(x)), [A[:4] @ x <= -1])


MODELS = {
    "least squares": lambda: elastic_net(A, B)[0],
    "logistic": lambda: elastic_net(A, B, logistic)[0],
    "coupled": coupled,
    "row blocks": lambda: elastic_net(linear_map(A.astype(np.float32)), B, logistic)[0],
}
each_model = pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)


@each_model
def test_ctrl_c_stops_at_once(build):
    problem, seen = build(), []

    def press(state):
        seen.append(state.k)
        if state.k == 2:
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(problem, callback=press)
    finally:
        signal.signal(signal.SIGINT, before)
    assert seen == [0, 1, 2] and problem.status is None
    assert solve(problem) == solve(build())


@each_model
def test_an_interrupt_at_any_point_leaves_the_problem_solvable(build):
    def solve_until(problem, last_call):
        calls = itertools.count()

        def trace(frame, event, argument):
            is_ours = frame.f_globals["__name__"].startswith("geopg_cvx")
            if is_ours and not frame.f_code.co_flags & inspect.CO_GENERATOR and next(calls) == last_call:
                raise KeyboardInterrupt

        before = sys.gettrace()
        sys.settrace(trace)
        try:
            return solve(problem), next(calls)
        finally:
            sys.settrace(before)

    solve(build())
    expected, total = solve_until(build(), None)
    for last_call in np.geomspace(20, 0.95 * total, 8).astype(int):
        problem = build()
        with pytest.raises(KeyboardInterrupt):
            solve_until(problem, last_call)
        assert solve(problem) == pytest.approx(expected, rel=1e-8)


def test_ctrl_c_inside_osqp(monkeypatch, on_ctrl_c):
    """OSQP catches the signal itself, and only reports it in its status."""
    problem, solve_qp = MODELS["logistic"](), osqp.OSQP.solve

    def interrupted(solver, **options):
        result = solve_qp(solver, **options)
        result.info.status_val = int(osqp.SolverStatus.OSQP_SIGINT)
        return result

    on_ctrl_c(signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(osqp.OSQP, "solve", interrupted)
        solve(problem, memory=5, textbook=True)
    assert solve(problem, memory=5) == pytest.approx(clarabel(problem), rel=1e-8)


@each_model
@pytest.mark.parametrize("error", [RuntimeError, ValueError, np.linalg.LinAlgError, StopIteration])
def test_an_exception_in_a_callback_passes_through(build, error):
    def fail(state):
        raise error("from the callback")

    problem = build()
    with pytest.raises(error, match="from the callback"):
        solve(problem, callback=fail)
    assert problem.status is None
    assert solve(problem) == solve(build())


@each_model
@pytest.mark.parametrize("textbook", [False, True])
def test_time_limit_holds_inside_inner_loops(build, textbook, monkeypatch):
    """On a clock that jumps past the limit at one iteration, that iteration is the last."""
    problem, clock, seen = build(), time.perf_counter, []
    solve(problem, textbook=textbook)
    last = problem.solver_stats.num_iters // 2
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + 1e6 * (len(seen) > last))
    with pytest.warns(UserWarning, match="time_limit"):
        problem.solve(
            method="geopg", textbook=textbook, warm_start=False, time_limit=1e5, callback=seen.append
        )
    assert problem.status == cp.USER_LIMIT and len(seen) == last + 1


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("loss", [squares, logistic])
def test_user_arrays_are_never_changed(form, loss):
    matrix, targets = regression(800, 30)
    given = [form(matrix), targets, A.T @ A, np.full(30, -0.1), np.linspace(0, 1, 30), np.ones(30)]
    copies = copy.deepcopy(given)
    matrix, targets, P, lower, weights, start = given
    x = cp.Variable(30, bounds=[lower, np.full(30, 2.0)])
    x.value = start
    penalty = 1e-3 * cp.quad_form(x, P) + cp.Parameter(30, nonneg=True, value=weights) @ cp.abs(x) / 50
    solve(cp.Problem(cp.Minimize(loss(matrix @ x, targets) + penalty), [P[:3] @ x <= 0]))
    for array, before in zip(given, copies):
        assert abs(array - before).max() == 0


@each_model
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
def test_a_solved_problem_can_be_copied(build, duplicate):
    problem = build()
    value = solve(problem, history=True, callback=lambda state: None)
    twin = duplicate(problem)
    assert twin.solver_stats.extra_stats.history == problem.solver_stats.extra_stats.history
    assert solve(twin, warm_start=False) == pytest.approx(value, rel=1e-9)


def test_alternating_with_native_solves():
    weight = cp.Parameter(nonneg=True)
    problem, _ = elastic_net(A, B, l1=weight)
    for weight.value in 0.01, 0.3, 0.05:
        value = solve(problem)
        assert problem.solver_stats.solver_name == "GEOPG"
        assert value == pytest.approx(clarabel(problem), rel=1e-8)
        assert problem.solver_stats.solver_name == "CLARABEL"


def test_threads_solve_separate_problems():
    expected = [solve(build()) for build in MODELS.values()]
    problems = [build() for build in MODELS.values() for _ in range(3)]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            values = list(pool.map(solve, problems))
    finally:
        sys.setswitchinterval(interval)
    assert values == list(np.repeat(expected, 3))


@pytest.mark.slow
def test_a_thousand_solves_do_not_grow_memory(rng):
    weight = cp.Parameter(nonneg=True)
    problem, _ = elastic_net(*regression(10, 3), l1=weight)

    def blocks_after(solves):
        for weight.value in rng.uniform(0.01, 0.1, solves):
            solve(problem)
        gc.collect()
        return sys.getallocatedblocks()

    settled = blocks_after(200)
    assert blocks_after(1000) - settled < 1000  # less than one object a solve


@each_model
def test_a_default_solve_is_silent(build, capfd):
    problem = build()
    with warnings.catch_warnings(), np.errstate(all="warn"):
        warnings.simplefilter("error")
        solve(problem)
    assert capfd.readouterr() == ("", "")
