"""`analyze` shows the split and sharp constants, and a refusal says what to do."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from geopg_cvx import UnsupportedProblemError, analyze

from .helpers import elastic_net, logistic, regression

A, B = regression()


def quadratics():
    """Objectives, each with its Hessian."""
    x, c, X = cp.Variable(12), cp.Variable(), cp.Variable((12, 3))
    gram, eye, wide, weights = A.T @ A, np.eye(12), A[:8], np.arange(1.0, 13)
    ones, scaled = np.c_[A, np.ones(40)], A * np.geomspace(1, 1e-3, 12)
    differences = np.diff(eye, axis=0)
    return {
        "ridge": (3 * cp.sum_squares(x) + cp.norm1(x), 6 * eye),
        "weighted ridge": (weights @ cp.square(x), 2 * np.diag(weights)),
        "full rank": (cp.sum_squares(A @ x - B), 2 * gram),
        "badly scaled": (cp.sum_squares(scaled @ x - B), 2 * scaled.T @ scaled),
        "sparse": (cp.sum_squares(sp.csr_array(A) @ x), 2 * gram),
        "wide with ridge": (
            cp.sum_squares(wide @ x) + 1e-8 * cp.sum_squares(x),
            2 * (wide.T @ wide + 1e-8 * eye),
        ),
        "ridge on a part": (
            cp.sum_squares(wide @ x) + cp.sum_squares(x[:6]),
            2 * (wide.T @ wide + np.diag(np.arange(12) < 6)),
        ),
        "intercept": (
            cp.sum_squares(A @ x + c - B) + cp.sum_squares(x),
            2 * (ones.T @ ones + np.diag(np.arange(13) < 12)),
        ),
        "quad_form": (cp.quad_form(x, gram) / 2 + cp.sum(x), gram),
        "matrix variable": (cp.sum_squares(A @ X - 1), 2 * gram),
        "differences": (
            cp.sum_squares(cp.diff(x)) + cp.square(x[0]),
            2 * (differences.T @ differences + np.diag(eye[0])),
        ),
    }


def assert_sharp(analysis, lowest, highest):
    assert 0.9 * lowest <= analysis.alpha <= lowest * (1 + 1e-6)
    assert highest * (1 - 1e-9) <= analysis.beta <= 1.1 * highest


@pytest.mark.parametrize("name", quadratics())
@pytest.mark.parametrize("goal, sign", [(cp.Minimize, 1), (cp.Maximize, -1)])
def test_constants_of_quadratics_are_valid_and_within_a_tenth(name, goal, sign):
    objective, hessian = quadratics()[name]
    assert_sharp(analyze(cp.Problem(goal(sign * objective))), *np.linalg.eigvalsh(hessian)[[0, -1]])


@pytest.mark.slow
def test_constants_with_2000_variables():
    x, orders = cp.Variable(2000), np.array([1, 2000])
    path = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(2001, 2000))
    eigenvalues = 8 * np.sin(orders * np.pi / 4002) ** 2
    assert_sharp(analyze(cp.Problem(cp.Minimize(cp.sum_squares(path @ x)))), *eigenvalues)


def test_constants_of_logistic_regression():
    assert_sharp(analyze(elastic_net(A, B, logistic)[0]), 1e-2, np.linalg.norm(A, 2) ** 2 / 160 + 1e-2)


@pytest.mark.parametrize("matrix", [A[:8], np.c_[A, A[:, 0]], np.c_[A, A[:, :3].sum(axis=1)]])
def test_a_singular_hessian_proves_no_alpha(matrix):
    assert analyze(elastic_net(matrix, B[: len(matrix)], ridge=0)[0]).alpha == 0.0


def test_an_exponential_has_no_beta():
    analysis = analyze(cp.Problem(cp.Minimize(cp.sum(cp.exp(cp.Variable(3))))))
    assert analysis.beta is None
    assert "exponential" in str(analysis).splitlines()[-1]


def test_the_report_gives_roles_and_reasons_in_the_users_names():
    w = cp.Variable(12, name="weights")
    problem = cp.Problem(cp.Minimize(logistic(A @ w, B) + cp.sum_squares(w) + cp.norm1(w)), [A[:5] @ w <= 1])
    heading, *rows, alpha, beta = str(analyze(problem)).splitlines()
    assert "weights" in heading
    for role, term in ("smooth", "logistic"), ("prox", "norm1(weights)"), ("multipliers", "<="):
        assert any(row.split()[0] == role and term in row and "weights" in row for row in rows)
    assert alpha.startswith("α = 2: ") and "ridge" in alpha
    assert beta.startswith("β = ") and len(beta.partition(": ")[2]) > 10
    assert max(map(len, rows)) < 200  # no matrix is printed
    assert problem.status is None and w.value is None


def test_the_html_report_escapes_names():
    x = cp.Variable(2, name="<i>&")
    html = analyze(cp.Problem(cp.Minimize(cp.sum_squares(x)), [x <= 1]))._repr_html_()
    assert "<table>" in html and "&lt;i&gt;&amp;" in html
    assert "<i>" not in html and "<=" not in html


def test_analyze_wants_a_problem():
    with pytest.raises(TypeError, match="cvxpy.Problem"):
        analyze(cp.Minimize(0))


@pytest.mark.parametrize(
    "attributes, objective, reason, remedy",
    [
        ({}, lambda w: cp.sum_largest(w, 5), "5 largest of 4", 'lower k, or pass fallback="CLARABEL"'),
        ({"integer": True}, cp.norm1, "integer", "fallback="),
        ({"boolean": True}, cp.norm1, "integer", "fallback="),
    ],
)
@pytest.mark.parametrize("entry", [analyze, lambda problem: problem.solve(method="geopg")])
def test_a_refusal_names_the_term_the_reason_and_a_remedy(entry, attributes, objective, reason, remedy):
    with pytest.raises(UnsupportedProblemError) as caught:
        entry(cp.Problem(cp.Minimize(objective(cp.Variable(4, name="holdings", **attributes)))))
    assert isinstance(caught.value, cp.SolverError)
    for words in "holdings", reason, remedy:
        assert words in str(caught.value)
