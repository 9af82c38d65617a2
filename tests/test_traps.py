"""The ways in which CVXPY's trees, attributes and conventions can be misread without any error."""

import copy
import gc
import pickle
import sys
import weakref

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.error import DCPError, ParameterError

from geopg_cvx import UnsupportedProblemError, analyze

from .differential.judge import assert_solved
from .helpers import solve

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

RNG = np.random.default_rng(0)
A, C, a = RNG.normal(size=(5, 4)), RNG.normal(size=(3, 4)), np.array([1.5, -2.0, 0.4, -0.3])
P = A.T @ A + np.eye(4)
SKEW = np.triu(np.ones((4, 4)), 1) - np.tril(np.ones((4, 4)), -1)
VERSION = tuple(int(part) for part in cp.__version__.split(".")[:2])
recent = pytest.mark.skipif(VERSION < (1, 9), reason="needs CVXPY 1.9")


def pulled(term="0", constraints="", **attributes):
    """A builder of: the term, plus squares that pull x (4,), X (3, 4) and S (4, 4) towards data."""

    def build():
        names = {"x": cp.Variable(4, **attributes), "X": cp.Variable((3, 4)), "S": cp.Variable((4, 4))}
        targets = {"x": a, "X": C, "S": P / 4 - np.eye(4) + SKEW}
        objective, sets = (eval(text, globals() | names) for text in (term, f"[{constraints}]"))
        used = {each.id for part in [cp.Constant(0) + objective, *sets] for each in part.variables()}
        pulls = [
            cp.sum_squares(v - targets[name]) for name, v in names.items() if name == "x" or v.id in used
        ]
        return cp.Problem(cp.Minimize(objective + sum(pulls)), sets)

    return build


def solved(objective, *constraints):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(method="geopg")
    return problem


def parameter(value, **attributes):
    return cp.Parameter(np.shape(value), value=value, **attributes)


def shared(expression, doublings):
    for _ in range(doublings):
        expression = cp.sum(cp.hstack([expression, expression])) / 2
    return expression


# Expression trees

