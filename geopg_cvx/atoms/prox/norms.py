"""The 2-norm, group norms and their balls."""

import math

import numpy as np

from ... import compat
from ...engine.protocols import Vector
from ...model.maps.affine import Affine
from ..registry import Node, Reader, Unreadable, bounds, enrol, group_labels, reads
from ..rules.radial import Radial
from ..rules.separable import Separable
from .cones import require_cone
from .p_norms import add_p_norm, require_p_ball

enrol(
    "ℓ2, group norms",
    "prox",
    "cp.norm(x)",
    "cp.sum(cp.norm(X, 2, axis=1))",
    "cp.norm(x[:2]) + 2 * cp.norm(x[2:])",
)
enrol("ℓ2 ball", "set", "cp.norm(x) <= 1", "cp.sum_squares(x - 1) <= 2", "cp.norm(X, 2, axis=0) <= 1")
enrol("level set of any prox atom", "set", "cp.sum(cp.norm(X, 2, axis=1)) <= 1", "cp.sum(cp.exp(x)) <= 4")


def group_norm(labels: Vector, weights: Vector) -> Radial:
    name = "ℓ2" if len(weights) == 1 else "group norm"
    return Radial(name, labels, Separable.kinked("norm", np.zeros(len(weights)), weights, lower=0.0))


def ball(labels: Vector, radii: Vector) -> Radial:
    return Radial("ℓ2 ball", labels, Separable.box(len(radii), 0.0, radii))


@reads(*compat.PNORM)
def read_norm(node: Node, weights: Vector, reader: Reader) -> None:
    if node.p != 2 and node.size > 1:
        raise Unreadable("only the 1-, 2- and ∞-norms can act along an axis", "write one term for each group")
    if node.p < 1:
        reader.add_lowered(node, weights)
        return
    argument = reader.affine(node.args[0])
    if node.p != 2 and weights.any():
        add_p_norm(float(node.p), float(weights[0]), argument, reader)
    elif weights.any():
        reader.add(group_norm(group_labels(node), weights), argument)


@bounds(*compat.PNORM)
def bound_norm(node: Node, limit: Affine, reader: Reader) -> bool:
    if node.p != 2:
        is_ball = node.p > 1 and node.size == 1 and limit.is_constant and 0 < limit.offset[0] < math.inf
        if is_ball:
            require_p_ball(float(node.p), float(limit.offset[0]), reader.affine(node.args[0]), reader)
        return bool(is_ball)
    argument, labels = reader.affine(node.args[0]), group_labels(node)
    if limit.is_constant:
        reader.require(ball(labels, limit.offset), argument, lambda y: np.sqrt(np.bincount(labels, y * y)))
    else:
        require_cone(limit, argument, labels, reader, lambda y: -y[: node.size])
    return True
