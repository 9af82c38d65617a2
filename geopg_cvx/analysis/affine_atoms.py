"""What each of CVXPY's affine atoms does to affine arguments. Entries are numbered by columns throughout."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np

from .. import compat
from ..atoms.registry import Node, Unreadable, broadcast, changes_nothing, group_labels
from ..engine.protocols import Vector
from ..model import costs
from ..model.maps import affine
from ..model.maps import matrices as mx
from ..model.maps.affine import Affine
from ..model.maps.backend import Matrix
from ..model.maps.choice import backend_of
from ..model.maps.kronecker import Kronecker
from ..model.maps.operators import Operator
from ..tuning.machine import KEPT_SHAPES, MAX_FORMED_CUMSUM, MAX_PROBED
from .constants import dense, flat, uniform_or_whole
from .linear_map import MapProduct

# A rule gets an Affine for each varying argument, and the value of each constant one.
Rule = Callable[[Node, list[Any]], Affine]


def apply(node: Node, arguments: list[Any]) -> Affine:
    if changes_nothing(node):
        return arguments[0]
    return RULES.get(type(node), _by_probing)(node, arguments)


def _varies(argument: Any) -> bool:
    return isinstance(argument, Affine)


def _as_affine(argument: Any, shape: tuple[int, ...]) -> Affine:
    return argument if _varies(argument) else Affine.constant(flat(argument, shape))


def _add(node: Node, arguments: list[Any]) -> Affine:
    parts = [
        broadcast(_as_affine(a, child.shape), child.shape, node.shape)
        for a, child in zip(arguments, node.args)
    ]
    return affine.add(parts)


def _multiply(node: Node, arguments: list[Any]) -> Affine:
    varying = int(_varies(arguments[1]))
    factor = uniform_or_whole(arguments[1 - varying])
    factor = flat(factor, node.shape) if np.ndim(factor) else factor
    if type(node) is compat.DIVIDE:
        factor = 1 / factor
    return broadcast(arguments[varying], node.args[varying].shape, node.shape).times(factor)


def _matmul(node: Node, arguments: list[Any]) -> Affine:
    shapes = [child.shape for child in node.args]
    if () in shapes:
        return _multiply(node, arguments)
    if max(map(len, shapes)) > 2:
        return _by_probing(node, arguments)
    left, right = arguments
    if _varies(right):
        return along_axis(left if left.ndim == 2 else left[None], right, on_columns=True)
    return along_axis(right.T if right.ndim == 2 else right[None], left, on_columns=False)


def along_axis(matrix: Matrix, argument: Affine, on_columns: bool) -> Affine:
    """Multiply each column of the argument by the matrix, or each row."""
    rows, inner = matrix.shape
    copies = argument.size // inner
    if copies == 1:
        return argument.after(matrix)
    if inner == 1 and not backend_of(matrix).is_operator:  # an outer product: how CVXPY broadcasts in 2-D
        spread, repeat = (np.repeat, np.tile) if on_columns else (np.tile, np.repeat)
        return argument.take(spread(np.arange(copies), rows)).times(repeat(dense(matrix).ravel(), copies))
    return argument.after(Kronecker(matrix, copies, on_columns).formed_if_small())


@lru_cache(maxsize=KEPT_SHAPES)
def _places(shape: tuple[int, ...]) -> Vector:
    """1, 2, 3, ... by columns. Kept, so that n lookups into one long vector take linear time."""
    return np.arange(1, np.prod(shape, dtype=int) + 1).reshape(shape, order="F")


def _rearrange(node: Node, arguments: list[Any]) -> Affine:
    """Let the atom move the entries' numbers, and move the rows the same way. Number 0 is a zero."""
    if len(arguments) == 1:
        source, places = arguments[0], [_places(node.args[0].shape)]
    else:
        source = affine.stack([_as_affine(a, child.shape) for a, child in zip(arguments, node.args)])
        starts = np.cumsum([0, *(child.size for child in node.args)])
        places = [_places(child.shape) + start for child, start in zip(node.args, starts)]
    moved = dense(compat.numeric(node, places)).ravel(order="F").astype(np.intp)
    return source.take(moved - 1) if moved.all() else source.take(np.maximum(moved - 1, 0)).times(moved > 0)


def _sum(node: Node, arguments: list[Any]) -> Affine:
    return arguments[0].summed(group_labels(node), node.size)


def _trace(node: Node, arguments: list[Any]) -> Affine:
    if node.args[0].ndim != 2:
        return _by_probing(node, arguments)
    order = node.args[0].shape[0]
    return arguments[0].take(np.arange(order) * (order + 1)).after(np.ones((1, order)))


