"""Lifted models show their composite form, and every variable and constraint gets its answer back."""

import functools
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from geopg_cvx import analyze, iterate, linear_map, solve_path
from geopg_cvx.plugin import cache

from . import lifted
from .differential.judge import SOLVED, assert_solved, judge
from .helpers import assert_close, assert_matches_clarabel, clarabel, regression, solve, solve_quietly

A, b = regression(12, 4)


def lines(problem, role, **options):
    """The report's rows of one role, without it."""
    rows = (line.split(maxsplit=1) for line in str(analyze(problem, **options)).splitlines())
    return [" ".join(rest.split()) for first, rest in rows if first == role]


def model(spelling, size=12):
    x, t = cp.Variable(4, name="x"), cp.Variable(size, name="t")
    term, constraints = spelling(x, t)
    return cp.Problem(cp.Minimize(cp.sum(term) + cp.sum_squares(x)), constraints)


FORMS = {
    "hinge": (lambda x, t: (t, [t >= 0, t >= 1 - A @ x]), 12),
    "one-sided squares": (lambda x, t: (t**2, [t >= 0, t >= 1 - A @ x]), 12),
    "ℓ1": (lambda x, t: (t, [-t <= A @ x - b, A @ x - b <= t, t >= 0]), 12),
    "ε-insensitive": (lambda x, t: (t, [cp.abs(A @ x - b) <= t + 0.3, t >= 0]), 12),
    "linear": (lambda x, t: (-t, [t <= A @ x]), 12),
    "max": (lambda x, t: (t, [A @ x - b <= t]), ()),
    "ℓ∞": (lambda x, t: (t, [-t <= A @ x - b, A @ x - b <= t]), ()),
    "ℓ2": (lambda x, t: (t, [cp.norm(A @ x - b) <= t]), ()),
    "squares": (lambda x, t: (t**2, [cp.SOC(t, A @ x - b)]), ()),
    "group norm": (lambda x, t: (t, [cp.SOC(t, cp.reshape(A @ x - b, (4, 3), order="F"))]), 3),
}


@pytest.mark.parametrize("name", FORMS)
def test_an_epigraph_variable_is_folded(name):
    problem = assert_solved(lambda: model(*FORMS[name]))
    assert lines(problem, "presolve") == [f"folded into {name} t"]
    assert lines(problem, "presolve", presolve=False) == []


@pytest.mark.parametrize("spelling", lifted.SPELLINGS, ids=lambda each: each.__name__)
def test_each_spelling_on_tied_variables(spelling):
    for seed in range(3):
        assert_solved(lambda seed=seed: lifted.Lifted(seed).problem(lifted.tie, spelling))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # the reference, at its tightest
@pytest.mark.parametrize("seed", range(40))
def test_random_lifted_models_agree_with_and_without_presolve(seed):
    values = []
    for presolve in (True, False):
        problem = lifted.random_model(seed)
        verdict = judge(problem, lifted.random_model(seed), functools.partial(solve, presolve=presolve))
        assert verdict.outcome == SOLVED, verdict
        values.append(problem.value)
    assert values[0] == pytest.approx(values[1], rel=1e-7, abs=1e-8)


def test_scalar_slacks_from_a_loop_become_one_hinge():
    def build():
        x, slacks = cp.Variable(4), [cp.Variable(nonneg=True) for _ in b]
        rules = [row @ x + slack >= limit for row, slack, limit in zip(A, slacks, b)]
        return cp.Problem(cp.Minimize(cp.sum_squares(x) + sum(slacks)), rules)

    (behind,) = lines(assert_solved(build), "multipliers")
    assert behind.startswith("hinge")


def trading():
    held = np.array([0.5, 0.3, 0.2, 0.0])
    trade, new, active = cp.Variable(4, name="trade"), cp.Variable(4, nonneg=True), cp.Variable(4)
    objective = (
        cp.sum_squares(A @ active) / 12 + [0.3, 0.0, 9.0, -1.0] @ new + cp.abs(trade) @ [0.1, 5, 0.1, 0.1]
    )
    return cp.Problem(
        cp.Minimize(objective), [new == trade + held, 3 * active == new - 0.1, cp.sum(trade) == 0]
    )


def test_tied_variables_share_one_prox_and_keep_exact_zeros():
    problem = assert_solved(trading)
    _, new, trade = problem.variables()
    assert not lines(problem, "multipliers")
    assert trade.value[1] == 0 and new.value[2] == 0