TERMS = [
    "sum(cp.square(A @ x))",
    "cp.norm(A @ x) ** 2 + cp.square(cp.norm(x, 2))",
    "cp.norm(x[:1]) + cp.norm(x[1])",
    "cp.norm(X, 'fro') + cp.pnorm(X[:2], 2)",
    "cp.norm(X[:1]) + cp.norm(X[:, :1])",
    "cp.norm(X)",
    "cp.norm2(X)",
    "cp.norm(X, 'nuc')",
    "cp.norm1(X) + cp.norm_inf(X)",
    "cp.norm(X, 1)",
    "cp.norm(X, 'inf')",
    "cp.norm(X[:1], 1)",
    "cp.norm(X[:, :1], 1) + cp.norm(X[:, 1:2], 'inf')",
    "cp.mixed_norm(X, 2, 1)",
    "cp.mixed_norm(X, 1, 2)",
    "x.T @ P @ x + cp.matrix_frac(x, P)",
    "cp.quad_form(x, parameter(P, PSD=True))",
    "cp.matrix_frac(X.T, parameter(P, PSD=True))",
    "cp.quad_form(x, P, assume_PSD=True)",
    "cp.norm1(x) * 0.5 + cp.mean(cp.abs(x)) / 3",
    "cp.sum(cp.neg(x)) + cp.sum(cp.square(cp.pos(x)))",
    "cp.sum(cp.maximum(0.3, x, -x, 2 * x))",
    "cp.sum(cp.maximum(0.3, x))",
    "cp.sum(cp.huber(x, 0.3))",
    "cp.sum(cp.huber(x, parameter(0.3, nonneg=True)))",
    "cp.tv(x)",
    "cp.tv(X)",
    "cp.var(x) + cp.std(x)",
    "cp.vdot(C, X) + cp.trace(C.T @ X)",
    "cp.sum(cp.kl_div(x, 2)) + cp.sum(cp.rel_entr(X, 2))",
    "cp.sum(cp.logistic(x)) + cp.log_sum_exp(x)",
    "cp.sum_largest(x, 2)",
    # Subclasses with another meaning
    "cp.sum(cp.multiply(P, S)) + cp.sum(P @ S)",
    "-cp.sum(cp.log1p(x))",
    "cp.lambda_sum_largest(S + S.T, 2)",
    # Axes as typed, and exponents as rounded
    "cp.sum(cp.log_sum_exp(X, axis=-1))" if VERSION >= (1, 9) else "cp.sum(cp.log_sum_exp(X, axis=1))",
    "cp.norm(x, 2, axis=0)",
    # Implicit domains
    "cp.sum(x**3)",
    "cp.sum(x**6)",
    "cp.sum(x**4) + cp.sum(x**2.0)",
    "cp.sum(cp.xexp(cp.pos(x)))",
    "cp.lambda_max(S)",
    # The forms of broadcasting
    "cp.sum_squares(X - x[0])",
    "cp.sum_squares(X - X[:1])",
    "cp.sum_squares(X[:, :1] - X[:1])",
    "cp.sum(cp.maximum(X, x[0]))",
    "cp.sum(a + cp.norm1(x))",
    "x[0] + X[:1, :1]",
    # Order
    "cp.norm1(cp.reshape(X, (4, 3), order='C')[0])",
    "cp.norm1(cp.reshape(X, (4, 3), order='F')[0])",
    "cp.norm1(x[::-1] - a)",
    "cp.norm1(X[1, ::-2]) + cp.norm1(x[[0, 0, 3]])",
    "cp.norm(x[[0, 0, 3]])",
    # Constants that stay subtrees
    "cp.sum_squares(cp.Constant(a)) * cp.norm1(x - -cp.Constant(a)) / 20",
    "cp.norm1(x**0 + x**1)",
    "0 * cp.sum_squares(x) - a @ x",
    "parameter(0.7, nonneg=True) * parameter(0.7, nonneg=True) * cp.norm1(x)",
    "cp.norm1(x) - (x[0] - cp.norm(x))",
    "shared(cp.norm1(x), 5)",
    # Symmetric parts
    "-cp.log_det(S)",
]
RECENT_TERMS = [
    "cp.quad_form(x, 2 * cp.Constant(P))",
    "cp.sum_squares(X[:, :1] - C[:, 0])",
    "cp.sum_squares(X, axis=0) @ np.arange(4)",
    "cp.sum(cp.power(x, 3, approx=False))",
    "cp.sum(cp.power(x, 6, approx=False))",
    "cp.norm1(cp.einsum('ij,j->i', A, x))",
    "cp.sum_largest(x, 1.5)",
    "cp.sum(cp.sum_largest(X, 2, axis=1))",
    "cp.sum_squares(cp.broadcast_to(x, (3, 4)) - X)",
    "cp.sum(cp.maximum(X, a))",
    "cp.norm1(x[:0]) + cp.sum_squares(x[a > 9])",
]


@pytest.mark.parametrize("term", [*TERMS, *(pytest.param(term, marks=recent) for term in RECENT_TERMS)])
def test_term_is_read_as_a_native_solve_reads_it(term):
    assert_solved(pulled(term))


@pytest.mark.parametrize(
    "term", ["0 * cp.log(x)", "cp.log(x) ** 0", pytest.param("cp.log(x)[:0]", marks=recent)]
)
def test_a_domain_counts_where_the_value_does_not(term):
    problem = pulled(f"-cp.sum({term})")()
    problem.solve(method="geopg")
    assert problem.variables()[0].value == pytest.approx(np.maximum(a, 0))


@pytest.mark.parametrize("term", ["cp.sum(cp.abs(x) ** 2.0001)", "cp.pnorm(x, 2.0001) ** 2"])
def test_exponents_are_rounded_as_in_a_native_solve(term):
    problem = pulled(term)()
    problem.solve(method="geopg")
    assert problem.variables()[0].value == pytest.approx(a / 2, abs=1e-7)


