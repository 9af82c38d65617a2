"""CVXPY's own reductions, which are not public: to real parts, to cones, and to a choice of solver."""

from collections import ChainMap
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS as _ON_PARTS
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from .compat import OPAQUE, QUADRATURE_CONES

_PACKED_PSD = getattr(cp.constraints.psd, "SvecPSD", None)
# Power cones hold a mean's very fractions. A tower of second-order cones takes 18 s for 200 entries.
_MEANS = {kind: CANON_METHODS[kind.__base__] for kind in CANON_METHODS if kind.__name__ == "GeoMeanApprox"}
_IN_CONES = ChainMap(_MEANS, CANON_METHODS)  # a library may add its own atoms to the latter


def has_real_form(kind: type) -> bool:
    return kind in _ON_PARTS


def on_parts(node: Any, real: list[Any], imaginary: list[Any]) -> tuple[Any, Any]:
    """The atom's real and imaginary part, from those of its arguments. None stands for zero."""
    return _ON_PARTS[type(node)](node, real, imaginary, {})


def can_lower(item: Any) -> bool:
    return type(item) in _IN_CONES or type(item) in QUADRATURE_CONES


def in_cones(item: Any, arguments: list[Any]) -> tuple[Any, list[Any]]:
    """An affine stand-in for an atom, and the cones under which it is one. A constraint's is zero."""
    if (kind := type(item)) in QUADRATURE_CONES:
        package = cp.reductions.cone2cone
        rules = package.approx if hasattr(package, "approx") else package.approximations
        first, others = getattr(rules, f"{kind.__name__}_canon")(item, arguments)
        return cp.Constant(0.0), [first, *others]
    if kind is cp.perspective and _PACKED_PSD:  # it is lowered in some solver's format
        stand_in, cones = _IN_CONES[kind](item, arguments, SimpleNamespace(solver_name=cp.CLARABEL))
        return stand_in, [_unpacked(each) if type(each) is _PACKED_PSD else each for each in cones]
    stand_in, cones = _IN_CONES[kind](item, arguments)
    # The cones imply the signs only to the tolerance, where the atom would evaluate to NaN.
    is_affine = all(type(each) is Equality for each in cones)  # a mean of one entry has no domain
    domain = [] if is_affine or kind in OPAQUE else item.copy(arguments)._domain()
    return stand_in, [*cones, *(each for each in domain if type(each) is Inequality)]


def _unpacked(cone: Any) -> Any:
    """Clarabel's format is the upper triangle by columns, scaled so that lengths are kept."""
    (order,) = cone.cone_sizes()
    column, row = np.tril_indices(order)
    places = np.zeros((order, order), int)
    places[row, column] = places[column, row] = np.arange(len(row))
    return cp.multiply(np.where(np.eye(order), 1.0, 0.5**0.5), cone.args[0][places]) >> 0


def native_choice(problem: cp.Problem) -> str | None:
    """The installed solver that CVXPY would give the Problem to, if there is one."""
    try:
        return problem._construct_chain(solver_opts={}).solver.name()
    except Exception:  # it has none, or cannot take the model at all
        return None