def graph_form(level=0.0):
    y = level + np.repeat([1.0, 3.0, 2.0], 10) + 0.2 * np.random.default_rng(0).standard_normal(30)
    D = sp.csr_array(np.diff(np.eye(30), axis=0))
    graph = sp.bmat([[None, D, -sp.eye(29)], [sp.eye(30), sp.eye(30), None]], format="csr")
    x = cp.Variable(89)
    objective = cp.sum_squares(x[:30]) + 2 * cp.norm1(x[60:])
    return cp.Problem(cp.Minimize(objective), [graph @ x == np.r_[np.zeros(29), y]])


def test_a_graph_form_loses_its_equality_and_keeps_its_zeros():
    problem, twin = assert_solved(graph_form), graph_form()
    assert not any(line.startswith("box") for line in lines(problem, "multipliers"))
    clarabel(twin)
    ours, theirs = (each.variables()[0].value[60:] for each in (problem, twin))
    assert ((ours == 0) == (np.abs(theirs) < 1e-7)).all()


def test_an_equality_defines_its_whole_vector():
    def build():
        x, jumps = cp.Variable(12, name="x"), cp.Variable(11, name="jumps")
        return cp.Problem(cp.Minimize(cp.sum_squares(x - b) + cp.norm1(jumps)), [jumps == cp.diff(x)])

    assert lines(assert_solved(build), "presolve") == ["substituted jumps"]


@pytest.mark.parametrize("level", [1e3, 1e6, 1e9])
def test_a_level_costs_no_digits(level):
    problem = graph_form(level)
    if solve_quietly(problem) != cp.OPTIMAL:
        assert solve_quietly(graph_form(level), presolve=False) != cp.OPTIMAL
    assert problem.value == pytest.approx(clarabel(graph_form()), rel=1e-6)


@pytest.mark.parametrize(
    "spelling",
    [
        lambda x, t: (t, [t >= -1e20, t >= 1 - A @ x]),
        lambda x, t: (t, [t >= -1e20, t >= 1 - A @ x, t <= 1e20]),
        lambda x, t: (t, [t >= A @ x - 1e20, t >= 1 - A @ x]),
        lambda x, t: (t, [1e-12 * t >= 1e-12 * (1 - A @ x)]),
    ],
)
def test_huge_bounds_and_tiny_rows_change_nothing(spelling):
    assert solve(model(spelling)) == pytest.approx(clarabel(model(lambda x, t: (1 - A @ x, []))), rel=1e-7)


def test_dust_is_no_pivot():
    problem = model(lambda x, t: (cp.abs(t - 1), [1e-17 * t + A[:2] @ x == 1]), 2)
    assert not lines(problem, "presolve")
    assert_matches_clarabel(problem)


@pytest.mark.parametrize(
    "spelling",
    [
        lambda x, t: (t, [t >= 0, t >= 1 - A @ x, t <= 1.5]),
        lambda x, t: (t, [t >= 0, t >= 1 - A @ x, cp.sum(t) <= 12]),
        lambda x, t: (t + cp.exp(-t), [t >= 0, t >= 1 - A @ x]),
        lambda x, t: (-cp.log(t), [t == 1 + A @ x]),
        lambda x, t: (t**2 + cp.abs(t), [t == A @ x - b]),
    ],
)
def test_a_variable_with_another_use_stays(spelling):
    assert not lines(assert_solved(lambda: model(spelling)), "presolve")


def test_a_bare_norm_behind_its_epigraph():
    def build():
        x, t = cp.Variable(4), cp.Variable()
        return cp.Problem(cp.Minimize(3 * t + 1), [cp.SOC(t, A @ x - b), x >= 0, cp.norm1(x) <= 0.1])

    assert "square of the norm" in str(analyze(assert_solved(build)))


@pytest.mark.parametrize(
    "spelling, status",
    [
        (lambda x, t: (0, [t == A @ x, t[:2] == x[:2] + 5, cp.abs(x) <= 0.01]), cp.INFEASIBLE),
        (lambda x, t: (0, [t[:4] == 2 * x + 1, t >= 2, x <= 0]), cp.INFEASIBLE),
        (lambda x, t: (t, [t >= 0, t >= A @ x, A[:2] @ x <= 1, 2 * A[:2] @ x >= 3]), cp.INFEASIBLE),
        (lambda x, t: (t, [t[:6] >= t[6:] + A[:6] @ x]), cp.UNBOUNDED),
    ],
)
def test_certificates_concern_the_rows_as_written(spelling, status):
    assert assert_solved(lambda: model(spelling)).status == status


def test_presolve_may_leave_nothing_to_solve():
    def build():
        t, u = cp.Variable(2), cp.Variable(2)
        return cp.Problem(cp.Minimize(cp.sum(t + 2 * u)), [t == 1 - 2 * u, t + 2 * u >= 0])

    assert_solved(build)


