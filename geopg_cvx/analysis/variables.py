"""Where each Variable lives in the flat vector x."""

import math
from itertools import chain
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .. import compat
from ..compat_reductions import native_choice
from ..engine.protocols import Vector
from ..model.maps.affine import Affine
from ..model.maps.complex import from_parts, in_parts
from .constants import flat
from .refusal import refusal
from .tree import first_of_each_id

DISCRETE = ("boolean", "integer")
NO_INTEGER_SOLVER = (
    "install a mixed-integer solver, since none of those present takes its cones, and name it in fallback=. "
    "SCIP takes quadratic and second-order models, and MOSEK also exponential and power cones"
)


class Slot:
    """A variable's entries, by columns, are `scale * x[columns]`.

    A symmetric or Hermitian variable stores a triangle, scaled so that lengths are kept. A diagonal or sparse
    one stores only the entries that may be nonzero. A complex entry is a pair of real ones.
    """

    def __init__(self, variable: cp.Variable, start: int) -> None:
        attributes, self._is_complex = variable.attributes, variable.is_complex()
        self.variable, self.start = variable, start
        index, used = (
            np.arange(variable.size).reshape(variable.shape, order="F"),
            np.ones(variable.shape, bool),
        )
        turn = used  # the sign of an imaginary part
        if any(attributes[each] for each in ("symmetric", "hermitian", "PSD", "NSD")):
            turn = used if attributes["symmetric"] else np.sign(index.mT - index)
            index = np.minimum(index, index.mT)
        if attributes["diag"]:
            used = np.broadcast_to(np.eye(variable.shape[-1], dtype=bool), variable.shape)
        pattern = compat.sparsity_pattern(variable)
        self._has_pattern = pattern is not None
        if self._has_pattern:
            allowed = np.zeros(variable.shape, bool)
            allowed[pattern] = True
            used = used & allowed
        self.scale = used.astype(float)
        if self._is_complex:
            index = np.stack([2 * index, 2 * index + 1])
            self.scale = np.stack([self.scale * (not attributes["imag"]), self.scale * turn])
        index, self.scale = index.ravel(order="F"), self.scale.ravel(order="F")
        used = self.scale != 0
        self.is_plain = bool(used.all() and (index == np.arange(len(index))).all())
        if not self.is_plain:
            _, index[used], counts = np.unique(index[used], return_inverse=True, return_counts=True)
            self.scale[used] /= np.sqrt(counts[index[used]])
        self.columns = start + index * used
        self.size = max(int((index * used).max(initial=-1)) + 1, 0)
        self.affine = Affine.selecting(self.columns, self.scale)

    def read(self, x: Vector) -> Any:
        """The variable's value, in a new array of the type that a native solve gives."""
        entries = self.scale * x[self.columns] + 0.0
        value = (from_parts(entries) if self._is_complex else entries).reshape(self.variable.shape, order="F")
        if self.variable.attributes["diag"] and value.ndim == 2:
            return sp.diags_array(value.diagonal().copy())
        # CVXPY unpacks a sparse variable by rows, and the layout decides how a sum over it is rounded.
        return np.ascontiguousarray(value) if self._has_pattern else value

    def write(self, x: Vector) -> None:
        """Put the variable's current value into x, if it has a usable one."""
        value = compat.leaf_value(self.variable)
        if value is not None and np.isfinite(entries := flat(value, self.variable.shape)).all():
            entries = in_parts(entries) if self._is_complex else entries.real
            x[self.start : self.start + self.size] = np.bincount(
                self.columns - self.start, self.scale * entries, self.size
            )

    def sign_bounds(self) -> tuple[float, float]:
        attributes = self.variable.attributes
        lower = 0.0 if attributes["nonneg"] or attributes["pos"] else -math.inf
        return lower, 0.0 if attributes["nonpos"] or attributes["neg"] else math.inf


def _is_set(flag: Any) -> bool:
    """A flag is a truth value of any type, or the indices of the entries that it holds for."""
    return bool(np.size(flag) if np.ndim(flag) else flag)


def refuse_integers(problem: Any, slots: list[Slot]) -> None:
    flagged = (slot.variable for slot in slots if any(_is_set(slot.variable.attributes[k]) for k in DISCRETE))
    finite_sets = (each for each in problem.constraints if type(each) is cp.FiniteSet)
    if (culprit := next(chain(flagged, finite_sets), None)) is not None:
        reason = "it is integer, and GeoPG solves convex problems only"
        if solver := native_choice(problem):
            raise refusal(culprit, reason, solver=solver)
        raise refusal(culprit, reason, NO_INTEGER_SOLVER, solver=None)


def lay_out(variables: list[cp.Variable], start: int) -> list[Slot]:
    """One slot for each id."""
    slots: list[Slot] = []
    for variable in first_of_each_id(variables).values():
        slots.append(Slot(variable, slots[-1].start + slots[-1].size if slots else start))
    return slots
