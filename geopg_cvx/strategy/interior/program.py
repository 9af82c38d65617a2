"""A Composite as ½vᵀPv + qᵀv + Σ elements(Kv + d), where v is x followed by the lifted variables."""

import math
from dataclasses import replace
from functools import cached_property
from itertools import starmap

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ...model.composite import Composite, inside
from ...model.functions import Function
from ...model.hessian.reduced import ReducedHessian
from ...model.lifting import Intervals, Lifting, NotLiftable
from ...model.maps.affine import Affine
from ...model.maps.backend import Triplets
from ...model.maps.linear import LinearMap
from ...model.smooth import Term
from ...tuning import interior_path as tuning
from ...tuning.machine import CALL_COST
from .barrier import Barrier, Springs
from .cones import SecondOrderBarrier, SemidefiniteBarrier
from .curves import CurveBarrier, EpigraphBarrier
from .elements import Elements
from .hypographs import HypographBarrier
from .intervals import IntervalBarrier
from .kkt import KKT


class Program:
    """Its origin is at `start`, or nearest to zero. It raises NotLiftable if an atom cannot describe itself.

    An earlier answer is a bad origin: the path takes its units from the distances to the kinks.
    """

    def __init__(self, problem: Composite, start: Vector | None = None) -> None:
        start = inside(problem.h, np.zeros(problem.f.size)) if start is None else start
        f, self._start, self._coupled = problem.f, start, problem.coupled
        self._quadratic = replace(f, terms=[term for term in f.terms if term.atom.is_quadratic]).at(start)
        self._terms: list[Term[Function]] = [
            *problem.coupled,
            *(t for t in f.terms if not t.atom.is_quadratic),
        ]
        # The atoms see x and then the terms' arguments, as if all were variables.
        self._tops = np.cumsum([0, f.size, *(term.map.rows for term in self._terms)])
        self._lifting = lifting = Lifting(int(self._tops[-1]))
        for atom, top in zip([problem.h, *(term.atom for term in self._terms)], self._tops):
            atom.lift(Affine.selecting(np.arange(top, top + atom.size)), lifting)
        if not lifting.rows:
            raise NotLiftable("nothing")
        self.size = f.size + lifting.size - int(self._tops[-1])
        self._hessian = ReducedHessian(self._quadratic, np.arange(f.size))

    @cached_property
    def building_cost(self) -> float:
        """Known before any matrix is copied. The data counts, its Gram matrix, and the cones' blocks."""
        maps = [term.map for term in self._terms]
        entries = self._hessian.written_out + sum(
            piece.backend.entries for each in maps for piece in each.pieces
        )
        entries += sum(table.size * table.shape[1] for table in self._lifting.semidefinite)
        if entries > tuning.MAX_ENTRIES or not all(each.is_explicit for each in maps):
            return math.inf
        return self._hessian.assembly_cost + tuning.BUILDING_ENTRY * entries

    @property
    def is_mostly_sparse_rows(self) -> bool:
        """Whether copying them is the greater part of the building."""
        backends = (piece.backend for term in self._terms for piece in term.map.pieces)
        copying = tuning.BUILDING_ENTRY * sum(each.entries for each in backends if not each.is_dense)
        return copying > self.building_cost - copying

    @property
    def factor_cost(self) -> float:
        return self.elements.kkt.solver.cost

    @property
    def has_sparse_factor(self) -> bool:
        """A semidefinite cone is a dense block in any factor."""
        return self.elements.kkt.solver.keeps_sparsity and not self._lifting.semidefinite

    @property
    def step_cost(self) -> float:
        kkt = self.elements.kkt
        passes = tuning.STEP_PRODUCTS * kkt.product_cost + tuning.STEP_ENTRY * (kkt.size + kkt.height)
        return kkt.solver.cost + passes + tuning.STEP_CALLS * CALL_COST

    def note_step(self) -> None:
        self._quadratic.f.ledger.add(self.step_cost, tuning.STEP_PRODUCTS)

    @cached_property
    def _expansion(self) -> tuple[sp.csr_array, Vector]:
        """What the atoms see, as an affine function of v."""
        tops, count = self._tops, self._lifting.size
        own = np.concatenate([np.arange(tops[1]), np.arange(tops[-1], count)])
        entries = [
            (own, np.arange(self.size), np.ones(self.size)),
            *_lowered([t.map for t in self._terms], tops[1]),
        ]
        offsets = [
            self._start,
            *(term.argument(self._start) for term in self._terms),
            np.zeros(count - tops[-1]),
        ]
        return _matrix(entries, (count, self.size)), np.concatenate(offsets)

    @cached_property
    def _lifted_rows(self) -> sp.csr_array:
        lifting = self._lifting
        return _matrix(_lowered([z.map for z in lifting.rows], 0), (lifting.height, lifting.size))

    @cached_property
    def _costs(self) -> Vector:
        count = self._lifting.size
        return sum((z.map.adjoint(weights, count) for z, weights in self._lifting.costs), np.zeros(count))

    @cached_property
    def elements(self) -> Elements:
        lifting, matrix = self._lifting, self._lifted_rows @ self._expansion[0]
        barriers: list[Barrier] = [*map(CurveBarrier, lifting.curves), *starmap(Springs, lifting.squares)]
        if lifting.intervals:
            barriers.append(IntervalBarrier(Intervals(*map(np.concatenate, zip(*lifting.intervals)))))
        hessian, low_rank = self._hessian.assemble().sparse()
        if low_rank is not None:
            matrix = sp.vstack(
                [matrix, _widened(sp.csr_array(low_rank.rows), len(low_rank.rows), self.size)], "csr"
            )
            barriers.append(Springs(np.arange(lifting.height, matrix.shape[0]), low_rank.weights))
        barriers += [EpigraphBarrier(rows, curve) for rows, curve in lifting.epigraphs]
        barriers += [
            *map(SecondOrderBarrier, lifting.second_order),
            *map(SemidefiniteBarrier, lifting.semidefinite),
            *starmap(HypographBarrier, lifting.hypographs),
        ]
        return Elements(
            barriers, KKT(_widened(hessian, self.size, self.size), matrix, [b.rows for b in barriers])
        )

    @cached_property
    def offset(self) -> Vector:
        """d."""
        lifted = self._lifted_rows @ self._expansion[1] + np.concatenate(
            [z.offset for z in self._lifting.rows]
        )
        return np.concatenate([lifted, np.zeros(self.elements.kkt.height - len(lifted))])

    @cached_property
    def linear(self) -> Vector:
        """q."""
        linear = self._costs @ self._expansion[0]
        linear[: len(self._start)] += self._quadratic.gradient
        return linear

    @cached_property
    def constant(self) -> float:
        own = sum(float(z.offset @ weights) for z, weights in self._lifting.costs)
        return (
            self._quadratic.value + self._quadratic.f.constant + float(self._costs @ self._expansion[1]) + own
        )

    def point(self, v: Vector) -> Vector:
        return self._start + v[: len(self._start)]

    def multipliers(self, y: Vector) -> list[Vector]:
        """Those of the coupled terms."""
        seen = y[: self._lifting.height] @ self._lifted_rows + self._costs
        return np.split(seen, self._tops[1:])[1 : len(self._coupled) + 1]


def _lowered(maps: list[LinearMap], top: int) -> list[Triplets]:
    """Their entries, with each map below the last."""
    tops = np.cumsum([top, *(each.rows for each in maps)])
    return [
        (row + own, column, value) for (row, column, value), own in zip(map(LinearMap.triplets, maps), tops)
    ]


def _widened(matrix: sp.csr_array, height: int, width: int) -> sp.csr_array:
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    matrix.resize(height, width)
    return matrix


def _matrix(entries: list[Triplets], shape: tuple[int, int]) -> sp.csr_array:
    row, column, value = map(np.concatenate, zip(*entries))
    return sp.csr_array((value, (row.astype(np.int32), column.astype(np.int32))), shape)