def test_parallel_and_idle_rows_are_dropped():
    problem = assert_solved(lambda: lifted.Lifted(0).problem(lifted.redundant_rows))
    assert lines(problem, "presolve") == ["dropped as idle 2 rows", "merged with parallel ones 5 rows"]


def test_states_hold_all_variables():
    problem, states = trading(), []
    solve(problem, callback=states.append)
    assert_close(states[-1].x, np.concatenate([each.value for each in problem.variables()]), 1e-2)
    assert {len(each) for state in states for each in (state.x, state.center, state.new_ball.center)} == {12}


@pytest.mark.parametrize("option", [{"presolve": False}, {"textbook": True}, {"alpha": 0.0}])
def test_options_that_keep_the_variables(option, capsys):
    solve(model(*FORMS["squares"]), verbose=True)
    assert "presolve" in capsys.readouterr().out
    solve_quietly(model(*FORMS["squares"]), verbose=True, max_iter=50, **option)
    assert "presolve" not in capsys.readouterr().out


def test_iterate_keeps_the_variables():
    assert len(next(iterate(model(lambda x, t: (t, [cp.SOC(t, x)]), ()))).x) == 5


def test_a_limit_leaves_values_and_duals():
    problem = model(*FORMS["hinge"])
    assert solve_quietly(problem, max_iter=1) == cp.USER_LIMIT
    assert all(
        np.max(each.violation()) <= 1e-14 and each.dual_value is not None for each in problem.constraints
    )


def test_a_path_through_values_that_change_the_reductions():
    weight = cp.Parameter(nonneg=True)
    problem = model(lambda x, t: (weight * t, [t >= 0, t >= 1 - A @ x]))
    path = solve_path(problem, weight, [2.0, 1.0, 0.0, 0.5])
    for weight.value, value in zip(path.values, path.objectives):
        assert value == pytest.approx(clarabel(problem), rel=1e-7, abs=1e-9)


@pytest.mark.parametrize(
    "spelling",
    [
        lambda e, t: (cp.sum(t), [t >= 0, t >= e]),
        lambda e, t: (cp.sum(t), [-t <= e, e <= t]),
        lambda e, t: (cp.sum_squares(t), [t == e]),
    ],
)
def test_large_data_is_not_copied_and_operators_are_left_alone(spelling):
    data, targets = regression(2000, 400)

    def build(matrix):
        term, constraints = spelling(matrix @ cp.Variable(400) - targets, cp.Variable(2000))
        return cp.Problem(cp.Minimize(term), constraints)

    problem = build(linear_map(data))
    tracemalloc.start()
    split, _ = cache.current(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert split.size == 400 and peak < data.nbytes / 2
    assert cache.current(build(linear_map(aslinearoperator(data))))[0].presolved is None


@pytest.mark.parametrize("atom, sign", [(cp.maximum, 1), (cp.minimum, -1)])
def test_a_long_chain_is_one_maximum(atom, sign):
    data, targets = regression(60, 4)
    x = cp.Variable(4)
    chain = functools.reduce(atom, [row @ x - target for row, target in zip(data, targets)])
    twin = cp.Problem(cp.Minimize(cp.max(sign * (data @ x - targets)) + cp.sum_squares(x)))
    problem = cp.Problem(cp.Minimize(sign * chain + cp.sum_squares(x)))
    assert solve(problem) == pytest.approx(clarabel(twin), rel=1e-7)
    assert [line.split()[0] for line in lines(problem, "multipliers")] == ["max"]


def test_nested_maxima_need_no_epigraph():
    X = cp.Variable((3, 2))
    side = cp.max(2 * cp.max(cp.abs(X), axis=1) + b[:3]) + cp.max(cp.maximum(X, 1 - X, 0.2))
    problem = cp.Problem(cp.Minimize(side + cp.sum_squares(X - A[:3, :2])))
    assert "epigraph" not in str(analyze(problem))
    assert_matches_clarabel(problem)


@pytest.mark.parametrize("sign", [1.0, -2.0])
def test_slacks_on_differences_join_a_chain(sign):
    def build():
        x, t, up = cp.Variable(12), cp.Variable(11), cp.Variable(11, nonneg=True)
        jumps = sign * cp.diff(x)
        objective = cp.sum_squares(x - b) + 0.4 * cp.sum(t) + 0.3 * cp.sum(up) + 0.5 * cp.norm1(x)
        return cp.Problem(cp.Minimize(objective), [-t <= jumps, jumps <= t, up >= jumps, x >= -1])

    assert not lines(assert_solved(build), "multipliers")
