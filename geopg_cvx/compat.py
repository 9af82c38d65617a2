"""All that we use of CVXPY beyond its public interface, and all that differs between its releases."""

import importlib
from collections.abc import Callable
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.error import DCPError, ParameterError
from cvxpy.expressions.leaf import Leaf
from cvxpy.reductions import Solution
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

__all__ = ["AffAtom", "Atom", "DCPError", "Leaf", "ParameterError", "Solution"]


def _classes(module: str, *names: str) -> tuple[type, ...]:
    """Those of the names that are classes in this release."""
    try:
        namespace = vars(importlib.import_module(f"cvxpy.atoms.{module}"))
    except ImportError:
        return ()
    return tuple(namespace[name] for name in names if isinstance(namespace.get(name), type))


POWER = _classes("elementwise.power", "power", "Power", "PowerApprox")
PNORM = _classes("pnorm", "Pnorm", "PnormApprox")
HUBER = _classes("elementwise.huber", "huber", "HuberAtom")
TRACE = _classes("affine.trace", "trace", "Trace")
CONVOLVE = _classes("affine.conv", "conv", "convolve")
STACKS = (
    *_classes("affine.hstack", "Hstack"),
    *_classes("affine.vstack", "Vstack"),
    *_classes("affine.concatenate", "Concatenate"),
)
WRAPS = (
    *_classes("affine.wraps", "psd_wrap", "nsd_wrap", "nonneg_wrap", "nonpos_wrap", "symmetric_wrap"),
    *_classes("affine.wraps", "hermitian_wrap", "skew_symmetric_wrap"),
)
(CONJ,) = _classes("affine.conj", "conj")
(REAL,) = _classes("affine.real", "real")
(IMAG,) = _classes("affine.imag", "imag")
INDEX = _classes("affine.index", "index", "special_index")
(_SPECIAL_INDEX,) = _classes("affine.index", "special_index")
REARRANGEMENTS = (
    *INDEX,
    *_classes("affine.broadcast_to", "broadcast_to"),
    *_classes("affine.diag", "diag_vec", "diag_mat"),
    *_classes("affine.upper_tri", "upper_tri"),
)
(ADD,) = _classes("affine.add_expr", "AddExpression")
(NEGATE,) = _classes("affine.unary_operators", "NegExpression")
MATMUL, MULTIPLY, DIVIDE = _classes("affine.binary_operators", "MulExpression", "multiply", "DivExpression")
(PROMOTE,) = _classes("affine.promote", "Promote")
(RESHAPE,) = _classes("affine.reshape", "reshape")
(TRANSPOSE,) = _classes("affine.transpose", "transpose")
(SUM,) = _classes("affine.sum", "Sum")
(QUAD_FORM,) = _classes("quad_form", "QuadForm")
POWER_CONE = (cp.PowCone3D, *cp.PowCone3D.__subclasses__())
QUADRATURE_CONES = (cp.RelEntrConeQuad, cp.OpRelEntrConeQuad)
BILINEAR = (MATMUL, cp.kron, *CONVOLVE)
PARTIAL_PROBLEM = PartialProblem
HOLDS_CONSTRAINTS = (PartialProblem, indicator)
# To evaluate these, CVXPY solves another problem or writes to the variables.
OPAQUE = (cp.perspective, *_classes("suppfunc", "SuppFuncAtom"))

EIGENVALUE_TOLERANCE: float = cp.settings.EIGVAL_TOL  # CVXPY calls a constant PSD down to minus this


def _shares_constants() -> bool:
    dense, sparse = np.ones((2, 2)), (sp.csc_array(np.ones((2, 2))), sp.csc_matrix(np.ones((2, 2))))
    return np.may_share_memory(cp.Constant(dense).value, dense) or any(
        np.may_share_memory(cp.Constant(each).value.data, each.data) for each in sparse
    )


SHARES_CONSTANTS = _shares_constants()  # with the user, who can then edit them: up to release 1.9.0

# `isinstance` is slow on CVXPY's abstract classes, so each type is looked up once.
is_a: Callable[[type, type], bool] = cache(issubclass)


def is_atom_type(kind: type) -> bool:
    return is_a(kind, Atom)


def is_elementwise_type(kind: type) -> bool:
    return is_a(kind, Elementwise)


def is_affine_type(kind: type) -> bool:
    return is_a(kind, AffAtom)


