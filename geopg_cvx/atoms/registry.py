"""Which CVXPY atoms we know, and what a function that reads one may ask for."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import cvxpy as cp
import numpy as np

from .. import compat
from ..engine.protocols import Vector
from ..model.functions import Function, Prox
from ..model.maps.affine import Affine

Node = Any  # a CVXPY expression
# From a set's multipliers to its share of the constraint's dual. Each row has one, but a LevelSet only one.
DualRule = Callable[[Vector], Vector]


class Unreadable(Exception):
    """A known atom in a form that does not fit. The analyzer adds the term's name."""

    def __init__(self, reason: str, rewrite: str = "") -> None:
        super().__init__(reason)
        self.reason, self.rewrite = reason, rewrite


class Isolated(NamedTuple):
    """An expression as factor·core + rest, entry by entry."""

    core: Node
    factor: Vector
    rest: Affine


class Reader(Protocol):
    """The analyzer, as an atom sees it. All vectors are flat and column-major."""

    def reading(self, source: Any) -> AbstractContextManager[None]:
        """Credit what is added within to `source`."""

    def affine(self, node: Node) -> Affine:
        """An argument as an affine function. A nonlinear one is replaced by a new epigraph variable."""

    def constant(self, node: Node) -> Any:
        """The value of a constant expression; a sparse matrix stays sparse."""

    def is_constant(self, node: Node) -> bool: ...

    def is_affine(self, node: Node) -> bool: ...

    def isolate(self, node: Node) -> Isolated:
        """Strip the scalings and the affine terms around a node's only nonlinear part."""

    def remember(self, node: Node, compute: Callable[[], Any]) -> Any:
        """compute(), kept until a Parameter below the node changes."""

    def new_variables(self, count: int) -> Affine: ...

    def epigraph(self, node: Node) -> Affine:
        """New variables that bound a convex node from above, or a concave one from below."""

    def lowered(self, item: Any) -> Affine:
        """The same by CVXPY's own cones, for an atom or a constraint in a form that has no rule here."""

    def add(self, atom: Function, argument: Affine) -> None:
        """Add atom(argument) to the function being read."""

    def add_expression(self, node: Node, weights: Vector) -> None:
        """Add Σ weightsᵢ·nodeᵢ, where the node is an argument of the one being read."""

    def add_linear(self, argument: Affine, weights: Vector) -> None: ...

    def add_lowered(self, node: Node, weights: Vector) -> None:
        """Add Σ weightsᵢ·nodeᵢ by CVXPY's own cones."""

    def require(self, atom: Prox, argument: Affine, dual: DualRule | None = None) -> None:
        """Constrain the argument to a set."""

    def between(self, argument: Affine, lower: Any, upper: Any, dual: DualRule | None = None) -> None: ...


Read = Callable[[Node, Vector, Reader], None]  # adds Σ weightsᵢ·nodeᵢ
Bound = Callable[[Node, Affine, Reader], bool]  # imposes node ≤ limit (≥ if concave); False if it cannot


@dataclass(frozen=True)
class Entry:
    """A row of the table of atoms. Its spellings, in a vector x and a matrix X, run in the shared tests."""

    name: str
    kind: str  # "smooth", "prox" or "set"
    spellings: tuple[str, ...]


TABLE: list[Entry] = []
# Keyed by exact type: CVXPY has subclasses, such as log1p of log, that mean something else.
READERS: dict[type, Read] = {}
BOUNDS: dict[type, Bound] = {}

R = TypeVar("R", bound=Read)
B = TypeVar("B", bound=Bound)


def enrol(name: str, kind: str, *spellings: str) -> None:
    TABLE.append(Entry(name, kind, spellings))


def reads(*types: type) -> Callable[[R], R]:
    def register(read: R) -> R:
        READERS.update(dict.fromkeys(types, read))
        return read

    return register


def bounds(*types: type) -> Callable[[B], B]:
    def register(bound: B) -> B:
        BOUNDS.update(dict.fromkeys(types, bound))
        return bound

    return register


def group_labels(node: Node) -> Vector:
    """For an atom that reduces along axes: the entry of its value that each entry of its argument feeds."""
    shape, axis = node.args[0].shape, getattr(node, "axis", None)
    if node.size == 1:
        return np.zeros(node.args[0].size, np.intp)
    reduced = np.atleast_1d(np.asarray(axis, int)) % len(shape)
    kept = [1 if dimension in reduced else length for dimension, length in enumerate(shape)]
    return np.broadcast_to(np.arange(node.size).reshape(kept, order="F"), shape).ravel(order="F")


def changes_nothing(node: Node) -> bool:
    """Whether the atom returns its argument, as a maximum over groups of one entry does."""
    if type(node) in compat.POWER:
        return compat.exponent(node)[0] == 1
    is_reduction = type(node) in (cp.max, cp.min, cp.sum_largest, cp.log_sum_exp, compat.SUM)
    return is_reduction and node.size == node.args[0].size and getattr(node, "k", 1) == 1


def is_absolute(node: Node) -> bool:
    """Whether the atom is abs, or a norm over groups of one entry."""
    kind = type(node)
    is_norm = kind in (cp.abs, cp.norm1, cp.norm_inf) or (kind in compat.PNORM and node.p > 1)
    return is_norm and node.size == node.args[0].size


def broadcast(argument: Affine, shape: tuple[int, ...], to: tuple[int, ...]) -> Affine:
    if argument.size == math.prod(to):
        return argument
    return argument.take(
        np.broadcast_to(np.arange(argument.size).reshape(shape, order="F"), to).ravel(order="F")
    )


def elementwise_arguments(node: Node, reader: Reader) -> list[Affine]:
    """The arguments of an elementwise atom, which CVXPY leaves unbroadcast."""
    return [broadcast(reader.affine(argument), argument.shape, node.shape) for argument in node.args]
