"""Spectral atoms as semidefinite programs, for the interior path. Matrices are stored by columns."""

import math

import numpy as np

from ...engine.protocols import Vector
from ...model.lifting import Lifting
from ...model.maps import affine
from ...model.maps.affine import Affine
from .domain import NegativeLog


def _symmetric(order: int, lifting: Lifting) -> Affine:
    places = np.zeros((order, order), np.intp)
    row, column = np.triu_indices(order)
    places[row, column] = places[column, row] = np.arange(len(row))
    return lifting.new_variables(len(row)).take(places.ravel())


def _diagonal_matrix(entries: Affine, order: int) -> Affine:
    """From all of its diagonal, or from one entry for all."""
    return entries.take(np.arange(order**2) % order % entries.size).times(_identity(order))


def _identity(order: int) -> Vector:
    return np.eye(order).ravel()


def _require_blocks(first: Affine, corner: Affine, second: Affine, lifting: Lifting) -> None:
    """[first, corner; cornerᵀ, second] ⪰ 0."""
    top, across, bottom = np.split(
        np.arange(first.size + corner.size + second.size), [first.size, -second.size]
    )
    rows, columns = math.isqrt(first.size), math.isqrt(second.size)
    across = across.reshape(columns, rows)
    places = np.block([[top.reshape(rows, rows), across.T], [across, bottom.reshape(columns, columns)]])
    lifting.in_semidefinite_cone(affine.stack([first, corner, second]).take(places.ravel()), rows + columns)


def lift_largest_eigenvalues(count: float, weight: float, z: Affine, lifting: Lifting) -> None:
    order, level = math.isqrt(z.size), lifting.new_variables(1)
    room = _diagonal_matrix(level, order).minus(z)
    lifting.add_linear(level, np.array([weight * count]))
    if count != 1:
        lifting.in_semidefinite_cone(excess := _symmetric(order, lifting), order)
        lifting.add_linear(excess, weight * _identity(order))
        room = affine.add([room, excess])
    lifting.in_semidefinite_cone(room, order)


def lift_spectral_norm(shape: tuple[int, int], weight: float, z: Affine, lifting: Lifting) -> None:
    level = lifting.new_variables(1)
    _require_blocks(_diagonal_matrix(level, shape[0]), z, _diagonal_matrix(level, shape[1]), lifting)
    lifting.add_linear(level, np.array([weight]))


def lift_nuclear_norm(shape: tuple[int, int], weight: float, z: Affine, lifting: Lifting) -> None:
    sides = [_symmetric(order, lifting) for order in shape]
    _require_blocks(sides[0], z, sides[1], lifting)
    for side, order in zip(sides, shape):
        lifting.add_linear(side, weight / 2 * _identity(order))


def lift_log_det(weight: float, z: Affine, lifting: Lifting) -> None:
    """The determinant is the largest product of the diagonal of a triangular factor."""
    order = math.isqrt(z.size)
    factor = _symmetric(order, lifting).times(np.tri(order).ravel())
    diagonal = factor.take(np.arange(order) * (order + 1))
    _require_blocks(_diagonal_matrix(diagonal, order), factor, z, lifting)
    lifting.add_curve(diagonal, NegativeLog(), np.full(order, weight))


def lift_trace_of_inverse(weight: float, z: Affine, lifting: Lifting) -> None:
    order = math.isqrt(z.size)
    _require_blocks(z, Affine.constant(_identity(order)), inverse := _symmetric(order, lifting), lifting)
    lifting.add_linear(inverse, weight * _identity(order))
