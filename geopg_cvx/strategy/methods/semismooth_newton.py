"""A semismooth Newton step for a quadratic + h, on the active manifold that the last prox landed on.

It solves (H + ∇²h)·d = −r along the manifold, where r is the prox step's subgradient of the whole. Entries on
a kink or a bound do not move, and none passes the next one. The step is a proposal, kept only if F falls.

Xiao, Li, Wen, Zhang: A regularized semi-smooth Newton method with projection steps for composite convex
programs. arXiv:1603.07870.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...engine.protocols import Point, Vector
from ...engine.step import Step
from ...model.hessian.assembled import Mergeable
from ...model.hessian.forms import DiagonalPlusLowRank, GroupedRankOne, Merging, Tangent
from ...tuning.proximal_newton import DAMPING, FIRST_TRIAL, RESOLVED, SETTLED_BLOCK
from ..linsolve import cheapest, factorise
from ..linsolve.conjugate_gradients import conjugate_gradients
from ..linsolve.range_space import ConstrainedInverse
from ..linsolve.system import NewtonSystem, Shape, Solve
from ..prepare.scaling import ScaledProx
from .active_set import BoundedStep
from .flat_pieces import OrderedStep, Pieces
from .quadratic import QuadraticModel


class NewtonStep(NamedTuple):
    """In scaled variables."""

    free: Vector
    damping: Vector  # of the free entries
    factorisations: int = 0
    inverse: ConstrainedInverse | None = None
    direction: Vector | None = None
    merging: Merging | None = None  # of the free entries, if they moved in flat pieces

    def keeps_pieces(self, x: Vector) -> bool:
        """Whether x, unscaled, is flat on each piece. If not, the step has not seen all of its moves."""
        merging, own = self.merging, x[self.free]
        return merging is None or bool((merging.pick(own)[merging.labels] == own).all())

    def decrement(self, residual: Vector) -> float | None:
        """What a Newton step on this factor would gain on another residual. None without a factor."""
        if len(self.free) == 0:
            return float(residual @ residual)
        if self.inverse is None:
            return None
        inside, outside = residual[self.free], np.delete(residual, self.free)
        move = self.inverse @ inside
        fall, damped = float(inside @ move), float((self.damping * move) @ move)
        # In a near-null space the damping is most of the curvature, and hides most of the gain.
        undamped = max(fall - damped, RESOLVED * min(damped, DAMPING * float(move @ move)))
        return (fall * fall / undamped if undamped > 0 else 0.0) / 2 + float(outside @ outside) / 2


class ActiveManifold:
    """That of a prox step. Finding it, and the cost of a Newton step on it, factorises nothing."""

    def __init__(self, hessian: Mergeable, h: ScaledProx, step: Step, is_whole: bool = True) -> None:
        """Unless `is_whole`, it leaves out the independent blocks that have converged."""
        self._hessian, self._h, self._step = hessian, h, step
        self._jacobian = jacobian = h.jacobian(step.trial.v, step.t, step.point.x)
        self.free = np.arange(hessian.size) if jacobian is None else jacobian.free()
        if jacobian and not is_whole and hessian.copies and jacobian.is_diagonal():
            self.free = self._unsettled(self.free)
        self.merging = jacobian.merging(self.free) if jacobian and len(self.free) else None
        self.order = self.merging.size if self.merging else len(self.free)  # of the Newton system

    def _unsettled(self, free: Vector) -> Vector:
        if len(free) == 0 or (labels := self._hessian.block(free).independent_blocks()) is None:
            return free
        x, residual = self._step.point.x[free], (self._step.point.gradient + self._step.subgradient)[free]
        return free[(np.bincount(labels, residual**2 - (SETTLED_BLOCK * x) ** 2) > 0)[labels]]

    @property
    def cost(self) -> float:
        """Of factorising once, and of merging tied entries. The assembly of the Hessian is left out."""
        if self._jacobian is None:
            return math.inf
        merging = self._hessian.merging_cost(self.order) if self.merging else 0.0
        rank = self._jacobian.rank(self.free) if self._hessian.copies else 0
        return (
            self._jacobian.tangent_cost() or merging + cheapest(Shape.of(self._hessian, self.order, rank))[0]
        )

    def newton_step(self, damping: Vector) -> NewtonStep:
        point, free, t = self._step.point, self.free, self._step.t
        nothing = NewtonStep(free, damping[free])
        if len(free) == 0 or self._jacobian is None:
            return nothing
        residual, tangent = (point.gradient + self._step.subgradient)[free], self._jacobian.tangent(free, t)
        if self.merging is not None:
            return self._on_pieces(nothing, self.merging, tangent, residual)
        if tangent.basis is not None:
            system = NewtonSystem.on(self._hessian, free, nothing.damping)
            return _in_basis(nothing, system, tangent.basis, tangent.diagonal, residual)
        system = NewtonSystem.on(self._hessian, free, tangent.diagonal + nothing.damping, tangent.layers)
        if (solve := factorise(system)) is None:
            return nothing._replace(factorisations=1)
        inverse = ConstrainedInverse(solve, len(free))
        for normal in tangent.normals:
            inverse.constrain(normal)
        move, factorisations = -(inverse @ residual), 1
        if self.room is not None:
            bounded = BoundedStep(system, tangent.normals, residual, *(side[free] for side in self.room))
            if system.shape.copies and tangent.layers and not tangent.normals:  # they then share one factor
                move = bounded.by_groups(move, self._closure, -point.x[free])
            else:
                move = bounded.towards(move, inverse)
            factorisations += bounded.factorisations
        direction = np.zeros(len(point.x))
        direction[free] = move
        is_finite = math.isfinite(move.dot(move))
        return NewtonStep(free, nothing.damping, factorisations, inverse, direction if is_finite else None)

    def _closure(self, chosen: Vector) -> Vector:
        """Of some of the free entries."""
        return self._h.h.closure(np.bincount(self.free, chosen, self._hessian.size) > 0)[self.free]

    @property
    def product_cost(self) -> float:
        """Of one with the Jacobian."""
        return math.inf if self._jacobian is None else self._jacobian.product_cost()

    @cached_property
    def is_curved(self) -> bool:
        return self._jacobian is None or not self._jacobian.is_projection()

    def changes_since(self, earlier: "ActiveManifold") -> float:
        """The dimensions that it has gained or lost."""
        assert self._jacobian is not None and earlier._jacobian is not None
        moved = int((np.bincount(np.concatenate([self.free, earlier.free])) == 1).sum())
        return moved + abs(self._jacobian.nullity - earlier._jacobian.nullity)

    @cached_property
    def room(self) -> tuple[Vector, Vector] | None:
        """How far each entry may move before it meets a kink. None if there is no limit."""
        limits, x = self._h.limits(self._step.trial.v, self._step.t), self._step.point.x
        if limits is None or (np.isinf(limits[0]).all() and np.isinf(limits[1]).all()):
            return None
        return np.minimum(limits[0] - x, 0), np.maximum(limits[1] - x, 0)

    @property
    def is_everything(self) -> bool:
        """Whether the Newton system is the Hessian alone."""
        is_plain = self._jacobian is not None and self._jacobian.is_diagonal() and not self.is_curved
        return is_plain and self.order == self._hessian.size

    def truncated_steps(
        self, model: QuadraticModel, goes_on: Callable[[float], bool], inverse: Solve | None
    ) -> Iterator[Point]:
        """Points to try in turn. The last is where conjugate gradients are when `goes_on` stops them.

        They also stop once the step is further beyond its limits than from its goal. A curved manifold shows
        no limits, and a flat valley can lead them far off it. So while their residual is no lower than at
        the start, they offer their point whenever their work has doubled.
        """
        assert self._jacobian is not None
        point, room, found, due = self._step.point, self.room, None, FIRST_TRIAL
        b = -(point.gradient + self._step.subgradient)

        def reached() -> Point:
            assert found is not None
            return model.at(point.x + inside, point.image + (model.image(inside) if beyond else found.image))

        iterates = conjugate_gradients(model.image, self._jacobian, self._step.t, b, inverse)
        for count, found in enumerate(iterates, 1):
            inside = found.direction if room is None else np.clip(found.direction, *room)
            beyond = 0.0 if room is None else float(np.linalg.norm(inside - found.direction))
            if not goes_on(found.residual) or beyond > found.residual:
                break
            if count >= due and self.is_curved and found.residual**2 >= b @ b:
                due = 2 * count
                yield reached()
        if found is not None and math.isfinite(found.residual):
            yield reached()

    def _on_pieces(
        self, nothing: NewtonStep, merging: Merging, tangent: Tangent, residual: Vector
    ) -> NewtonStep:
        free, prox = self.free, self._h.unscaled(self._step.trial.v, self._step.t)
        assert isinstance(self._jacobian, DiagonalPlusLowRank) and self._jacobian.ties
        system = NewtonSystem.on(
            self._hessian.merged(free, merging),
            np.arange(merging.size),
            merging.diagonal(tangent.diagonal + nothing.damping),
            [GroupedRankOne(merging.gather(u), merging.pick(labels), w) for u, labels, w in tangent.layers],
        )
        if (solve := factorise(system)) is None:
            return nothing._replace(factorisations=1)
        normals, residual = [merging.gather(normal) for normal in tangent.normals], merging.gather(residual)
        on_pieces = ConstrainedInverse(solve, merging.size)
        inverse = ConstrainedInverse(lambda b: merging.spread(solve(merging.gather(b))), len(free))
        for own, merged in zip(tangent.normals, normals):
            inverse.constrain(own)
            on_pieces.constrain(merged)
        limits = prox.limits()
        assert limits is not None
        pieces = Pieces.of(self._jacobian.ties, free, merging, prox.x, self._h.unit, limits)
        ordered = OrderedStep(system, normals, residual, pieces)
        direction = np.zeros(len(prox.x))
        direction[free] = merging.spread(ordered.towards(-(on_pieces @ residual), on_pieces))
        found = direction if math.isfinite(direction.dot(direction)) else None
        return NewtonStep(free, nothing.damping, 1 + ordered.factorisations, inverse, found, merging)


def _in_basis(
    nothing: NewtonStep, system: NewtonSystem, basis: Vector, diagonal: Vector, residual: Vector
) -> NewtonStep:
    if len(diagonal) == 0:
        return nothing._replace(free=nothing.free[:0])
    if (solve := factorise(system.in_basis(basis, diagonal))) is None:
        return nothing._replace(factorisations=1)
    inverse = ConstrainedInverse(lambda b: basis @ solve(b @ basis), len(residual))
    return nothing._replace(factorisations=1, inverse=inverse, direction=-(inverse @ residual))
