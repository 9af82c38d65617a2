"""The one interface behind which dense arrays, sparse arrays, operators and row blocks are used.

A back end never changes its matrix, which may be the user's own. Vectors go in and come out in float64.
To add a kind of matrix, subclass `Operator`: it needs `shape`, `cost`, `@` and `adjoint`, and overrides
whatever else it can do better than by products.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ...tuning.machine import CHUNK, SMALL

Matrix = Any  # bare: np.ndarray, sp.csr_array or sp.csc_array, and where products suffice an Operator
Triplets = tuple[Vector, Vector, Vector]  # rows, columns and values
Task = Callable[[Matrix], Any]


class Backend(ABC):
    shape: tuple[int, int]
    cost: float  # of one product
    array: Matrix = None  # the bare matrix, if it is stored,
    entries = 0  # and how many entries that takes

    is_operator = False  # whether it is known by its products alone
    is_dense = False
    gram_entries = math.inf  # a bound on those of AᵀA
    copies = 1  # of its core
    takes_passes = False  # whether each call reads the data anew, so that `normal` costs one product

    @property
    def is_large(self) -> bool:
        """Whether it must not be copied."""
        return self.is_operator or self.entries > SMALL

    @property
    def handle(self) -> Matrix:
        """What `backend_of` turns into this back end. Two back ends of one array share it."""
        return self if self.is_operator else self.array

    def check(self, name: str) -> None:  # noqa: B027
        """Raise a ValueError with this name if a user's matrix is faulty: now, or when it is read."""

    # Products

    @abstractmethod
    def __matmul__(self, x: Vector) -> Vector: ...

    @abstractmethod
    def adjoint(self, y: Vector, /) -> Vector: ...

    def normal(self, weights: Vector, x: Vector) -> Vector:
        """Aᵀ·diag(weights)·A·x."""
        return self.adjoint(weights * (self @ x))

    def times_block(self, block: Vector, /) -> Vector:
        """The product with each column of a dense block."""
        return by_column(self.__matmul__, block)

    def adjoint_block(self, block: Vector) -> Vector:
        return by_column(self.adjoint, block)

    def block_cost(self, vectors: int) -> float:
        return self.cost * vectors

    @abstractmethod
    def column_squares(self, weights: Vector, /) -> Vector:
        """Σᵢ weightsᵢ·Aᵢⱼ² for each column j. An operator may give an estimate."""

    @abstractmethod
    def row_squares(self, weights: Vector, /) -> Vector:
        """Σⱼ Aᵢⱼ²·weightsⱼ for each row i. An operator may give an estimate."""

    def column_squares_block(self, weights: Vector) -> Vector:
        return by_column(self.column_squares, weights)

    def row_squares_block(self, weights: Vector) -> Vector:
        return by_column(self.row_squares, weights)

    @abstractmethod
    def combine_columns(self, mixer: sp.csr_array, used: Vector) -> Matrix:
        """A @ mixer, for a narrow mixer that is zero outside the rows `used`."""

    def combine_rows(self, mixer: sp.csc_array, used: Vector) -> Vector:
        """mixer @ A[:, used] as a dense array, for a short mixer, without a copy of A."""
        return np.array([self.adjoint(mixer[[i]].toarray().ravel())[used] for i in range(mixer.shape[0])])

    # Structure

    def map_rows(self, task: Task) -> list[Any] | None:
        """The task's results on bare blocks of rows, from the top. None if there are no rows to read."""
        return None

    def picks_entries(self) -> bool:
        """Whether each row is known to have at most one entry, as in a diagonal matrix."""
        return False

    def column_counts(self) -> Vector:
        """At most how many entries each column has."""
        return np.full(self.shape[1], self.shape[0])

    # The core: the matrix that a Kronecker product repeats, or else the whole.

    @property
    def core(self) -> "Backend":
        return self

    def by_copy(self, v: Vector) -> Vector:
        """A vector of its rows or columns, as a table with a line for each copy."""
        return v[None]

    def core_columns(self, columns: Vector) -> Vector:
        """Those that these sorted columns are copies of."""
        return columns

    def with_rows(self, rows: Vector) -> "tuple[Backend, Vector] | None":
        """If these rows of an operator have its own form: that operator, and which columns it reads."""
        return None

    def with_core(self, core: "Backend", held: Vector) -> tuple["Backend", Vector]:
        """The same on some columns of the core, and which of its own columns that leaves."""
        return core, held

    # Entries. An operator has none of these.

    def triplets(self) -> Triplets:
        raise NotImplementedError

    def to_dense(self) -> Vector:
        """It may be the stored array itself."""
        raise NotImplementedError

    def take_rows(self, rows: Vector) -> Matrix:
        raise NotImplementedError

    def take_columns(self, columns: Vector) -> Matrix:
        raise NotImplementedError

    def submatrix(self, index: Vector) -> Matrix:
        """These rows and the same columns."""
        raise NotImplementedError

    def entrywise(self, act: Callable[[Vector, Vector], Vector], by: Vector) -> Matrix:
        """The matrix of act(Aᵢⱼ, byᵢ), for an act that keeps zeros."""
        raise NotImplementedError

    def row_counts(self, columns: Vector) -> Vector:
        """About how many entries each row has in these columns."""
        raise NotImplementedError

    def gram(self, weights: Vector, dtype: Any = float) -> Matrix:
        """Aᵀ·diag(weights)·A for weights ≥ 0, in `dtype` if that saves time. A vector is a diagonal."""
        raise NotImplementedError

    def gram_cost(self, rows: int, columns: Vector, is_single: bool) -> float:
        """For so many of the rows, and these columns."""
        raise NotImplementedError


def by_column(act: Callable[[Vector], Vector], block: Vector) -> Vector:
    return np.column_stack([act(column) for column in block.T])


def row_chunks(rows: int, columns: int, entries: int = CHUNK) -> list[slice]:
    """Slices of about `entries` entries, so that temporaries stay small."""
    height = max(entries // max(columns, 1), 1)
    return [slice(start, start + height) for start in range(0, rows, height)]
