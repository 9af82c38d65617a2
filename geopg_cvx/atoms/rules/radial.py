"""Functions of the 2-norms of disjoint groups. All groups are handled at once."""

from collections.abc import Hashable, Sequence

import numpy as np

from ...engine.protocols import Vector
from ...model.functions import Growth, Prox, Steps
from ...model.hessian.forms import DiagonalPlusLowRank, GroupedRankOne
from ...model.lifting import Lifting
from ...model.maps import affine
from ...model.maps.affine import Affine
from .separable import Separable

TINY = 1e-150  # stands for a zero norm, so that it can be divided by


def group_norms(z: Vector, labels: Vector, count: int) -> Vector:
    return np.maximum(np.sqrt(np.bincount(labels, z * z, count)), TINY)


def group_means(steps: Vector, labels: Vector) -> Vector:
    """The geometric mean over each entry's group."""
    return np.exp(np.bincount(labels, np.log(steps)) / np.bincount(labels))[labels]


def stack_labels(parts: Sequence[tuple[Vector, int]]) -> Vector:
    starts = np.cumsum([0, *(count for _, count in parts)])
    return np.concatenate([labels + start for (labels, _), start in zip(parts, starts)])


class Radial(Prox):
    """profile(‖x₁‖, ‖x₂‖, ...) + inner(x), with a profile that does not fall.

    The prox keeps each group's direction and takes its length through the profile's prox. When
    `inner` is positively homogeneous (ℓ1, signs), its prox simply goes first (Yu, NIPS 2013).
    """

    def __init__(self, name: str, labels: Vector, profile: Separable, inner: Separable | None = None) -> None:
        self.name, self.labels, self.profile, self.inner = name, labels, profile, inner
        self.size = len(labels)
        self._member = np.zeros(profile.size, np.intp)  # one entry of each group
        self._member[labels] = np.arange(self.size)

    def _exact_norms(self, x: Vector) -> Vector:
        return np.sqrt(np.bincount(self.labels, x * x, self.profile.size))

    def value(self, x: Vector) -> float:
        return self.profile.value(self._exact_norms(x)) + (self.inner.value(x) if self.inner else 0.0)

    def _shrink(self, v: Vector, t: Steps) -> tuple[Vector, Vector, Vector, Steps]:
        u = self.inner.prox(v, t) if self.inner else v
        norms = group_norms(u, self.labels, self.profile.size)
        steps = t[self._member] if np.ndim(t) else t
        return u, norms, self.profile.prox(norms, steps), steps

    def prox(self, v: Vector, t: Steps) -> Vector:
        u, norms, lengths, _ = self._shrink(v, t)
        return u * (lengths / norms)[self.labels] + 0.0

    def jacobian(self, v: Vector, t: Steps, x: Vector) -> DiagonalPlusLowRank:
        u, norms, lengths, steps = self._shrink(v, t)
        across = lengths / norms
        along = self.profile.jacobian(norms, steps, lengths).diagonal
        diagonal = across[self.labels] * (~self.inner.active_set(u) if self.inner else 1.0)
        return DiagonalPlusLowRank(
            diagonal, (GroupedRankOne(u / norms[self.labels], self.labels, along - across),)
        )

    def groups(self) -> Vector:
        return self.labels

    def even_out(self, steps: Vector) -> Vector:
        return group_means(steps, self.labels)

    def limits(self, x: Vector) -> tuple[Vector, Vector]:
        """A group meets its kink about where its largest entry changes sign."""
        lower, upper = self.inner.limits(x) if self.inner else (-np.inf, np.inf)
        largest = np.zeros(self.profile.size)
        np.maximum.at(largest, self.labels, np.abs(x))
        leads = (np.abs(x) == largest[self.labels]) & (self.profile.slopes[-1] > 0)[self.labels]
        return np.where(leads & (x > 0), 0.0, lower), np.where(leads & (x < 0), 0.0, upper)

    def active_set(self, x: Vector) -> Vector:
        if self.profile.is_box and not self.inner:  # the centre of a ball is no kink
            return (self.profile.upper == 0)[self.labels]
        return (self._exact_norms(x) == 0)[self.labels]

    def closure(self, chosen: Vector) -> Vector:
        return (np.bincount(self.labels, chosen, self.profile.size) > 0)[self.labels]

    def restricted(self, index: Vector, x: Vector) -> "Radial":
        groups, labels = np.unique(self.labels[index], return_inverse=True)
        return Radial(
            self.name, labels, self.profile.restricted(groups), self.inner and self.inner.restricted(index)
        )

    def domain(self) -> Prox | None:
        inner = self.inner and self.inner.domain()
        if np.isinf(self.profile.upper).all():
            return inner
        return Radial("ball", self.labels, Separable.box(self.profile.size, 0.0, self.profile.upper), inner)

    def recession(self, direction: Vector) -> float:
        inner = self.inner.recession(direction) if self.inner else 0.0
        return self.profile.recession(self._exact_norms(direction)) + inner

    def lift(self, z: Affine, lifting: Lifting) -> None:
        count, profile = self.profile.size, self.profile
        norms, heads = lifting.new_variables(count), np.arange(count)
        lifting.in_cones(affine.stack([norms, z]), np.concatenate([heads, self.labels]), heads)
        if profile.bend is None and not profile.kinks.at.any():  # the cones keep the norms above zero already
            lifting.add_linear(norms, profile.slopes[-1])
            lifting.between(norms, upper=profile.upper)
        else:
            profile.lift(norms, lifting)
        if self.inner:
            self.inner.lift(z, lifting)

    def conjugate(self) -> tuple[Prox, Vector] | None:
        """Norms and balls are each other's."""
        profile, none = self.profile, np.zeros(self.profile.size)
        if self.inner or profile.bend or profile.kinks.at.any():
            return None
        if np.isinf(profile.upper).all():
            other = Separable.box(profile.size, 0.0, profile.slopes[-1])
        elif profile.is_box and np.isfinite(profile.upper).all():
            other = Separable.kinked("norm", none, profile.upper, lower=0.0)
        else:
            return None
        return Radial(f"conjugate of {self.name}", self.labels, other), np.zeros(self.size)

    def growth(self, x: Vector) -> Growth | None:
        if (of_norms := self.profile.growth(np.zeros(self.profile.size))) is None:
            return None
        if self.inner is not None and self.inner.growth(x) is None:
            return None
        slope = np.where(np.isfinite(self.profile.upper), np.inf, self.profile.slopes[-1])
        distance = np.where(np.isfinite(self.profile.upper), self.profile.upper, of_norms.distance)
        return Growth(np.abs(x) + distance[self.labels], slope[self.labels], self.labels)

    @property
    def stack_key(self) -> Hashable | None:
        return None if self.inner else (Radial, self.profile.stack_key)

    @classmethod
    def stack(cls, parts: Sequence["Radial"]) -> "Radial":
        labels = stack_labels([(part.labels, part.profile.size) for part in parts])
        return cls(parts[0].name, labels, Separable.stack([part.profile for part in parts]))
