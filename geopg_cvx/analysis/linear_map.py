"""`linear_map(A) @ x`: a CVXPY expression over data that CVXPY cannot hold, or should not copy."""

from functools import partial
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .. import compat
from ..model.maps.backend import Backend, Matrix, by_column
from ..model.maps.choice import backend_of
from ..model.maps.complex import from_parts, in_parts, real_form
from ..model.maps.external import as_matrix, is_complex


class ExternalMap:
    """The left side of `linear_map(A) @ x`. It is no constant, so CVXPY never reads or copies A."""

    __array_ufunc__ = None  # keeps NumPy from treating it as an array

    def __init__(self, data: Any, name: str | None) -> None:
        self._matrix = as_matrix(data)
        self._sparse = data if sp.issparse(data) else None  # our form of it may be a copy
        self.is_complex = is_complex(self._matrix)
        self.shape = int(data.shape[0]), int(data.shape[1])
        self.takes_passes = backend_of(self._matrix).takes_passes
        self._name = name or f"linear_map([{self.shape[0]}×{self.shape[1]}])"

    def current_matrix(self) -> Matrix:
        """The matrix with the user's edits. Between edits it is one object, so that products share it."""
        if self._sparse is not None:
            if self._sparse.shape != self.shape:
                raise ValueError(f"{self!r} has changed its shape from {self.shape} to {self._sparse.shape}.")
            matrix = as_matrix(self._sparse)
            parts = ("data", "indices", "indptr")  # not SciPy's test, which trusts a layout that edits break
            if not all(np.array_equal(getattr(matrix, each), getattr(self._matrix, each)) for each in parts):
                self._matrix = matrix
        return self._matrix

    def __matmul__(self, x: Any) -> cp.Expression:
        x = x if isinstance(x, cp.Expression) else cp.Constant(x)
        if x.ndim not in (1, 2) or x.shape[0] != self.shape[1]:
            raise ValueError(
                f"Incompatible dimensions: a linear map of shape {self.shape} times shape {x.shape}."
            )
        return MapProduct(x, self)

    def __repr__(self) -> str:
        return self._name

    def __deepcopy__(self, memo: dict) -> "ExternalMap":
        return self


def linear_map(A: Any, name: str | None = None) -> ExternalMap:
    """Wrap data that CVXPY cannot hold, or should not copy, for use as `linear_map(A) @ x`.

    Parameters
    ----------
    A : operator or array
        A SciPy or PyLops operator, a dense, sparse or memory-mapped array, or a Dask array in row blocks.
        All but a Dask array may be complex. An operator needs `rmatvec`, its conjugate transpose.
    name : str, optional
        How `analyze` and error messages show it.

    Returns
    -------
    ExternalMap
        The left side of `@`. Only `method="geopg"` can solve a Problem that holds the product.

    Examples
    --------
    >>> import cvxpy as cp, numpy as np, geopg_cvx
    >>> from scipy.sparse.linalg import LinearOperator
    >>> fft = LinearOperator((4, 4), np.fft.fft, lambda y: 4 * np.fft.ifft(y), dtype=complex)
    >>> x = cp.Variable(4)
    >>> misfit = cp.sum_squares(geopg_cvx.linear_map(fft) @ x - np.fft.fft([3, 0, 0, 1]))
    >>> _ = cp.Problem(cp.Minimize(misfit + 4 * cp.norm1(x))).solve(method="geopg")
    >>> x.value.round(6).tolist()
    [2.5, 0.0, 0.0, 0.5]
    """
    return ExternalMap(A, name)


def _on_complex(backend: Backend, x: Any) -> Any:
    return by_column(partial(_on_complex, backend), x) if x.ndim == 2 else from_parts(backend @ in_parts(x))


class MapProduct(compat.AffAtom):
    def __init__(self, x: cp.Expression, external: ExternalMap) -> None:
        self.external = external
        super().__init__(x)

    def checked_matrix(self) -> Matrix:
        matrix = self.external.current_matrix()
        backend_of(matrix).check(repr(self.external))
        return matrix

    def numeric(self, values: list[Any]) -> Any:
        matrix, x = self.external.current_matrix(), np.asarray(values[0])
        if self.external.is_complex:
            return _on_complex(backend_of(real_form(matrix)), x)
        times = backend_of(matrix).times_block if x.ndim == 2 else backend_of(matrix).__matmul__
        return (
            times(x.real) + 1j * times(x.imag) if np.iscomplexobj(x) else times(x.astype(float, copy=False))
        )

    def is_complex(self) -> bool:
        return self.external.is_complex or self.args[0].is_complex()

    def is_imag(self) -> bool:
        return False

    def shape_from_args(self) -> tuple[int, ...]:
        return (self.external.shape[0], *self.args[0].shape[1:])

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_incr(self, idx: int) -> bool:
        return False

    is_decr = is_incr

    def is_psd(self) -> bool:
        return False

    is_nsd = is_psd

    def get_data(self) -> list[Any]:
        return [self.external]

    def name(self) -> str:
        return f"{self.external!r} @ ({self.args[0].name()})"

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise cp.SolverError(f'{self.external!r} has no explicit matrix: solve with method="geopg".')

    graph_implementation = _grad = _refuse
