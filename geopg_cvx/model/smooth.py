"""The smooth part: qᵀx + ½Σ dⱼ(xⱼ − cⱼ)² + Σ lossᵢ(Aᵢx + bᵢ) + a constant.

A point carries its *image*, the losses' arguments end to end, so that a move along a known line costs no
product. Every product with a map goes through `SmoothSum._product`, which enters it in the ledger.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Generic, TypeVar

import numpy as np

from ..engine.protocols import Vector
from ..tuning.machine import KEPT_PRODUCT
from .costs import Ledger
from .functions import Function, Loss
from .hessian.forms import Symmetric
from .maps.linear import LinearMap

F = TypeVar("F", bound=Function, covariant=True)
_OF_TERMS = "slices", "term_weights", "term_compliances", "term_offsets2"


@dataclass(frozen=True, eq=False)
class Term(Generic[F]):
    """atom(map @ x + offset)."""

    atom: F
    map: LinearMap
    offset: Vector

    def argument(self, x: Vector) -> Vector:
        return self.map @ x + self.offset

    def column_squares(self, weights: Vector, width: int) -> Vector:
        """Σᵢ weightsᵢ·Aᵢⱼ². It stays on the map, so a solve with a new overall weight does not repeat it."""
        return self.map.workspace.column_squares(weights, width, self.map.column_squares)


@dataclass(frozen=True, eq=False)
class SmoothSum:
    linear: Vector
    ridge: Vector
    centre: Vector
    terms: Sequence[Term[Loss]] = ()
    constant: float = 0.0
    ledger: Ledger = field(default_factory=Ledger)
    least_reach: float = 0.0  # after a move of the origin, a shorter x says nothing of the problem's scale

    @classmethod
    def zero(cls, size: int) -> "SmoothSum":
        return cls(np.zeros(size), np.zeros(size), np.zeros(size))

    @property
    def size(self) -> int:
        return len(self.linear)

    @cached_property
    def is_quadratic(self) -> bool:
        return all(term.atom.is_quadratic for term in self.terms)

    @cached_property
    def is_nonnegative(self) -> bool:
        """Whether it is known never to fall below its constant."""
        return not self.linear.any() and all(term.atom.is_nonnegative for term in self.terms)

    @cached_property
    def slices(self) -> list[slice]:
        """Where each term's argument lies in an image."""
        ends = np.cumsum([0, *(term.map.rows for term in self.terms)]).tolist()
        return [slice(start, end) for start, end in zip(ends, ends[1:])]

    @cached_property
    def product_cost(self) -> float:
        return sum(term.map.cost for term in self.terms)

    @cached_property
    def term_weights(self) -> list[Vector]:
        return [term.atom.row_weights() for term in self.terms]

    @cached_property
    def term_diagonals(self) -> list[Vector]:
        return [
            term.column_squares(weights, self.size) for term, weights in zip(self.terms, self.term_weights)
        ]

    @cached_property
    def term_compliances(self) -> list[Vector]:
        """The inverse weights, and zero for rows without weight."""
        return [1 / np.where(weights > 0, weights, np.inf) for weights in self.term_weights]

    @cached_property
    def term_offsets2(self) -> list[float]:
        return [float((w * term.offset) @ term.offset) for term, w in zip(self.terms, self.term_weights)]

    @cached_property
    def term_roots(self) -> list[Vector]:
        return [np.sqrt(diagonal) for diagonal in self.term_diagonals]

    @cached_property
    def typical_diagonal(self) -> Vector:
        """The Hessian's diagonal when every loss has its typical curvature."""
        return sum(self.term_diagonals, self.ridge)

    def image(self, direction: Vector) -> Vector:
        if not direction.any():
            return np.zeros(self.slices[-1].stop if self.terms else 0)
        return join([self._product(term.map, direction, is_adjoint=False) for term in self.terms])

    def at(self, x: Vector, image: Vector | None = None) -> "SumPoint":
        if image is None:
            return SumPoint(
                self, x, self.image(x) + join([term.offset for term in self.terms]), is_fresh=True
            )
        return SumPoint(self, x, image)

    def pull_back(self, parts: Sequence[Vector]) -> list[Vector]:
        """Aᵢᵀ·partsᵢ for each term."""
        return [self._product(term.map, part, is_adjoint=True) for term, part in zip(self.terms, parts)]

    def _product(self, linear: LinearMap, v: Vector, is_adjoint: bool) -> Vector:
        """The last product with large data is kept: the next solve starts where this one ends."""
        is_kept = linear.cost > KEPT_PRODUCT
        if is_kept and (known := linear.workspace.known_product(v, self.size, is_adjoint)) is not None:
            return known
        self.ledger.add(linear.cost, 1)
        product = linear.adjoint(v, self.size) if is_adjoint else linear @ v
        if is_kept:
            linear.workspace.keep_product(v, self.size, is_adjoint, product)
        return product

    def with_cost(self, linear: Vector, constant: float) -> "SmoothSum":
        """With these added. It shares what is known of the terms, which a new cost does not change.

        Row blocks never need those vectors, and would pay for them with the client's memory.
        """
        moved = replace(self, linear=self.linear + linear, constant=self.constant + constant)
        if not any(term.map.takes_passes for term in self.terms):
            vars(moved).update({name: getattr(self, name) for name in _OF_TERMS})
        return moved

    def without_ridge(self) -> "SmoothSum":
        return replace(self, ridge=np.zeros(self.size))

    def plus(self, terms: Sequence[Term[Loss]]) -> "SmoothSum":
        return replace(self, terms=[*self.terms, *terms])


