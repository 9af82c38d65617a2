"""Affine atoms of complex arguments. An entry takes two rows: its real part, then its imaginary one."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import compat
from ..atoms.registry import Node, broadcast
from ..engine.protocols import Vector
from ..model.maps import affine
from ..model.maps.affine import Affine
from ..model.maps.backend import Matrix
from ..model.maps.complex import in_parts, real_form
from ..tuning.machine import CANCELLED
from . import affine_atoms
from .affine_atoms import along_axis
from .constants import flat
from .linear_map import MapProduct


class Parts(compat.AffAtom):
    """The real matrix with a column for each complex entry. It has the very rows of its argument."""

    def numeric(self, values: list[Any]) -> Vector:
        return in_parts(flat(values[0], self.args[0].shape)).reshape(self.shape, order="F")

    def shape_from_args(self) -> tuple[int, int]:
        return 2, self.args[0].size

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_complex(self) -> bool:
        return False

    is_decr, is_imag = is_incr, is_complex


REAL_VALUED = (Parts, compat.REAL, compat.IMAG)


def apply(node: Node, arguments: list[Any]) -> Affine:
    """As `affine_atoms.apply`. Some of the arguments may be real."""
    kind, shapes = type(node), [child.shape for child in node.args]
    if kind is compat.ADD:
        return affine.add([_spread(each, shape, node.shape) for each, shape in zip(arguments, shapes)])
    if kind is MapProduct:
        return _on_columns(node.checked_matrix(), _paired(arguments[0], shapes[0]), node.external.is_complex)
    if len(arguments) == 1:
        return _of_one(node, arguments[0])
    if kind in (compat.MULTIPLY, compat.DIVIDE) or (kind is compat.MATMUL and () in shapes):
        return _multiply(node, arguments)
    if kind is compat.MATMUL and max(map(len, shapes)) <= 2:
        return _matmul(node, arguments)
    parts = [_parts(each, shape) for each, shape in zip(arguments, shapes)]
    if kind not in compat.BILINEAR:
        return affine.interleave([affine_atoms.apply(node, [*same]) for same in zip(*parts)])
    (rr, ri), (ir, ii) = ([affine_atoms.apply(node, [a, b]) for b in parts[1]] for a in parts[0])
    return affine.interleave([rr.minus(ii), affine.add([ri, ir])])


def _paired(argument: Any, shape: tuple[int, ...]) -> Affine:
    """With two rows for each entry, even if it is real or constant."""
    if not isinstance(argument, Affine):
        return Affine.constant(in_parts(flat(argument, shape)))
    if (size := int(np.prod(shape))) < argument.size:
        return argument
    return argument.take(np.arange(2 * size) // 2).times(np.tile([1.0, 0.0], size))


def _spread(argument: Any, shape: tuple[int, ...], to: tuple[int, ...]) -> Affine:
    return broadcast(_paired(argument, shape), (2, *[1] * (len(to) - len(shape)), *shape), (2, *to))


def _parts(argument: Any, shape: tuple[int, ...]) -> list[Any]:
    if not isinstance(argument, Affine):
        return [argument.real, argument.imag]
    pairs = _paired(argument, shape)
    return [pairs.take(np.arange(part, pairs.size, 2)) for part in (0, 1)]


def _taken(pairs: Affine, entries: Vector) -> Affine:
    return pairs.take((2 * entries[:, None] + [0, 1]).ravel())


def _of_one(node: Node, pairs: Affine) -> Affine:
    kind, size = type(node), node.args[0].size
    if kind is Parts:
        return _without_noise(_paired(pairs, node.args[0].shape))
    if kind in REAL_VALUED:
        return _without_noise(pairs).take(np.arange(kind is compat.IMAG, pairs.size, 2))
    if kind is compat.CONJ:
        return pairs.times(np.tile([1.0, -1.0], size))
    picks = affine_atoms.apply(node, [Affine.selecting(np.arange(size))]).map.selection
    if picks is not None:  # an operator underneath is then applied once, not once for each part
        return _taken(pairs, picks.columns).times(picks.scale.repeat(2))
    return affine.interleave([affine_atoms.apply(node, [part]) for part in _parts(pairs, node.args[0].shape)])


def _without_noise(pairs: Affine) -> Affine:
    """A part that is only the other's rounding is zero, as the imaginary one of tr(AX) for Hermitian data."""
    rows = pairs.map.merged
    if not (rows.pieces and rows.is_explicit):
        return pairs
    lengths = np.sqrt(rows.row_squares(np.ones(rows.support[-1] + 1)))
    is_noise, is_offset_noise = (
        each < CANCELLED * each[np.arange(len(each)) ^ 1] for each in (lengths, np.abs(pairs.offset))
    )
    return Affine(rows.scaled(~is_noise), np.where(is_noise & is_offset_noise, 0.0, pairs.offset))


def _multiply(node: Node, arguments: list[Any]) -> Affine:
    varying = int(isinstance(arguments[1], Affine))
    pairs = _spread(arguments[varying], node.args[varying].shape, node.shape)
    factor = flat(arguments[1 - varying], node.shape)
    factor = 1 / factor if type(node) is compat.DIVIDE else factor
    if not factor.imag.any():
        return pairs.times(factor.real.repeat(2))
    return pairs.after(real_form(sp.diags_array(factor, format="csr")))


def _matmul(node: Node, arguments: list[Any]) -> Affine:
    (left, right), shapes = arguments, [child.shape for child in node.args]
    if isinstance(right, Affine):
        matrix = left if left.ndim == 2 else left[None]
        return _on_columns(matrix, _paired(right, shapes[1]), np.iscomplexobj(matrix))
    matrix, pairs = right.T if right.ndim == 2 else right[None], _paired(left, shapes[0])
    if not np.iscomplexobj(matrix):
        return along_axis(matrix, pairs, on_columns=False)
    rows = node.args[0].size // matrix.shape[1]
    return _transposed(_on_columns(matrix, _transposed(pairs, rows), True), matrix.shape[0])


def _transposed(pairs: Affine, rows: int) -> Affine:
    return _taken(pairs, np.arange(pairs.size // 2).reshape(rows, -1, order="F").ravel())


def _on_columns(matrix: Matrix, pairs: Affine, is_complex: bool) -> Affine:
    """A real matrix takes both parts as rows of one block."""
    if is_complex:
        return along_axis(real_form(matrix), pairs, on_columns=True)
    columns = pairs.size // (2 * matrix.shape[1])
    return _transposed(along_axis(matrix, _transposed(pairs, matrix.shape[1]), on_columns=False), columns)