def _convolve(node: Node, arguments: list[Any]) -> Affine:
    kernel, signal = dense(arguments[0]).ravel(), arguments[1]
    column = np.repeat(np.arange(signal.size), len(kernel))
    row = column + np.tile(np.arange(len(kernel)), signal.size)
    return signal.after(mx.from_triplets(row, column, np.tile(kernel, signal.size), (node.size, signal.size)))


def _kron(node: Node, arguments: list[Any]) -> Affine:
    def spread(of_varying: Callable, of_constant: Callable) -> Vector:
        pair = [
            of_varying(child.shape) if _varies(argument) else of_constant(dense(argument))
            for argument, child in zip(arguments, node.args)
        ]
        return np.kron(*pair).ravel(order="F")

    varying = next(argument for argument in arguments if _varies(argument))
    return varying.take(spread(_places, np.ones_like).astype(np.intp) - 1).times(spread(np.ones, np.asarray))


class RunningSum(Operator):
    def __init__(self, layout: tuple[int, ...], axis: int) -> None:
        size = int(np.prod(layout))
        self.layout, self.axis, self.shape = layout, axis, (size, size)
        self.cost = costs.running_sum(size)

    def __matmul__(self, x: Vector) -> Vector:
        return np.cumsum(x.reshape(self.layout, order="F"), self.axis).ravel(order="F")

    def adjoint(self, y: Vector) -> Vector:
        return (self @ y[::-1])[::-1]

    def column_squares(self, weights: Vector) -> Vector:
        return self.adjoint(weights)

    def row_squares(self, weights: Vector) -> Vector:
        return self @ weights


def _cumsum(node: Node, arguments: list[Any]) -> Affine:
    if node.args[0].size <= MAX_FORMED_CUMSUM:
        return _by_probing(node, arguments)
    if node.axis is None and node.args[0].ndim > 1:  # NumPy then flattens by rows
        return arguments[0].take(_places(node.args[0].shape).ravel() - 1).after(RunningSum(node.shape, 0))
    return arguments[0].after(RunningSum(node.args[0].shape, node.axis or 0))


def _by_probing(node: Node, arguments: list[Any]) -> Affine:
    """Any other affine atom: its matrix, column by column, from its values on unit vectors."""
    at_zero = [np.zeros(child.shape) if _varies(a) else dense(a) for a, child in zip(arguments, node.args)]
    base = dense(node.numeric(at_zero)).ravel(order="F").astype(float)
    parts = [Affine.constant(base)]
    for number, argument in enumerate(arguments):
        if not _varies(argument):
            continue
        if argument.size > MAX_PROBED:
            raise Unreadable(f"this affine atom is supported up to {MAX_PROBED} entries", "write it with @")
        rows, values = [], []
        for entry in range(argument.size):
            unit = np.eye(1, argument.size, entry).reshape(node.args[number].shape, order="F")
            column = (
                dense(node.numeric([*at_zero[:number], unit, *at_zero[number + 1 :]])).ravel(order="F") - base
            )
            rows.append(np.flatnonzero(column))
            values.append(column[rows[-1]])
        columns = np.repeat(np.arange(argument.size), [len(each) for each in rows])
        matrix = mx.from_triplets(
            np.concatenate(rows), columns, np.concatenate(values), (node.size, argument.size)
        )
        parts.append(argument.after(matrix))
    return affine.add(parts)


def _reshape(node: Node, arguments: list[Any]) -> Affine:
    return arguments[0] if node.order == "F" else _rearrange(node, arguments)


RULES: dict[type, Rule] = {
    **dict.fromkeys((*compat.REARRANGEMENTS, *compat.STACKS, compat.TRANSPOSE), _rearrange),
    **dict.fromkeys((*compat.WRAPS, compat.REAL, compat.CONJ), lambda _, arguments: arguments[0]),
    **dict.fromkeys(compat.TRACE, _trace),
    **dict.fromkeys(compat.CONVOLVE, _convolve),
    compat.ADD: _add,
    compat.NEGATE: lambda _, arguments: arguments[0].times(-1.0),
    compat.MULTIPLY: _multiply,
    compat.DIVIDE: _multiply,
    compat.MATMUL: _matmul,
    compat.PROMOTE: lambda node, arguments: arguments[0].take(np.zeros(node.size, np.intp)),
    compat.RESHAPE: _reshape,
    compat.SUM: _sum,
    cp.kron: _kron,
    cp.cumsum: _cumsum,
    MapProduct: lambda node, arguments: along_axis(node.checked_matrix(), arguments[0], on_columns=True),
}