class SumPoint:
    """A SmoothSum at one x. `value` leaves the constant out, so that it cannot swamp differences."""

    def __init__(self, f: SmoothSum, x: Vector, image: Vector, is_fresh: bool = False) -> None:
        self.f, self.x, self.image = f, x, image
        self.is_fresh = is_fresh  # whether the image was computed from x, rather than carried along
        self.arguments = [image[where] for where in f.slices]

    @property
    def reach(self) -> float:
        """The size of x, to which the longest steps are tied."""
        return max(float(np.abs(self.x).max()), self.f.least_reach)

    @cached_property
    def loss_values(self) -> list[float]:
        pairs = enumerate(zip(self.f.terms, self.arguments))
        return [term.atom.value_with(z, partial(self._slope, number)) for number, (term, z) in pairs]

    def _slope(self, number: int) -> Vector:
        return self.slopes[number]

    @cached_property
    def value_parts(self) -> list[float]:
        f, apart = self.f, self.x - self.f.centre
        return [float(f.linear @ self.x), float((f.ridge * apart) @ apart) / 2, *self.loss_values]

    @cached_property
    def value(self) -> float:
        return sum(self.value_parts)

    @cached_property
    def slopes(self) -> list[Vector]:
        """The gradient of each loss with respect to its own argument."""
        return [term.atom.gradient(z) for term, z in zip(self.f.terms, self.arguments)]

    @cached_property
    def own_gradient(self) -> Vector:
        """The gradient of the linear and ridge parts."""
        return self.f.linear + self.f.ridge * (self.x - self.f.centre)

    @cached_property
    def gradient(self) -> Vector:
        return sum(self.f.pull_back(self.slopes), self.own_gradient)

    @cached_property
    def curvatures(self) -> list[Symmetric] | None:
        """The Hessian of each loss, or None if one of them does not know its own."""
        found = [term.atom.hessian(z) for term, z in zip(self.f.terms, self.arguments)]
        known = [curvature for curvature in found if curvature is not None]
        return known if len(known) == len(found) else None

    def slope_along(self, direction: Vector, image: Vector) -> Callable[[float], float]:
        """s → ⟨∇f(x + s·direction), direction⟩, which needs no product."""
        f = self.f
        own, bend = float(self.own_gradient @ direction), float((f.ridge * direction) @ direction)
        moves = [image[where] for where in f.slices]

        def slope(s: float) -> float:
            moved = (
                term.atom.gradient(z + s * move) for term, z, move in zip(f.terms, self.arguments, moves)
            )
            losses = sum(float(each @ move) for each, move in zip(moved if s else self.slopes, moves))
            return own + s * bend + losses

        return slope

    def hessian_times(self, direction: Vector, image: Vector) -> Vector | None:
        if self.curvatures is None:
            return None
        bent = [curvature @ image[where] for curvature, where in zip(self.curvatures, self.f.slices)]
        return sum(self.f.pull_back(bent), self.f.ridge * direction)


def join(parts: Sequence[Vector]) -> Vector:
    return parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0), *parts])
