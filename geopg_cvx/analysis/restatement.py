"""A model in which only linear expressions are complex, and whose constraints all stand in its list.

The variables, Parameters and data stay the user's own. A nonlinear atom or a constraint on complex arguments
is restated on their parts, and `indicator` and `partial_optimize` hand over their constraints.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, Equality, Zero

from .. import compat
from ..atoms.registry import Node
from ..compat_reductions import has_real_form, on_parts
from ..engine.protocols import Vector
from ..model.maps.complex import from_parts
from .complex_affine import Parts
from .refusal import refusal
from .tree import is_complex_node, post_order

DualMap = Callable[[Any], Any]


class Stated(NamedTuple):
    objective: Any
    constraints: list[Any]


class _Form(NamedTuple):
    """A restated expression. One that is complex and not linear has only its parts."""

    whole: Node
    is_complex: bool = False
    is_linear: bool = False
    apart: tuple[Node, Node] | None = None

    @property
    def parts(self) -> tuple[Node, Node]:
        if self.apart is None and not self.is_complex:
            return self.whole, cp.Constant(np.zeros(self.whole.shape))
        real, imag = self.apart or (cp.real(self.whole), cp.imag(self.whole))
        if (
            self.apart is None
            and type(self.whole) is not cp.Constant
            and self.whole.ndim == 2
            and self.whole.is_hermitian()
        ):
            return cp.symmetric_wrap(real), cp.skew_symmetric_wrap(imag)
        return real, imag

    @property
    def real(self) -> Node:
        return self.parts[0] if self.is_complex else self.whole

    @property
    def pairs(self) -> Node:
        return cp.vstack([cp.vec(part, "F") for part in self.apart]) if self.apart else Parts(self.whole)

    @property
    def dilation(self) -> Node:
        """The real matrix with the same eigenvalues or singular values, each of them twice."""
        real, imag = self.parts
        return cp.bmat([[real, -imag], [imag, real]])


class Restatement:
    def __init__(self, problem: Any) -> None:
        self._written = [
            problem.objective,
            *problem.constraints,
        ]  # not the Problem, which must stay free to go
        self._forms: dict[int, _Form] = {}
        self._is_known_dcp = False
        self.constraints: list[Any] = []
        # For each of the user's constraints, by its id: what stands for it, and the way back for its dual.
        self.stand_ins = {
            id(each): self._require(each) for each in {id(c): c for c in problem.constraints}.values()
        }
        self.objective = type(problem.objective)(self._form(problem.objective.args[0]).real)

    def _form(self, root: Node) -> _Form:
        for node in post_order([root], lambda each: id(each) in self._forms, _arguments):
            self._forms[id(node)] = self._restate(node, [self._forms[id(each)] for each in _arguments(node)])
        return self._forms[id(root)]

    def _restate(self, node: Node, below: list[_Form]) -> _Form:
        kind, is_complex = type(node), is_complex_node(node, [each.is_complex for each in below])
        if kind in compat.HOLDS_CONSTRAINTS:
            return self._hand_over(node)
        if is_complex and isinstance(node, cp.Variable):
            for sign in [1] * node.attributes["PSD"] + [-1] * node.attributes["NSD"]:
                self.constraints.append(PSD(sign * _Form(node, True).dilation))
        is_linear = (not below or compat.is_affine_type(kind)) and all(each.is_linear for each in below)
        if is_linear or not (is_complex or any(each.is_complex for each in below)):
            whole = _with_arguments(node, [each.whole for each in below])
        elif compat.is_affine_type(kind):
            real, imag = on_parts(node, *map(list, zip(*(each.parts for each in below))))
            return _Form(real) if imag is None else _Form(None, True, apart=(real, imag))
        else:
            whole = _on_complex(node, below)
        return _Form(
            whole, is_complex, is_linear or (all(each.is_linear for each in below) and whole.is_constant())
        )

    def _hand_over(self, node: Node) -> _Form:
        """What is left in its place has no less curvature, so only CVXPY can still see a misuse."""
        self._is_known_dcp = self._is_known_dcp or all(each.is_dcp() for each in self._written)
        if not self._is_known_dcp:
            raise compat.DCPError(f"Problem does not follow DCP rules. See the use of {type(node).__name__}.")
        inner = node.args[0] if type(node) is compat.PARTIAL_PROBLEM else Stated(cp.Minimize(0), node.args)
        for constraint in inner.constraints:
            self._require(constraint)
        return _Form(cp.reshape(self._form(inner.objective.args[0]).real, (), "F"))

    def _require(self, constraint: Any) -> tuple[Any, DualMap]:
        kind, back = type(constraint), lambda dual: dual
        if kind in (Equality, Zero) and (form := self._form(constraint.expr)).is_complex:
            restated, back = Zero(form.pairs), partial(_equality_dual, constraint)
        elif kind is PSD and (form := self._form(constraint.expr)).is_complex:
            restated, back = PSD(form.dilation), _semidefinite_dual
        elif kind is cp.SOC and (form := self._form(constraint.args[1])).is_complex:
            tails = _joined(form, constraint.axis)
            restated = cp.SOC(self._form(constraint.args[0]).real, tails, constraint.axis)
            back = partial(_cone_dual, constraint)
        else:
            forms = [self._form(each) for each in constraint.args]
            dilates = kind is cp.OpRelEntrConeQuad and any(each.is_complex for each in forms)
            restated = _with_arguments(
                constraint, [_hermitian(each) if dilates else each.real for each in forms]
            )
        self.constraints.append(restated)
        return restated, back


def _arguments(node: Node) -> list[Node]:
    return node.args if compat.is_atom_type(type(node)) else []


def _with_arguments(node: Any, arguments: list[Node]) -> Any:
    return node if all(new is old for new, old in zip(arguments, node.args)) else node.copy(arguments)


def _hermitian(form: _Form) -> Node:
    return cp.symmetric_wrap(form.dilation)


def _joined(form: _Form, axis: Any) -> Node:
    """Both parts along an axis, so that a 2-norm along it sees them together."""
    if axis is None or form.real.ndim <= 1:
        return cp.vec(form.pairs, "F")
    return cp.concatenate(list(form.parts), int(np.ravel(axis)[0]))


def _on_complex(node: Node, below: list[_Form]) -> Node:
    """A nonlinear atom. Squares stay squares, and moduli become the norms of pairs."""
    kind, (first, *others) = type(node), below
    if all(each.is_real() for each in node.args):  # as a product of two imaginary factors is
        return node.copy([each.real for each in below])
    if kind is cp.quad_over_lin or (kind in compat.PNORM and node.p == 2):
        return _shaped(
            node.copy([_joined(first, getattr(node, "axis", None)), *(e.real for e in others)]), node
        )
    if kind in (cp.abs, cp.norm1, cp.norm_inf, *compat.PNORM):
        moduli = _shaped(cp.pnorm(first.pairs, 2, axis=0), node.args[0])
        return moduli if kind is cp.abs else node.copy([moduli])
    if kind is compat.QUAD_FORM:
        vector = cp.hstack([cp.vec(part, "F") for part in first.parts])
        matrix = compat.declared_like(node.args[1], _hermitian(others[0]))
        return _shaped(node.copy([vector, matrix]), node)
    if not has_real_form(kind):
        raise refusal(node, "it takes no complex argument", "split that into its real and imaginary parts")
    return _shaped(on_parts(node, *map(list, zip(*(each.parts for each in below))))[0], node)


def _shaped(expression: Node, like: Node) -> Node:
    return expression if expression.shape == like.shape else cp.reshape(expression, like.shape, "F")


def _equality_dual(constraint: Any, pairs: Vector) -> Any:
    dual = from_parts(pairs.ravel(order="F")).reshape(constraint.shape, order="F")
    return (dual if constraint.expr.is_complex() else dual.real)[()]


def _semidefinite_dual(dual: Vector) -> Vector:
    (top_left, top_right), (bottom_left, bottom_right) = (
        np.split(half, 2, -1) for half in np.split(dual, 2, -2)
    )
    return top_left + bottom_right + 1j * (bottom_left - top_right)


def _cone_dual(constraint: Any, dual: Vector) -> list[Vector]:
    cones = dual.reshape(constraint.args[0].size, -1)
    if constraint.args[1].ndim <= 1:
        tails = from_parts(cones[:, 1:])
    else:
        real, imag = np.split(cones[:, 1:], 2, axis=1)
        tails = real + 1j * imag
    return [cones[:, 0], tails.T if constraint.axis == 0 else tails]