def exponent(node: Any) -> tuple[float, bool]:
    """The p of a power atom as a native solve uses it, and whether that solve allows negative arguments."""
    p = getattr(node, "p_used", getattr(node, "p_rational", None))
    if p is None:
        raise DCPError(f"The exponent of {node} must be a constant.")
    whole = p >= 1 and p == int(p)
    if type(node).__name__ == "Power":  # approx=False
        return float(p), bool(whole and (p == 1 or p % 2 == 0))
    return float(p), bool(whole and int(p).bit_count() == 1)


def is_approximated(node: Any) -> bool:
    """Whether a solve uses a quadrature, or a fraction for an exponent, that the node's `.value` does not."""
    if getattr(node, "quad_approx", None):
        return True
    is_fixed_power = type(node) in POWER and type(node.p) is cp.Constant
    return is_fixed_power and exponent(node)[0] != float(node.p.value)


def is_declared_semidefinite(matrix: Any, sign: int) -> bool:
    """Whether wraps and attributes make a matrix PSD (sign 1) or NSD (sign −1) by CVXPY's rules."""
    if type(matrix) is cp.Constant:  # it declares nothing, and CVXPY's test of it is slow
        return False
    try:
        return bool(matrix.is_psd() if sign > 0 else matrix.is_nsd())
    except RuntimeError:  # ARPACK failed in that test, on a constant further down
        return False


def declared_like(original: Any, matrix: Any) -> Any:
    """The matrix, wrapped as semidefinite if the original is declared so."""
    if is_declared_semidefinite(original, 1):
        return cp.psd_wrap(matrix)
    return -cp.psd_wrap(-matrix) if is_declared_semidefinite(original, -1) else matrix


def needs_a_solve(constraint: Any) -> bool:
    """Whether CVXPY measures its violation by solving another problem."""
    return type(constraint) in (cp.ExpCone, cp.PowConeND, *POWER_CONE, *QUADRATURE_CONES)


def numeric(node: Any, values: list[Any]) -> Any:
    """The atom's value as a native solve sees it.

    An index holds on to the user's list or array, and its `numeric` reads that as it is now. A native solve
    does so only for plain constants, and otherwise takes the entries that were picked at construction.
    """
    is_index = type(node) is _SPECIAL_INDEX
    if is_index and (not node.is_constant() or node.parameters()):
        picked, value = node._select_mat, np.atleast_1d(values[0])
        return value[np.unravel_index(picked, value.shape, order="F")]
    return node.numeric(values)


def sparsity_pattern(variable: cp.Variable) -> Any:
    """The index of the entries that a `sparsity` variable may use, or None."""
    pattern = getattr(variable, "sparse_idx", None)
    return None if pattern is None else tuple(np.asarray(axis) for axis in pattern)


def leaf_value(leaf: Any) -> Any:
    """The value of a leaf, without the warning that reading one with a sparsity pattern gives."""
    if getattr(leaf, "sparse_idx", None) is not None and hasattr(leaf, "value_sparse"):
        return leaf.value_sparse if leaf._value is not None else None
    return leaf.value


def store_results(
    problem: cp.Problem,
    variables: list[cp.Variable],
    solution: Solution,
    duals: dict[int, Any],
    solver_name: str,
    compilation_time: float,
) -> None:
    """Leave the Problem as a native solve does.

    `Problem.unpack` would always evaluate the objective again, which costs a pass over the data and can
    turn a sparse constant dense. It would also keep the old dual of a constraint that has no new one.
    `duals` is keyed by id(constraint): the Solution has one place for all copies of a constraint.
    """
    for variable in variables:
        variable.save_value(solution.primal_vars.get(variable.id))
    for constraint in problem.constraints:
        found = duals.get(id(constraint), [None] * len(constraint.dual_variables))
        if type(found) is list:  # one for each argument: releases differ in how they unpack a cone's
            for dual, value in zip(constraint.dual_variables, found):
                dual.save_value(value)
        else:
            constraint.save_dual_value(found)
    problem._value, problem._status, problem._solution = solution.opt_val, solution.status, solution
    problem._solver_stats = cp.problems.problem.SolverStats.from_dict(solution.attr, solver_name)
    problem._compilation_time = compilation_time


def index_key(node: Any) -> Any:
    """The key of an index atom as the user typed it."""
    return getattr(node, "_orig_key", node.key)