@pytest.mark.parametrize(
    "term",
    [
        "x @ x",
        "x @ (P @ x)",
        "0.5 * x.T @ P @ x",
        "(x - a) @ P @ (x - a)",
        "cp.sum(cp.cumprod(x))",
        "parameter(1.0) * cp.norm1(x)",
        "cp.quad_form(x, np.diag([1e-9, -1e-9, 1e-9, 1e-9]))",
        "cp.quad_form(x, cp.psd_wrap(P - 3 * np.eye(4)))",
    ],
)
def test_what_is_not_dcp_raises(term):
    with pytest.raises(DCPError):
        pulled(term)().solve(method="geopg")


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        ("cp.quad_over_lin(x, -1)", "denominator"),
        ("cp.norm1(cp.Variable(2, integer=True))", "integer"),
        ("cp.norm1(cp.Variable(2, boolean=[(0,)]))", "integer"),
        ("cp.sum_largest(x, 5)", "5 largest of 4"),
    ],
)
def test_what_cannot_be_read_is_refused(term, reason):
    with pytest.raises(UnsupportedProblemError, match=reason):
        pulled(term)().solve(method="geopg")


def partially_minimised(x):
    y = cp.Variable(4)
    inner = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [y >= 0])
    return cp.transforms.partial_optimize.partial_optimize(inner, [y], [x])


def test_a_parameter_edited_against_its_sign_raises():
    x, weights = cp.Variable(4), np.ones(4)
    problem = solved(cp.sum_squares(x - a) + parameter(weights, nonneg=True) @ cp.abs(x))
    weights[0] = -1.0
    with pytest.raises(DCPError, match="declared sign"):
        problem.solve(method="geopg")


@pytest.mark.parametrize(
    "constraint",
    ["0.1 * x + 0.2 * x == 0.3 * x", "(A @ x + 0.1)[0] + (A @ x + 0.2)[1] == (A[0] + A[1]) @ x + 0.3"],
)
def test_terms_that_cancel_leave_no_constraint(constraint):
    problem = pulled(constraints=constraint)()
    assert problem.solve(method="geopg") == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("level", [1e4, 1e6, 1e7])
@pytest.mark.parametrize("miss, status", [(0, cp.OPTIMAL), (1e-6, cp.INFEASIBLE)])
@pytest.mark.parametrize(
    "rule",
    [
        lambda z, gain: A @ (z + 0.08 - z) == A @ np.full(4, gain),
        lambda z, gain: cp.Constant(2 * gain) == 2 * (z + 0.08) - 2 * z,
        lambda z, gain: cp.hstack([z[0] + 0.08 - z[0], z[1] + 0.08 - z[2]]) == gain,
        lambda z, gain: cp.abs(z + 0.08 - z - gain) <= 0,
    ],
    ids=["product", "nested", "one row of two", "magnitude"],
)
def test_a_level_that_cancels_with_its_variable_contradicts_nothing(rule, miss, status, level):
    x = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - a)), [rule(x + level, 0.08 + miss)])
    problem.solve(method="geopg")
    assert problem.status == status


def test_a_matrix_that_is_symmetric_up_to_rounding_counts_as_symmetric():
    def build():
        S = cp.Variable((4, 4), symmetric=True)
        return cp.Problem(cp.Minimize(cp.lambda_max(A @ S @ A.T) + cp.sum_squares(S - P)))

    assert_solved(build)


def calls_during(action):
    count = 0

    def counter(frame, event, argument):
        nonlocal count
        count += event in ("call", "c_call")

    sys.setprofile(counter)
    try:
        action()
    finally:
        sys.setprofile(None)
    return count


def test_shared_nodes_are_visited_once():
    def work(doublings):
        x = cp.Variable(4)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x - a) + shared(cp.max(cp.abs(x) + x), doublings)))
        return calls_during(lambda: problem.solve(method="geopg"))

    work(1)
    assert work(12) < 2.5 * work(6)


