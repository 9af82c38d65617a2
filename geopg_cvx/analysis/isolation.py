"""Seeing through the scalings and shifts around one nonlinear atom."""

import numpy as np

from .. import compat
from ..atoms.registry import Isolated, Node, broadcast
from ..model import affine
from ..model.affine import Affine
from .constants import flat
from .expressions import Expressions


def isolate(node: Node, expressions: Expressions) -> Isolated:
    """node = factor·core + rest, entry by entry, with the deepest core that allows it."""
    factor, rest = np.ones(node.size), [Affine.constant(np.zeros(node.size))]
    while True:
        kind, curved = type(node), [each for each in node.args if not expressions.is_linear(each)]
        if len(curved) != 1 or curved[0].size != node.size:
            break
        others = [each for each in node.args if each is not curved[0]]
        if kind is compat.ADD:
            rest += [
                broadcast(expressions.affine(each), each.shape, node.shape).times(factor) for each in others
            ]
        elif kind in (compat.MULTIPLY, compat.DIVIDE):
            constant = flat(expressions.constant(others[0]), node.shape)
            factor = factor * constant if kind is compat.MULTIPLY else factor / constant
        elif kind is compat.NEGATE:
            factor = -factor
        elif not (kind is compat.RESHAPE and node.order == "F"):
            break
        node = curved[0]
    return Isolated(node, factor, affine.add(rest))
