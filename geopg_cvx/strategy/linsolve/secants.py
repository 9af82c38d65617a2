"""What earlier steps have shown of a Hessian, as the limited-memory BFGS update of a rough inverse.

Byrd, Nocedal, Schnabel: Representations of quasi-Newton matrices and their use in limited memory methods.
Math. Program. 63, 1994.
"""

from collections import deque

import numpy as np
from scipy.linalg.blas import dtrsv

from ...engine.protocols import Vector
from ...tuning.linear_algebra import LEAST_SECANT_BEND
from .system import Solve


class Secants:
    """The latest steps on some sorted entries of x, and the changes of the gradient along them."""

    def __init__(self, columns: Vector, count: int) -> None:
        self._columns = columns
        self._pairs = np.empty((2, count, len(columns)))  # a ring
        self._bends, self._added = np.empty(count), 0  # the curvature along each step
        self._waiting: deque[tuple[Vector, Vector]] = deque(maxlen=count)  # an update still reads the ring

    def add(self, step: Vector, change: Vector) -> None:
        self._waiting.append((step, change))

    def on(self, columns: Vector, count: int) -> "Secants":
        """The same for other entries. The gradient of a new one is taken not to have changed."""
        if columns is self._columns:
            return self
        moved = Secants(columns, count)
        if self._added == 0:  # no update has asked for them
            return moved
        pairs, ages = self._settled()
        places = self._columns.searchsorted(columns).clip(max=len(self._columns) - 1)
        kept = pairs.take(ages[-count:], axis=1).take(places, axis=2) * (self._columns[places] == columns)
        for step, change in zip(*kept):
            moved.add(step, change)
        return moved

    def updated(self, rough: Solve, is_free: Vector | None, rescales: bool = False) -> Solve:
        """The inverse on the free entries, which serves until the next call.

        `rough` keeps the others zero. If it `rescales`, its size is fitted to the last step.
        """
        (steps, changes), ages = self._settled()
        free_changes = changes if is_free is None else changes * is_free
        bends = steps @ free_changes.T
        own = bends.diagonal()
        if len(ages := ages[own[ages] > LEAST_SECANT_BEND * self._bends[ages]]) == 0:
            return rough
        last, own, triangle = free_changes[ages[-1]], own[ages], bends.take(ages, 0).take(ages, 1)
        size, shares = own[-1] / (last @ rough(last)) if rescales else 1.0, np.zeros(len(steps))

        def times(b: Vector) -> Vector:
            shares[ages] = first = dtrsv(triangle, (steps @ b)[ages])
            middle = size * rough(b - shares @ free_changes)
            shares[ages] = dtrsv(triangle, own * first - (free_changes @ middle)[ages], trans=1)
            return middle + (shares @ steps if is_free is None else (shares @ steps) * is_free)

        return times

    def _settled(self) -> tuple[Vector, Vector]:
        """The pairs, and their places from the oldest on."""
        count = len(self._bends)
        while self._waiting:
            (step, change), place = self._waiting.popleft(), self._added % count
            self._pairs[0, place], self._pairs[1, place] = step, change
            self._bends[place] = abs(step.dot(change))
            self._added += 1
        return self._pairs[:, : self._added], np.arange(max(self._added - count, 0), self._added) % count