def nested(depth):
    x = expression = cp.Variable(4)
    for _ in range(depth):
        expression = 0.99 * expression + 0.01
    return cp.sum_squares(cp.pos(expression) + cp.abs(x))


def test_deep_nesting_is_solved_or_refused():
    assert solved(nested(150)).status == cp.OPTIMAL
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(20_000)  # CVXPY needs this to build the Problem
    try:
        problem = cp.Problem(cp.Minimize(nested(300)))
    finally:
        sys.setrecursionlimit(limit)
    with pytest.raises(UnsupportedProblemError, match="levels deep"):
        problem.solve(method="geopg")


def test_deeply_nested_atoms_are_refused():
    expression = cp.Variable()
    for _ in range(60):
        expression = cp.pos(expression - 1)
    with pytest.raises(UnsupportedProblemError, match="levels deep"):
        solved(expression)


def test_the_magnitude_of_an_atom_that_has_both_signs():
    assert_solved(pulled("cp.norm1(cp.minimum(x, 0))", nonneg=True))


# Variable attributes


@pytest.mark.parametrize(
    "attributes",
    [
        {"nonneg": True},
        {"pos": True},
        {"neg": True},
        {"bounds": [-1, 1]},
        {"bounds": [None, np.array([1, 0, 0, 1])]},
        {"bounds": [np.array([-np.inf, -1, 0, 0]), None]},
        pytest.param({"nonneg": True, "bounds": [-1, 1]}, marks=recent),
        pytest.param({"bounds": [-parameter(0.5), 2 * parameter(np.abs(a) / 4)]}, marks=recent),
    ],
    ids=str,
)
def test_attributes_are_constraints(attributes):
    assert_solved(pulled("cp.norm1(x) / 9", **attributes))


@pytest.mark.parametrize("attribute", ["symmetric", "PSD", "NSD", "diag"])
def test_matrix_attributes(attribute):
    def build():
        S = cp.Variable((4, 4), **{attribute: True})
        return cp.Problem(cp.Minimize(cp.sum_squares(S - (P - 3 * np.eye(4) + SKEW))))

    assert sp.issparse(assert_solved(build).variables()[0].value) == (attribute == "diag")


def test_a_diagonal_variable_under_an_index_and_an_epigraph():
    D = cp.Variable((2, 2), diag=True)
    assert solved(cp.sum(cp.max(cp.abs(D[::-1] - 1), axis=0))).value == pytest.approx(2)


def test_a_sparsity_pattern_holds():
    S = cp.Variable((4, 4), sparsity=([0, 2], [1, 3]))
    assert solved(cp.sum_squares(S - P)).value == pytest.approx((P**2).sum() - P[0, 1] ** 2 - P[2, 3] ** 2)


@recent
def test_contradictory_attributes_are_infeasible():
    assert solved(cp.sum(cp.Variable(2, nonneg=True, bounds=[-2, -1]))).status == cp.INFEASIBLE


@recent
def test_parameter_bounds_are_read_at_each_solve():
    top = parameter(1.0)
    problem = solved(-cp.Variable(bounds=[0, top]))
    top.value = 2.0
    assert problem.solve(method="geopg") == pytest.approx(-2)


def test_a_value_is_no_work_buffer():
    x, target = cp.Variable(4), parameter(a)
    problem = solved(cp.sum_squares(x - target))
    first = x.value
    target.value = -a
    problem.solve(method="geopg")
    assert first == pytest.approx(a)


# Duals


