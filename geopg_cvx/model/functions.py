"""The two kinds of atom. The solver sees atoms only through these classes.

Each has two required methods. The rest have safe defaults, and buy speed or certificates.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np

from ..engine.protocols import EPS, Vector
from .hessian.forms import DiagonalPlusLowRank, Jacobian, Symmetric
from .lifting import Lifting, NotLiftable
from .maps.affine import Affine

Steps = Any  # one step size, or one for each entry where `even_out` allows it
Multipliers = Mapping[Hashable, float]  # by a key that a constraint keeps in all atoms made from it
DUST = 64 * EPS  # the share of its terms below which a sum along a ray counts as zero
BACKWARD_ERROR = 1e-12  # a certificate holds exactly for constraints whose coefficients are this near


class Growth(NamedTuple):
    """The promise that a function at any x' is at least Σ slopeⱼ·pos(|x'ⱼ − xⱼ| − distanceⱼ).

    A slope is infinite where a bound stops the entry, and zero where nothing holds it. With `labels`, the
    terms that share one count by their 2-norm.
    """

    distance: Vector
    slope: Vector
    labels: Vector | None = None


class Fragment(NamedTuple):
    """A part of a function: atom(x[entries]), or with a row, atom(⟨row, x[entries]⟩)."""

    atom: "Prox"
    entries: Vector
    row: Vector | None = None
    key: Hashable = None  # of the constraint that the row was, among the function's multipliers


class Function(ABC):
    """A closed convex function of a flat vector."""

    name: str
    size: int

    @abstractmethod
    def value(self, x: Vector, /) -> float: ...

    def recession(self, direction: Vector) -> float:
        """The slope far out along a direction. +∞ is always safe: it never proves a problem unbounded."""
        return math.inf if direction.any() else 0.0

    @property
    def may_not_attain(self) -> bool:
        """Whether the function falls for ever along some direction, ever more slowly, as exp does."""
        return False

    def lift(self, z: Affine, lifting: Lifting) -> None:
        """Describe self(z) for the interior path."""
        raise NotLiftable(self.name)

    @property
    def stack_key(self) -> Hashable | None:
        """Functions with one key, if it is not None, can be joined by `stack`."""
        return None

    @classmethod
    def stack(cls, parts: Sequence[Self]) -> Self:
        """The sum of the parts, as one function of their concatenated arguments."""
        raise NotImplementedError


class Loss(Function):
    """A function with a gradient everywhere."""

    is_quadratic = False
    is_nonnegative = False
    is_stiff = False  # a penalty that stands for a constraint, and makes the Hessian ill-conditioned

    @abstractmethod
    def gradient(self, z: Vector) -> Vector: ...

    def value_with(self, z: Vector, gradient: Callable[[], Vector]) -> float:
        """The value, for a caller who has the gradient at z or will need it."""
        return self.value(z)

    def hessian(self, z: Vector) -> Symmetric | None:
        return None

    def curvature_range(self) -> tuple[Any, Any]:
        """Diagonal bounds on the Hessian everywhere: numbers, or one for each entry."""
        return 0.0, math.inf

    def row_weights(self) -> Vector:
        """The typical curvature of each entry, which sets the scale of the variables."""
        highest = np.broadcast_to(self.curvature_range()[1], self.size)
        return np.where(np.isfinite(highest), highest, 1.0)

    def cancellation(self, z: Vector) -> float:
        """The size of the terms that cancel inside `value`. Its rounding error is eps times this."""
        return 0.0

    def take(self, index: Any) -> "Loss | None":
        """The terms of these entries alone, if the loss is a sum over entries."""
        return None

    def as_prox(self) -> "Prox | None":
        """The same function with a prox, which lets it stand inside a constraint."""
        return None

    def lift(self, z: Affine, lifting: Lifting) -> None:
        if (prox := self.as_prox()) is None:
            raise NotLiftable(self.name)
        prox.lift(z, lifting)


class ProxPoint:
    """x = prox(v, t), with all else that this evaluation has found. Later ones do not change it."""

    # For each scalar constraint inside the atom, such as a budget. A missing one is zero.
    multipliers: Multipliers = MappingProxyType({})
    # For each atom inside that has decomposed a matrix, so that an evaluation at the same one need not.
    decompositions: Mapping[Hashable, Any] = MappingProxyType({})
    # A long step may leave a multiplier too few digits to meet its constraint. This is what the miss is
    # worth at that multiplier, so (v − x)/t is a subgradient only to within this much of the atom's value.
    search_error = 0.0

    def __init__(self, atom: "Prox", v: Vector, t: Steps, x: Vector) -> None:
        self.atom, self.v, self.t, self.x = atom, v, t, x

    def value(self) -> float:
        return self.atom.value(self.x)

    def jacobian(self) -> Jacobian | None:
        return self.atom.jacobian(self.v, self.t, self.x)

    def limits(self) -> tuple[Vector, Vector] | None:
        return self.atom.limits(self.x)

    def inner_forces(self) -> Vector | float:
        """The size of those that may cancel inside the prox, so that its subgradient does not show them."""
        return 0.0


class Prox(Function):
    """A function or a set with a cheap prox. `value` is asked only inside the domain: a set returns 0.

    It keeps nothing between calls. A loop should call `evaluate`, and ask the point for the rest.
    """

    is_separable = False  # a sum over single entries, which need not share their units
    is_piecewise_linear = False  # and each of those has only kinks and bounds

    @abstractmethod
    def prox(self, v: Vector, t: Steps) -> Vector:
        """The minimiser of self(x) + Σ (xᵢ − vᵢ)²/(2tᵢ), as a new array."""

    def evaluate(self, v: Vector, t: Steps, near: ProxPoint | None = None) -> ProxPoint:
        """The prox with its multipliers. An atom that searches or decomposes may start from `near`.

        That is an earlier result of this atom, or of one made from it by `restricted` or `recentred`.
        """
        return ProxPoint(self, v, t, self.prox(v, t))

    def jacobian(self, v: Vector, t: Steps, x: Vector) -> Jacobian | None:
        """T^-½·J·T^½, which is symmetric, for a generalised Jacobian J of the prox at v; x = prox(v, t)."""
        return None

    def even_out(self, steps: Vector) -> Vector:
        """Nearby steps that `prox` accepts. By default all entries must share one."""
        return np.full(self.size, np.exp(np.log(steps).mean()))

    def groups(self) -> Vector:
        """A label for each entry, such that the function is a sum over the groups. Each has its own units."""
        return np.arange(self.size) if self.is_separable else np.zeros(self.size, np.intp)

    def limits(self, x: Vector) -> tuple[Vector, Vector] | None:
        """The box around x in which no entry meets a new kink or bound."""
        return None

    def corners(self, t: Vector) -> Vector | None:
        """If the prox is piecewise linear in each entry: where it starts and stops resting, in rising rows.

        It rests on a bound outside the rows, and on a kink between rows 1 and 2, 3 and 4, and so on.
        """
        return None

    def active_set(self, x: Vector) -> Vector:
        """Marks the entries that sit on a kink or a bound. A working set may leave them out."""
        return np.zeros(self.size, bool)

    def has_same_subgradients(self, x: Vector, other: Vector) -> bool:
        """Whether two answers of the prox are known to lie on one affine piece of the function."""
        return False

    def closure(self, chosen: Vector) -> Vector:
        """The smallest mask around `chosen` that `restricted` accepts."""
        return np.full(self.size, chosen.any())

    def restricted(self, index: Vector, x: Vector) -> "Prox":
        """The function of the entries in `index` (sorted, and closed), the others held at x."""
        return self

    def domain(self) -> "Prox | None":
        """The closure of the domain as a set, or None if it is everything."""
        return None

    def recentred(self, x: Vector) -> tuple[Vector, "Prox"]:
        """An origin as near x as the function can follow without losing digits, and y → self(origin + y)."""
        return np.zeros(self.size), self

    def ignores(self) -> Vector:
        """Marks entries on which the function does not depend."""
        return np.zeros(self.size, bool)

    def vacated(self, chosen: Vector) -> tuple["Prox | None", list[Fragment]]:
        """The function as a sum: what ignores the marked entries, if anything does, and the rest."""
        if self.ignores()[chosen].all():
            return self, []
        return None, [Fragment(self, np.arange(self.size))]

    def cancellation(self, x: Vector) -> float:
        """The most by which the terms of a linear row that it holds exceed that row's size.

        Its size is its value, or if that is smaller, its least coefficient up to 1.
        """
        return 0.0

    def growth(self, x: Vector) -> Growth | None:
        """How fast the function rises away from x, if it is known never to be negative."""
        return None

    def conjugate(self) -> "tuple[Prox, Vector] | None":
        """The conjugate function, as an atom plus a linear term."""
        return None

    def has_smooth_conjugate(self) -> Vector:
        """Marks the entries on which the function curves everywhere, and grows faster than any slope."""
        return np.zeros(self.size, bool)

    @property
    def cost(self) -> float:
        """The operations in one prox."""
        return 30.0 * self.size


class Zero(Prox):
    """h = 0, with which GeoPG is geometric descent."""

    name = "zero"
    is_separable = is_piecewise_linear = True

    def __init__(self, size: int) -> None:
        self.size = size

    def value(self, x: Vector) -> float:
        return 0.0

    def prox(self, v: Vector, t: Steps) -> Vector:
        return v.copy()

    def jacobian(self, v: Vector, t: Steps, x: Vector) -> DiagonalPlusLowRank:
        return DiagonalPlusLowRank(np.ones(self.size))

    def even_out(self, steps: Vector) -> Vector:
        return steps

    def recession(self, direction: Vector) -> float:
        return 0.0

    def corners(self, t: Vector) -> Vector:
        return np.outer([-math.inf, math.inf], np.ones(self.size))

    def recentred(self, x: Vector) -> tuple[Vector, Prox]:
        return x, self

    def ignores(self) -> Vector:
        return np.ones(self.size, bool)

    def has_same_subgradients(self, x: Vector, other: Vector) -> bool:
        return True

    def closure(self, chosen: Vector) -> Vector:
        return chosen

    def restricted(self, index: Vector, x: Vector) -> Prox:
        return Zero(len(index))

    def growth(self, x: Vector) -> Growth:
        return Growth(np.zeros(self.size), np.zeros(self.size))

    def lift(self, z: Affine, lifting: Lifting) -> None:
        """There is nothing to describe."""


class Squares(Loss):
    """½Σ weightsᵢ·zᵢ²."""

    name = "squares"
    is_quadratic = is_nonnegative = True

    def __init__(self, weights: Vector) -> None:
        self.weights, self.size = weights, len(weights)

    def value(self, z: Vector) -> float:
        return float(self.gradient(z) @ z) / 2

    def gradient(self, z: Vector) -> Vector:
        return self.weights * z

    def hessian(self, z: Vector) -> DiagonalPlusLowRank:
        return DiagonalPlusLowRank(self.weights)

    def curvature_range(self) -> tuple[Any, Any]:
        return self.weights, self.weights

    def take(self, index: Any) -> "Squares":
        return Squares(self.weights[index])
