"""Where the data of `linear_map` enters and is checked. It stays with the user, and is never written to."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ...tuning.machine import ADJOINT_MISMATCH, IMAGINARY_NOISE
from .. import costs
from .backend import Matrix
from .complex import from_parts, in_parts
from .dask_blocks import DaskBlocks
from .operators import Operator
from .row_blocks import LocalBlocks


class UserOperator(Operator):
    """Anything with `shape`, `matvec` and `rmatvec`, as SciPy's and PyLops' operators have.

    A complex one acts on pairs of real and imaginary parts.
    """

    def __init__(self, operator: Any) -> None:
        self.operator, self.is_complex = operator, _gives_complex_values(operator)
        self._width = 2 if self.is_complex else 1  # of an entry
        self.shape = self._width * int(operator.shape[0]), self._width * int(operator.shape[1])
        self.cost = costs.user_product(*self.shape)

    def __matmul__(self, x: Vector) -> Vector:
        return self._call("matvec", x, self.shape[0])

    def adjoint(self, y: Vector) -> Vector:
        if not hasattr(self.operator, "rmatvec"):
            raise NotImplementedError  # as SciPy's operators do
        return self._call("rmatvec", y, self.shape[1])

    def _call(self, method: str, v: Vector, size: int) -> Vector:
        # Copies both ways: the operator may work in place, or hand out its own buffer.
        result = np.array(
            getattr(self.operator, method)(v.copy() if self._width == 1 else from_parts(v.copy()))
        )
        if (result := result.ravel()).size * self._width != size:
            raise ValueError(f"its {method} returned {result.size} entries, not {size // self._width}")
        if self._width == 2:
            return in_parts(result)
        if _has_imaginary_part(result):
            raise ValueError(f"its {method} returned complex values, but its dtype is not complex")
        return np.asarray(result.real, dtype=float)

    def check(self, name: str) -> None:
        """It must pass the test ⟨Ax, y⟩ = ⟨x, Aᵀy⟩."""
        generator = np.random.default_rng(0)
        y, x = (generator.standard_normal(size) for size in self.shape)
        try:
            forward, backward = self @ x, self.adjoint(y)
        except NotImplementedError:
            raise ValueError(f"{name} has no adjoint: give the operator an rmatvec.") from None
        except ValueError as error:
            raise ValueError(
                f"{name} does not behave as an operator of shape {self.operator.shape}: {error}"
            ) from error
        if not (np.isfinite(forward).all() and np.isfinite(backward).all()):
            raise ValueError(f"{name} returned NaN or inf.")
        left, right = float(forward @ y), float(x @ backward)
        if abs(left - right) > ADJOINT_MISMATCH * float(np.linalg.norm(forward) + np.linalg.norm(backward)):
            raise ValueError(
                f"{name} fails the adjoint test: ⟨Ax, y⟩ = {left:.9g} but ⟨x, Aᵀy⟩ = {right:.9g}. "
                "Its rmatvec must be the (conjugate) transpose of its matvec, in double precision."
            )


def _has_imaginary_part(v: Vector) -> bool:
    return np.iscomplexobj(v) and bool(np.abs(v.imag).max() > IMAGINARY_NOISE * np.abs(v.real).max())


def _gives_complex_values(operator: Any) -> bool:
    """One that keeps real vectors real, as a filter made of FFTs does, counts as real."""
    if not _has_complex_type(operator):
        return False
    probe = np.random.default_rng(0).standard_normal(operator.shape[1])
    return _has_imaginary_part(np.asarray(operator.matvec(probe)))


def _has_complex_type(data: Any) -> bool:
    return np.dtype(getattr(data, "dtype", None)).kind == "c"


def is_complex(matrix: Matrix) -> bool:
    """For a result of `as_matrix`."""
    return matrix.is_complex if isinstance(matrix, UserOperator) else _has_complex_type(matrix)


def as_matrix(data: Any) -> Matrix:
    if len(getattr(data, "shape", ())) != 2:
        raise ValueError(f"linear_map needs a two-dimensional array or operator, not shape {np.shape(data)}.")
    if 0 in data.shape:
        raise ValueError(f"linear_map needs at least one row and one column, not shape {data.shape}.")
    if hasattr(data, "matvec"):
        return UserOperator(data)
    data = data if sp.issparse(data) or hasattr(data, "dask") else np.asanyarray(data)
    if data.dtype.kind not in ("biuf" if hasattr(data, "dask") else "biufc"):
        raise ValueError(f"linear_map needs numbers, and real ones in Dask, not dtype {data.dtype}.")
    if hasattr(data, "dask"):
        return DaskBlocks(data)
    if sp.issparse(data):
        matrix = (sp.csc_array if data.format == "csc" else sp.csr_array)(
            data, dtype=np.result_type(data.dtype, float)
        )
        if not matrix.has_canonical_format:  # SciPy would sort the user's own arrays in place
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return matrix
    if _has_complex_type(data):
        return np.asarray(data)
    in_place = data.dtype == float and (data.flags.c_contiguous or data.flags.f_contiguous)
    return np.asarray(data) if in_place and not isinstance(data, np.memmap) else LocalBlocks(data)