@pytest.mark.parametrize(
    "constraints",
    [
        "x >= 0",
        "2 * x >= 0",
        "x[:2] + x[2:] <= 1",
        "x >= 0, x >= 0",
        "X <= x[0]",
        "0 == x[:2]",
        "cp.Constant(np.ones(2)) == x[:2]",
        "cp.Zero(1 - x[:2])",
        "cp.NonNeg(x)",
        "cp.NonPos(x)",
        "S >> 0",
        "S >> 1",
        "np.eye(4) >> S",
        "cp.SOC(x[0], x[1:])",
        "cp.SOC(x, X)",
        "cp.SOC(x[:3], X, axis=1)",
        "cp.norm(x) <= 0.5",
        "cp.sum_squares(x) <= 0.25",
        "1 - 3 * cp.abs(x) >= 0",
        "cp.exp(x) / 2 <= 1",
        "cp.sqrt(x) >= -1",
        "True, x <= 1",
    ],
)
@pytest.mark.parametrize("is_maximised", [False, True])
def test_duals_follow_the_spelling(constraints, is_maximised):
    def build():
        problem = pulled(constraints=constraints.removeprefix("True, "))()
        sets = problem.constraints + [True] * constraints.startswith("True")
        return cp.Problem(-problem.objective if is_maximised else problem.objective, sets)

    assert_solved(build)


def test_dual_types_are_the_native_ones():
    x = cp.Variable(4)
    cone, row = cp.SOC(x[0], x[1:]), cp.sum(x) <= 0.1
    solved(cp.sum_squares(x - a), cone, row)
    assert [np.shape(part) for part in cone.dual_value] == [(1,), (3, 1)]
    assert isinstance(row.dual_value, float)


def test_two_copies_of_a_bound_share_its_dual():
    x = cp.Variable()
    problem = solved(x, x >= 0, x >= 0)
    assert [constraint.dual_value for constraint in problem.constraints] == pytest.approx([0.5, 0.5])


# Dispatch and write-back


def test_an_unset_parameter_is_reported_before_dcp():
    x = cp.Variable()
    with pytest.raises(ParameterError):
        solved(cp.Parameter() * x * x)


@pytest.mark.parametrize(("goal", "sign"), [(cp.Minimize, 1), (cp.Maximize, -1)])
def test_failures_have_the_sign_of_the_goal_and_clear_old_results(goal, sign):
    x, top = cp.Variable(2), parameter(1.0)
    problem = cp.Problem(goal(x[0]), [cp.SOC(top, x), x >= 0])
    problem.solve(method="geopg")
    top.value = -1.0
    assert problem.solve(method="geopg") == sign * np.inf
    assert x.value is None
    assert problem.constraints[0].dual_value[0] > 0  # the certificate: the cone's top is below zero
    assert cp.Problem(goal(x[0])).solve(method="geopg") == -sign * np.inf


def test_result_types_and_statistics():
    x = cp.Variable()
    problem = cp.Problem(cp.Maximize(3 - cp.square(x - 1)))
    problem.solve("CLARABEL")
    assert problem.solve(method="geopg") == pytest.approx(3) == problem.solution.opt_val
    assert isinstance(problem.value, float) and isinstance(x.value, np.ndarray) and x.value.shape == ()
    assert problem.solver_stats.solver_name == "GEOPG" and problem.compilation_time > 0


def test_a_problem_without_variables():
    assert solved(cp.Constant(3.0), True).value == 3
    assert solved(cp.Constant(3.0), False).status == cp.INFEASIBLE


def test_the_point_lies_inside_the_domain():
    x = cp.Variable(4)
    problem = solved(-cp.sum(cp.entr(x)) + 500 * a @ x, cp.sum(x) == 1)
    assert problem.objective.value == pytest.approx(problem.value)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
def test_a_solved_problem_can_be_copied(clone):
    problem = pulled("cp.norm1(x)", "x <= 0.5")()
    value = problem.solve(method="geopg")
    assert clone(problem).solve(method="geopg") == pytest.approx(value)
    assert clone(problem).solve("CLARABEL") == pytest.approx(value)


def test_a_solved_problem_is_freed():
    problem = pulled("cp.norm1(x)", "x <= 0.5")()
    problem.solve(method="geopg")
    alive = weakref.ref(problem)
    del problem
    gc.collect()
    assert alive() is None


# Data


