"""Second-order cones, any number at once."""

import math
from collections.abc import Hashable, Sequence

import cvxpy as cp
import numpy as np

from ...engine.protocols import Vector
from ...model.functions import DUST, Prox, Steps
from ...model.hessian.forms import DiagonalPlusLowRank, GroupedRankOne
from ...model.lifting import Lifting
from ...model.maps import affine
from ...model.maps.affine import Affine
from ..constraint_rules import ConstraintRule, constrains
from ..registry import DualRule, Reader, enrol
from ..rules.radial import TINY, group_means, group_norms, stack_labels

enrol("second-order cone", "set", "cp.SOC(x[0], x[1:])", "cp.norm(x[1:]) <= x[0]")


class SecondOrderCones(Prox):
    """In each group, the 2-norm of the other entries is at most the entry named in `heads`."""

    name = "second-order cone"

    def __init__(self, labels: Vector, heads: Vector) -> None:
        self.labels, self.heads, self.size = labels, heads, len(labels)

    def _split(self, v: Vector) -> tuple[Vector, Vector, Vector]:
        """The heads, the norms of the tails, and the share of each tail that the projection keeps."""
        tails = v.copy()
        tails[self.heads] = 0
        heights, norms = v[self.heads], group_norms(tails, self.labels, len(self.heads))
        shares = np.clip((1 + heights / norms) / 2, 0, 1)
        return heights, norms, np.where(norms > TINY, shares, heights > 0)  # the tip stays exactly zero

    def value(self, x: Vector) -> float:
        return 0.0

    def prox(self, v: Vector, t: Steps) -> Vector:
        heights, norms, shares = self._split(v)
        x = v * shares[self.labels] + 0.0
        x[self.heads] = np.where(shares == 1, heights, shares * norms)
        return x

    def jacobian(self, v: Vector, t: Steps, x: Vector) -> DiagonalPlusLowRank:
        _, norms, shares = self._split(v)
        on_edge = (shares > 0) & (shares < 1)
        along = v * (on_edge / (norms * math.sqrt(2)))[self.labels]
        outward = along.copy()
        along[self.heads], outward[self.heads] = on_edge / math.sqrt(2), on_edge / -math.sqrt(2)
        layers = (
            GroupedRankOne(along, self.labels, (1 - shares) * on_edge),
            GroupedRankOne(outward, self.labels, -shares * on_edge),
        )
        return DiagonalPlusLowRank(shares[self.labels], layers)

    def groups(self) -> Vector:
        return self.labels

    def even_out(self, steps: Vector) -> Vector:
        return group_means(steps, self.labels)

    def domain(self) -> Prox:
        return self

    def recession(self, direction: Vector) -> float:
        heights, norms, _ = self._split(direction)
        return 0.0 if (norms * (1 - DUST) <= heights + 1e-100).all() else math.inf

    def lift(self, z: Affine, lifting: Lifting) -> None:
        lifting.in_cones(z, self.labels, self.heads)

    @property
    def stack_key(self) -> Hashable:
        return SecondOrderCones

    @classmethod
    def stack(cls, parts: Sequence["SecondOrderCones"]) -> "SecondOrderCones":
        labels = stack_labels([(part.labels, len(part.heads)) for part in parts])
        return cls(labels, stack_labels([(part.heads, part.size) for part in parts]))


def require_cone(heads: Affine, tails: Affine, labels: Vector, reader: Reader, dual: DualRule) -> None:
    """‖tails in group g‖ ≤ heads[g]. The multipliers come heads first."""
    first = np.arange(heads.size)
    reader.require(
        SecondOrderCones(np.concatenate([first, labels]), first), affine.stack([heads, tails]), dual
    )


def require_rotated_cone(
    tails: Affine, labels: Vector, limit: Affine, denominator: Affine, reader: Reader
) -> None:
    """‖tails in group g‖² ≤ limit[g]·denominator, which is ‖(2·tails, limit − denominator)‖ ≤ their sum."""
    count = limit.size
    below = denominator.take(np.zeros(count, np.intp))
    tails = affine.stack([limit.minus(below), tails.times(2.0)])
    labels = np.concatenate([np.arange(count), labels])
    require_cone(
        affine.add([limit, below]), tails, labels, reader, lambda y: -y[:count] - y[count : 2 * count]
    )


@constrains(cp.SOC)
class SecondOrderRule(ConstraintRule):
    def read(self, reader: Reader) -> None:
        heads, tails = map(reader.affine, self.expressions)
        cones, width = np.arange(heads.size), tails.size // heads.size
        labels = np.repeat(cones, width) if self.constraint.axis == 0 else np.tile(cones, width)
        cone_by_cone = np.argsort(np.concatenate([cones, labels]), kind="stable")
        require_cone(heads, tails, labels, reader, lambda y: -y[cone_by_cone])
