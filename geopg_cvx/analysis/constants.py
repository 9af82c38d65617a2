"""The values of constant expressions. Unlike `.value`, this keeps sparse matrices sparse."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import compat
from ..atoms.registry import Node
from ..engine.protocols import Vector
from ..tuning.machine import SMALL
from .naming import describe


def leaf(node: Node) -> Any:
    value, dtype = compat.leaf_value(node), complex if node.is_complex() else float
    if sp.issparse(value) and value.ndim != 2:
        value = value.toarray()
    if sp.issparse(value):
        value = (sp.csc_array if value.format == "csc" else sp.csr_array)(value, dtype=dtype)
        if not value.has_canonical_format:
            value = value.copy()
            value.sum_duplicates()
    else:
        value = np.asarray(value, dtype=dtype).reshape(node.shape)
    # Large data is checked later, in a pass that is needed anyway.
    if value.size <= SMALL and np.isnan(value.data if sp.issparse(value) else value).any():
        raise ValueError(f"Problem data contains NaN: see {describe(node)}.")
    return value


def combine(node: Node, values: list[Any]) -> Any:
    """The value of an atom from those of its arguments."""
    kind = type(node)
    if kind is compat.PROMOTE:
        return np.broadcast_to(dense(values[0]).item(), node.shape)
    if kind in compat.WRAPS:
        return values[0]
    if kind is compat.NEGATE:
        return -values[0]
    if kind is compat.CONJ:
        return values[0].conj()
    if kind in (compat.REAL, compat.IMAG):
        return values[0].real if kind is compat.REAL else values[0].imag
    if (
        any(type(each) is not np.ndarray and sp.issparse(each) for each in values)
        and (kept := _sparse(node, values)) is not None
    ):
        return kept if not sp.issparse(kept) or kept.format in ("csr", "csc") else kept.tocsr()
    result = dense(compat.numeric(node, [dense(value) for value in values]))
    return np.asarray(result, complex if result.dtype.kind == "c" else float).reshape(node.shape)


def _sparse(node: Node, values: list[Any]) -> Any:
    kind, first, last = type(node), values[0], values[-1]
    if kind is compat.QUAD_FORM:
        return np.asarray(dense(first).ravel() @ (last @ dense(first).ravel())).reshape(node.shape)
    if node.ndim != 2:
        return (first @ last).reshape(node.shape) if kind is compat.MATMUL and node.ndim == 1 else None
    if kind is compat.TRANSPOSE and node.axes in (None, (1, 0), [1, 0]):
        return first.T
    if kind is compat.MATMUL and first.ndim == last.ndim == 2:
        return first @ last
    if kind is compat.MULTIPLY:
        matrix, other = (first, last) if sp.issparse(first) else (last, first)
        return matrix * uniform_or_whole(other) if matrix.shape == node.shape else None
    if kind is compat.DIVIDE and sp.issparse(first) and np.ndim(divisor := uniform_or_whole(last)) == 0:
        return first / divisor
    if kind is compat.ADD and all(sp.issparse(value) for value in values):
        return sum(values[1:], first)
    return None


def uniform_or_whole(value: Any) -> Any:
    """The one number in a scalar or a promoted scalar, or else the value itself."""
    is_uniform = isinstance(value, np.ndarray) and value.size and not any(value.strides)
    return value.flat[0] if is_uniform else value


def dense(value: Any) -> Vector:
    if type(value) is np.ndarray:  # SciPy's test is slow
        return value
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def flat(value: Any, shape: tuple[int, ...]) -> Vector:
    """The value broadcast to a shape, by columns."""
    value = dense(value)
    return (value if value.shape == shape else np.broadcast_to(value, shape)).ravel(order="F")
