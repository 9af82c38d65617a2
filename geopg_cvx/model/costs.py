"""What work costs, in operations, and the ledger of the work done."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ..engine.protocols import Vector
from ..tuning import linear_algebra, machine


@dataclass
class Ledger:
    """Counts work, so that decisions never have to read the clock."""

    products: int = 0
    operations: float = 0.0

    def add(self, operations: float, products: int = 0) -> None:
        self.products += products
        self.operations += operations

    def reset(self) -> None:
        self.products, self.operations = 0, 0.0

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For work that only looks at the solve, and must not change its course."""
        counted = self.products, self.operations
        try:
            yield
        finally:
            self.products, self.operations = counted


# Products


def sparse_product(entries: float) -> float:
    return machine.SPARSE_COST * entries + machine.SPARSE_PRODUCT_CALLS * machine.CALL_COST


def dense_block_product(entries: float, vectors: int) -> float:
    return entries * (1 + (vectors - 1) * machine.FURTHER_COLUMN)


def user_product(rows: int, columns: int) -> float:
    return machine.USER_ENTRY_COST * (rows + columns) + machine.USER_CALL_COST


def block_pass(rows: int, columns: int) -> float:
    return machine.BLOCK_ENTRY_COST * rows * columns + machine.PASS_COST


def running_sum(size: int) -> float:
    return machine.RUNNING_SUM_COST * size


def piece_overhead(rows: int) -> float:
    """What a piece of a map costs beyond the product with its matrix."""
    return machine.PIECE_ROW_COST * rows


def restricted_overhead(rows: int) -> float:
    """The same on a working set."""
    return machine.RESTRICTED_ROW_COST * rows + machine.RESTRICTED_CALLS * machine.CALL_COST


def gathered_dense_product(entries: float, is_single: bool) -> float:
    return entries * (machine.SINGLE_PRODUCT if is_single else 1.0)


def gathered_sparse_product(entries: float) -> float:
    return machine.SPARSE_COST * entries


def repeated_product(copies: int, width: float) -> float:
    """With I ⊗ G."""
    return dense_block_product(width**2, copies) + machine.REPEATED_ENTRY_COST * copies * width


def layer_product(size: int) -> float:
    return machine.RANK_ONE_COST * size


# Gram matrices and the blocks of a Hessian. `Any` is a number, or an array of alternatives.


def diagonal_gram(rows: int) -> float:
    return machine.GRAM_ENTRY_COST * rows


def dense_gram(rows: float, columns: Any, is_single: bool) -> Any:
    double = machine.BLAS3_COST * rows * columns**2 / 2 + machine.GRAM_ENTRY_COST * rows * columns
    return double * (machine.SINGLE_GRAM if is_single else 1)


def crowding_of(row_counts: Vector) -> float:
    """How many times more pairs of entries the rows hold than equally full ones would."""
    counts = 1.0 * row_counts
    return len(counts) * float(counts @ counts) / max(float(counts.sum()), 1) ** 2


def sparse_gram(rows: float, entries: Any, crowding: float = 1.0) -> Any:
    pairs = crowding * entries**2 / max(rows, 1) + machine.SPARSE_COPY_PAIRS * entries
    return machine.SPARSE_PAIR_COST * pairs + machine.SPARSE_GRAM_CALLS * machine.CALL_COST


def mixed_product(sparse_entries: Any, dense_columns: Any, is_single: bool) -> Any:
    double = machine.MIXED_PAIR_COST * sparse_entries * dense_columns
    return double * (machine.SINGLE_GRAM if is_single else 1)


def densifying(entries: Any, order: int) -> Any:
    """Of moving so many entries into dense columns, and of a Gram matrix of this order becoming dense."""
    return machine.PLACING_COST * order**2 + machine.SPLIT_ENTRY_COST * entries


def splitting_columns() -> float:
    return machine.SPLIT_CALLS * machine.CALL_COST


def gram_growth(done: int, wanted: int, order: int) -> float:
    """Of growing a kept Gram matrix, as a share of a fresh one of this order."""
    return (wanted**2 - done**2) / order**2


def term_overhead() -> float:
    return machine.TERM_CALLS * machine.CALL_COST


def layer_congruence(map_cost: float) -> float:
    """Of Aᵀ·C·A for one layer of rank-one terms."""
    return machine.LAYER_CALLS * machine.CALL_COST + machine.LAYER_PRODUCTS * map_cost


def explicit_congruence(columns: int, curvature_cost: float) -> float:
    """Of Aᵀ·C·A for a stored C, beyond a Gram matrix."""
    return 2 * machine.BLAS3_COST * columns * curvature_cost


def implicit_congruence(rows: int, columns: int, curvature_cost: float) -> float:
    """Of Aᵀ·C·A for a C that is applied to each column."""
    return columns * (curvature_cost + 2 * machine.BLAS3_COST * rows * columns)


# Factorisations


def cholesky(order: float) -> float:
    around = linear_algebra.CHOLESKY_ENTRY * order**2 + linear_algebra.CHOLESKY_CALLS * machine.CALL_COST
    return machine.BLAS3_COST * order**3 / 3 + around


def inverse(order: float) -> float:
    return linear_algebra.INVERSE * cholesky(order) if order else 0.0


def eigenproblem(order: int) -> float:
    return linear_algebra.EIGENPROBLEM * cholesky(order)


def batched_cholesky(count: int, order: float) -> float:
    """With one solve."""
    each = machine.BLAS3_COST * order**3 / 3 + linear_algebra.BATCH_ENTRY * order**2
    return (
        count * each
        + (linear_algebra.CHOLESKY_CALLS + linear_algebra.BATCH_CALLS * order) * machine.CALL_COST
    )
