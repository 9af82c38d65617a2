"""Duals have CVXPY's sign, shape and value. Every case is built so that they are unique."""

import cvxpy as cp
import numpy as np
import pytest

from geopg_cvx.analysis.split import Split

from .helpers import assert_close, clarabel, logistic, regression, solve

A, B = regression(30, 6)
B = B + A @ np.array([1.0, -2, 1.5, 0.7, -1, 2])
G = np.random.default_rng(1).standard_normal((3, 6))
TARGET = np.array([[2.0, 1, -1], [0.5, -1, 0.3], [-2, 0.4, 1.5]])

# Constraints on a vector x, a matrix X or a symmetric matrix S; then, after a semicolon, a penalty.
CASES = [
    "[x >= 0]",
    "[x <= 0.5, -0.5 <= x]",
    "[-2 * x[::2] + 1 >= 0]",
    "[x[1:3] == 1]",
    "[1 == 3 * x[0]]",
    "[cp.NonNeg(x)]",
    "[cp.Zero(x[:2] - 1)]",
    "[cp.abs(x) <= 0.8]",
    "[cp.sum(x) == 1]",
    "[G[0] @ x <= -5]",
    "[G[0] @ x <= 100, x[0] <= 0]",
    "[x >= 0, cp.sum(x) == 1]",
    "[cp.norm1(x) <= 2]",
    "[cp.norm(x - 0.1) <= 1]",
    "[cp.sum_squares(x) <= 2]",
    "[cp.square(x) <= 0.5]",
    "[cp.norm_inf(x) <= 0.8]",
    "[cp.max(x) <= 0.3]",
    "[cp.min(x) >= -0.3]",
    "[cp.sum_largest(x, 2) <= 1]",
    "[cp.SOC(x[0], x[1:])]",
    "[cp.norm(x[1:]) <= x[0]]",
    "[cp.sum(cp.exp(x)) <= 6]",
    "[cp.norm(x, 3) <= 1.5]",
    "[X >= 0]",
    "[cp.norm(X, 2, axis=0) <= 1]",
    "[cp.SOC(X[0], X[1:], axis=0)]",
    "[cp.SOC(X[:, 0], X[:, 1:], axis=1)]",
    "[cp.normNuc(X) <= 2]",
    "[S >> 0]",
    "[X >> 0]",
    "[S << np.eye(3)]",
    # Compound proxes
    "[x >= -0.5, x <= 1]; 5 * cp.norm1(x)",
    "[x >= -0.5, x <= 1, cp.sum(x) == 1]; 5 * cp.norm1(x - 0.1)",
    "[cp.norm1(x) <= 2, cp.sum(x) == 1]",
    "[cp.norm1(x) <= 2, x >= -0.2]",
    "[cp.norm(x) <= 1, x >= 0]",
    "[cp.norm(x) <= 1, cp.sum(x) == 0]",
    "[x >= 0]; cp.norm(x[:3]) + cp.norm(x[3:])",
    "[cp.sum(x) == 4]; -cp.sum(cp.entr(x))",
    "[S >> 0, cp.trace(S) == 1]",
    "[X >= 0, cp.sum(X, axis=1) == 1]",
    # Behind a map
    "[G @ x == 1]",
    "[G @ x <= -1, x >= -1.5]",
    "[row @ x >= 2 for row in G]",
    "[cp.diff(x) >= 0]",
    "[x >= 0, cp.sum(x) == 1, np.arange(6) @ x <= 2]",
    "[cp.norm(G @ x - 1) <= 0.5]",
    "[cp.norm1(G @ x) <= 0.5]",
    "[cp.norm_inf(G @ x) <= 0.5]",
    "[cp.SOC(x[0] + x[1], G @ x)]",
    "[cp.quad_form(x, G.T @ G + np.eye(6)) <= 1]",
    "[cp.sum_squares(G @ x) <= x[1] + 1]",
    "[S >> 0, cp.diag(S) == 0.2]",
    "[x <= 1]; 3 * cp.tv(x)",
]