@pytest.mark.parametrize(
    "spectrum", [np.logspace(0, -6, 100), np.repeat([1.0, 0.0], 50)], ids=["wide", "singular"]
)
def test_a_valid_quadratic_form_is_accepted(spectrum):
    basis = np.linalg.qr(np.random.default_rng(1).normal(size=(100, 100)))[0]
    matrix, x = basis * spectrum @ basis.T, cp.Variable(100)
    solved(cp.quad_form(x, (matrix + matrix.T) / 2) + cp.sum_squares(x - 1))
    assert x.value == pytest.approx(np.linalg.solve(matrix + np.eye(100), np.ones(100)), abs=1e-6)


def test_a_quadratic_form_sees_the_symmetric_part():
    x = cp.Variable(4)
    solved(cp.quad_form(x, cp.psd_wrap(P + SKEW)) - 2 * a @ x)
    assert x.value == pytest.approx(np.linalg.solve(P, a), abs=1e-7)


def test_a_nested_list_is_transposed():
    assert_solved(pulled("cp.sum_squares(X - C.T.tolist())"))


def test_parameters_edited_in_place_or_computed_are_read_again():
    x, target = cp.Variable(4), a.copy()
    problem = solved(cp.sum_squares(x - parameter(target) - cp.CallbackParam(lambda: target[0])))
    target[0] = 7.0
    problem.solve(method="geopg")
    assert x.value == pytest.approx(target + 7)


@pytest.mark.parametrize("term", ["parameter(2, nonneg=True) * cp.norm1(x)", "cp.norm1(sp.coo_array(A) @ x)"])
def test_integer_and_sparse_values(term):
    assert_solved(pulled(term))


def test_a_sparse_constant_stays_sparse():
    size = 200_000  # dense, it would take 320 GB
    x, matrix = cp.Variable(size), cp.Constant(sp.eye_array(size, format="csc"))
    assert analyze(cp.Problem(cp.Minimize(cp.sum_squares((-matrix.T) @ x - 1)))).alpha == pytest.approx(2)


@pytest.mark.parametrize(
    ("term", "constraints"),
    [
        ("cp.sum_squares(x - np.nan)", ""),
        ("cp.sum_squares(np.where(A > 1, np.inf, A) @ x)", ""),
        ("np.inf * cp.norm1(x)", ""),
        ("0", "x <= np.nan"),
        ("0", "x == np.inf"),
    ],
)
def test_nan_and_infinite_data_raise(term, constraints):
    with pytest.raises(ValueError, match="NaN|inf"):
        pulled(term, constraints)().solve(method="geopg")


@pytest.mark.parametrize("constraint", ["x <= np.inf", "cp.norm(x) <= np.inf", "cp.exp(x) <= np.inf"])
def test_an_infinite_bound_is_no_bound(constraint):
    assert pulled(constraints=constraint)().solve(method="geopg") == pytest.approx(0, abs=1e-12)


def test_pandas_on_the_right():
    pandas = pytest.importorskip("pandas")
    x = cp.Variable(4)
    solved(cp.sum_squares(x @ pandas.DataFrame(P) - pandas.Series(a)))
    assert x.value == pytest.approx(np.linalg.solve(P, a), abs=1e-7)


@pytest.mark.parametrize("outer", [cp.square, cp.huber, lambda e: e**4], ids=["square", "huber", "fourth"])
@pytest.mark.parametrize(
    ("inner", "magnitudes"),
    [
        (cp.pos, [0.0, 0.5]),
        (cp.neg, [0.25, 0.0]),
        (lambda e: cp.maximum(0, e), [0.0, 0.5]),
        (cp.abs, [0.25, 0.5]),
    ],
)
def test_a_magnitude_whose_variables_cancel_is_a_constant(outer, inner, magnitudes):
    x = cp.Variable(2)
    term = cp.sum(outer(inner(cp.hstack([0 * cp.sum(x) - 0.25, 0.5]))))
    expected = outer(cp.Constant(magnitudes)).value.sum()
    assert solve(cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + term))) == pytest.approx(expected, rel=1e-12)
    assert solve(cp.Problem(cp.Maximize(x[0]), [x[0] + term <= 1, x[1] == 0])) == pytest.approx(1 - expected)
