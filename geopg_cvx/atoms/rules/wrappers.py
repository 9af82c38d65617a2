"""An atom after a scale and a shift, and on the entries that a structured matrix stores."""

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ...model.blocks import steps_on
from ...model.compound import CompoundPoint, Wrapper
from ...model.functions import Growth, Prox, ProxPoint, Steps
from ...model.hessian.forms import Implicit, Jacobian
from ...model.lifting import Lifting
from ...model.maps.affine import Affine
from .separable import nearer_origin


class Moved(Wrapper):
    """x → atom(scale·x + shift). The scale must be as even as the atom needs its steps to be."""

    def __init__(self, atom: Prox, scale: Vector, shift: Vector) -> None:
        self.atom, self.scale, self.shift = atom, scale, shift
        self.name, self.size = atom.name, atom.size

    def _inner(self, x: Vector) -> Vector:
        return self.scale * x + self.shift

    def value(self, x: Vector) -> float:
        return self.atom.value(self._inner(x))

    def evaluate(self, v: Vector, t: Steps, near: ProxPoint | None = None) -> CompoundPoint:
        inner = self.atom.evaluate(self._inner(v), t * self.scale**2, near)
        return CompoundPoint(self, v, t, (inner.x - self.shift) / self.scale + 0.0, [inner])

    def jacobian_at(self, point: CompoundPoint) -> Jacobian | None:
        jacobian = point.inner[0].jacobian()
        return jacobian and jacobian.scaled(np.sign(self.scale))

    def groups(self) -> Vector:
        return self.atom.groups()

    def even_out(self, steps: Vector) -> Vector:
        return self.atom.even_out(steps * self.scale**2) / self.scale**2

    def limits(self, x: Vector) -> tuple[Vector, Vector] | None:
        return self._outer_limits(self.atom.limits(self._inner(x)))

    def limits_at(self, point: CompoundPoint) -> tuple[Vector, Vector] | None:
        return self._outer_limits(point.inner[0].limits())

    def inner_forces_at(self, point: CompoundPoint) -> Vector:
        return np.abs(self.scale) * point.inner[0].inner_forces()

    def _outer_limits(self, limits: tuple[Vector, Vector] | None) -> tuple[Vector, Vector] | None:
        if limits is None:
            return None
        ends = [(limit - self.shift) / self.scale for limit in limits]
        return np.minimum(*ends), np.maximum(*ends)

    def active_set(self, x: Vector) -> Vector:
        return self.atom.active_set(self._inner(x))

    def closure(self, chosen: Vector) -> Vector:
        return self.atom.closure(chosen)

    def restricted(self, index: Vector, x: Vector) -> Prox:
        return Moved(self.atom.restricted(index, self._inner(x)), self.scale[index], self.shift[index])

    def domain(self) -> Prox | None:
        domain = self.atom.domain()
        return domain and Moved(domain, self.scale, self.shift)

    def recession(self, direction: Vector) -> float:
        return self.atom.recession(self.scale * direction)

    def recentred(self, x: Vector) -> tuple[Vector, Prox]:
        origin = nearer_origin(x, -self.shift / self.scale)
        return origin, Moved(self.atom, self.scale, np.where(origin == 0, self.shift, 0.0))

    def lift(self, z: Affine, lifting: Lifting) -> None:
        self.atom.lift(z.times(self.scale).shifted(self.shift), lifting)

    def growth(self, x: Vector) -> Growth | None:
        inner, size = self.atom.growth(self._inner(x)), np.abs(self.scale)
        return inner and Growth(inner.distance / size, inner.slope * size, inner.labels)


class OnSubspace(Wrapper):
    """An atom of a matrix, as a function of the entries that make it up, such as a symmetric one's triangle.

    The matrix is `unit * x[index]`, an isometry. The atom's prox must keep matrices in that subspace.
    """

    def __init__(self, atom: Prox, index: Vector, unit: Vector) -> None:
        self.atom, self.index, self.name, self._unit = atom, index, atom.name, unit
        self.size = int(index.max()) + 1
        self._adjoint = sp.csr_array((unit, (index, np.arange(len(index)))))

    def _matrix(self, x: Vector) -> Vector:
        return self._unit * x[..., self.index]

    def _stored(self, z: Vector) -> Vector:
        return (self._adjoint @ z.T).T

    def value(self, x: Vector) -> float:
        return self.atom.value(self._matrix(x))

    def evaluate(self, v: Vector, t: Steps, near: ProxPoint | None = None) -> CompoundPoint:
        inner = self.atom.evaluate(self._matrix(v), steps_on(t, self.index), near)
        return CompoundPoint(self, v, t, self._stored(inner.x), [inner])

    def jacobian_at(self, point: CompoundPoint) -> Jacobian | None:
        whole = point.inner[0].jacobian()
        assert isinstance(whole, Implicit)
        return Implicit(lambda d: self._stored(whole.apply(self._matrix(d))), self.size, whole.cost)

    def domain(self) -> Prox | None:
        domain = self.atom.domain()
        return domain and OnSubspace(domain, self.index, self._unit)

    def recession(self, direction: Vector) -> float:
        return self.atom.recession(self._matrix(direction))

    def lift(self, z: Affine, lifting: Lifting) -> None:
        self.atom.lift(z.take(self.index).times(self._unit), lifting)