def build(case, loss):
    x, X, S = cp.Variable(6), cp.Variable((3, 3)), cp.Variable((3, 3), symmetric=True)
    names = {"cp": cp, "np": np, "G": G, "x": x, "X": X, "S": S}
    constraints, *penalty = (eval(source, names) for source in case.split(";"))
    (variable,) = constraints[0].variables()
    return sum(penalty, loss(A @ x - B if variable is x else variable - TARGET)), constraints


def duals(problem):
    return [dual.value for constraint in problem.constraints for dual in constraint.dual_variables]


def assert_duals_match(problem):
    value, ours = solve(problem), duals(problem)
    assert value == pytest.approx(clarabel(problem), rel=1e-7)
    # A native solve gives some scalar constraints a dual of shape (1,), as a by-product of its rewriting.
    assert [np.shape(each) or (1,) for each in ours] == [np.shape(each) or (1,) for each in duals(problem)]
    assert_close(*(np.concatenate(list(map(np.ravel, each))) for each in (ours, duals(problem))), 1e-5)


@pytest.mark.parametrize("goal, sign", [(cp.Minimize, 1), (cp.Maximize, -1)])
@pytest.mark.parametrize("case", CASES)
def test_duals_match_clarabel(case, goal, sign):
    objective, constraints = build(case, cp.sum_squares)
    assert_duals_match(cp.Problem(goal(sign * objective), constraints))


@pytest.mark.parametrize("goal, sign", [(cp.Minimize, 1), (cp.Maximize, -1)])
@pytest.mark.parametrize("case", ["[x >= 0, cp.sum(x) == 1]", "[cp.norm1(x) <= 2]", "[G @ x == 1]"])
def test_duals_of_a_bare_norm_are_not_those_of_its_square(case, goal, sign):
    objective, constraints = build(case, cp.norm)
    assert_duals_match(cp.Problem(goal(sign * (3 * objective + 2)), constraints))


@pytest.mark.parametrize("case", ["[x >= 0, cp.sum(x) == 1]", "[G @ x <= -1]"])
def test_duals_with_a_logistic_loss(case):
    objective, constraints = build(case, lambda residual: logistic(residual + B, B))
    assert_duals_match(cp.Problem(cp.Minimize(objective), constraints))


@pytest.mark.parametrize("case", CASES)
def test_a_later_prox_call_changes_no_dual(case, monkeypatch, rng):
    dual_values, calls = Split.dual_values, []

    def disturbed(split, outcome):
        before = dual_values(split, outcome)
        for atom in split.composite.h, *(term.atom for term in split.composite.coupled):
            atom.prox(30 * rng.standard_normal(atom.size), 1.0)
        calls.append((before, dual_values(split, outcome)))
        return calls[-1][1]

    monkeypatch.setattr(Split, "dual_values", disturbed)
    objective, constraints = build(case, cp.sum_squares)
    solve(cp.Problem(cp.Minimize(objective), constraints))
    np.testing.assert_equal(*calls.pop())


def test_no_dual_stays_stale():
    x, limit = cp.Variable(), cp.Parameter(value=1.0)
    bound, constant = x <= limit, limit >= 0
    problem = cp.Problem(cp.Minimize(cp.square(x - 3)), [bound, constant])
    clarabel(problem)
    assert bound.dual_value == pytest.approx(4)
    limit.value = 5.0
    solve(problem)
    assert bound.dual_value == 0 and constant.dual_value == 0


@pytest.mark.parametrize("order", [3, 4, 5, 8])
@pytest.mark.parametrize("spread", [0.0, 0.1, 1.0])
def test_a_pole_at_the_edge_of_the_domain_leaves_the_dual_its_digits(order, spread):
    """Without a smooth part, the atom's values near the point set the length of the step."""
    X, costs = cp.Variable((order, order), symmetric=True), 1 + spread * np.arange(order)
    budget = cp.trace(np.diag(costs) @ X) == 1
    optimum = np.sqrt(costs).sum() ** 2
    assert solve(cp.Problem(cp.Minimize(cp.tr_inv(X)), [budget])) == pytest.approx(optimum, rel=1e-8)
    assert budget.dual_value == pytest.approx(optimum, rel=1e-7)
