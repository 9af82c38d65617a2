"""Finding chains: kinks and bounds at zero, on rows of two opposite entries that form a union of paths.

Only the map is looked at, so the spelling does not matter, nor the order of rows and entries.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..atoms.prox.chain import Chain, Slopes
from ..atoms.rules.separable import Separable, add_up
from ..engine.protocols import Vector
from ..model.maps.linear import LinearMap
from .entries import Entries
from .parts import Part
from .scans import clamped_sums


class Differences(NamedTuple):
    """A part whose nonzero rows are scale·(x[head] − x[tail]), with tail < head."""

    part: Part
    rows: Vector
    tail: Vector
    head: Vector
    scale: Vector


@dataclass(frozen=True, eq=False)
class Chains:
    """All chains of a problem, as one atom of x[index]. Link i leads from its entry i to the next."""

    index: Vector
    atom: Chain
    links: list[Entries]  # each part as a function of the differences along the links,
    total: Separable  # and their sum


def as_differences(part: Part, size: int) -> Differences | None:
    atom, (linear, offset) = part.atom, part.argument
    if not isinstance(atom, Separable) or atom.bend is not None or len(atom.kinks.at) > 1:
        return None
    if linear.selection is not None or not linear.is_explicit or not _may_be_differences(linear, size):
        return None
    row, column, value = linear.triplets()
    if not (value.all() and (row[1:] >= row[:-1]).all()):
        order = np.flatnonzero(value)
        order = order[np.argsort(row[order], kind="stable")]
        row, column, value = row[order], column[order], value[order]
    one, other = slice(0, None, 2), slice(1, None, 2)
    is_paired = (
        len(row) > 0 and len(row) % 2 == 0 and (row[one] == row[other]).all() and np.diff(row[one]).all()
    )
    if not is_paired or (value[one] != -value[other]).any() or (column[one] == column[other]).any():
        return None
    if not atom.pulled_back(np.ones(atom.size), offset).is_cone_like().all():
        return None
    if (np.isinf(atom.lower) & (atom.lower == atom.upper)).any():  # nothing lies between such bounds
        return None
    first, second, scale = column[one], column[other], value[other]
    scale = np.where(first < second, scale, -scale)
    return Differences(part, row[one], np.minimum(first, second), np.maximum(first, second), scale)


def _may_be_differences(linear: LinearMap, size: int) -> bool:
    """A look that spares large data from being listed entry by entry."""
    if not linear.is_large:
        return True
    if any(piece.backend.takes_passes for piece in linear.pieces) or (linear @ np.ones(size)).any():
        return False
    return bool(np.count_nonzero(linear.adjoint(np.eye(1, linear.rows)[0], size)) <= 2)


def find_chains(found: list[Differences], plain: Separable, is_taken: Vector) -> Chains | None:
    """Of the parts that can join h beside `plain`. None of those on a graph that is no path does."""
    while found:
        position = _along_paths(found, is_taken)
        fitting = [each for each in found if position[each.tail].min() >= 0]
        if len(fitting) == len(found):
            chains = _joined(found, position, plain)
            fitting = [each for each, misfits in zip(found, _misfits(chains)) if not misfits]
            if len(fitting) == len(found):
                return chains
        found = fitting
    return None


def _misfits(chains: Chains) -> list[bool]:
    """For each part, whether it lies on a chain whose entries carry what the prox cannot take."""
    atom = chains.atom
    is_wrong = np.logical_or.reduceat(atom.uneven() | (atom.plain.lower > atom.plain.upper), atom.starts)
    is_wrong = is_wrong.repeat(atom.lengths)
    return [bool(is_wrong[each.columns].any() or is_wrong[each.columns + 1].any()) for each in chains.links]


def _along_paths(found: list[Differences], is_taken: Vector) -> Vector:
    """Each entry's place when the paths are laid end to end. It is −1 off them, or if one is taken."""
    tail, head = (np.concatenate(ends) for ends in zip(*((each.tail, each.head) for each in found)))
    size = len(is_taken)
    if (head == tail + 1).all():  # the usual case, which needs no search
        is_link = np.bincount(tail, minlength=size) > 0
        continues = np.concatenate([[False], is_link[:-1]])
        order, labels = np.flatnonzero(is_link | continues), np.cumsum(~continues)
    else:
        order, labels = _search(tail, head, size)
    order = order[~np.isin(labels[order], labels[is_taken])]
    position = np.full(size, -1)
    position[order] = np.arange(len(order))
    return position


def _search(tail: Vector, head: Vector, size: int) -> tuple[Vector, Vector]:
    """The entries of the components that are paths, in order, and every entry's component."""

    def graph(tail: Vector, head: Vector) -> sp.csr_array:
        return sp.csr_array((np.ones(len(tail)), (tail.astype(np.int32), head.astype(np.int32))), shape)

    shape = size + 1, size + 1  # the last node will lead to one end of each path
    edges = graph(tail, head)
    labels = connected_components(edges, directed=False)[1][:size]
    degrees = (np.diff(edges.indptr) + np.bincount(edges.indices, minlength=size + 1))[:size]
    (ends,) = ((degrees == 1) & ~np.isin(labels, labels[degrees > 2])).nonzero()  # a cycle has none
    ends = ends[np.unique(labels[ends], return_index=True)[1]]
    rooted = edges + graph(np.full(len(ends), size), ends)
    order = breadth_first_order(rooted, size, directed=False, return_predecessors=False)[1:]
    return order[np.argsort(labels[order], kind="stable")].astype(np.intp), labels


def _joined(found: list[Differences], position: Vector, plain: Separable) -> Chains:
    (present,) = (position >= 0).nonzero()
    index, links = np.empty_like(present), []
    index[position[present]] = present
    for part, rows, tail, head, scale in found:
        atom, offset = part.atom, part.argument.offset
        if len(rows) < atom.size:  # a row of zeros sits on its kink, and costs nothing
            atom, offset = atom.restricted(rows), offset[rows]
        scale = scale * (position[head] - position[tail])
        link = np.minimum(position[head], position[tail])
        links.append(Entries(part, rows, link, scale, atom.pulled_back(scale, offset)))
    total = add_up(len(index), [(each.columns, each.atom) for each in links])
    low = np.where(total.lower == 0, -np.inf, total.slopes[0])
    slopes = Slopes(low, np.where(total.upper == 0, np.inf, total.slopes[-1]))
    return Chains(index, Chain(slopes, _with_implied_bounds(plain.restricted(index), slopes)), links, total)


def _with_implied_bounds(plain: Separable, slopes: Slopes) -> Separable:
    """A bound at the foot of a rising chain holds for all of it."""
    rises, falls = np.isinf(slopes.low[:-1]), np.isinf(slopes.high[:-1])
    if plain.domain() is None or not (rises | falls).any():
        return plain

    def carried(lower: Vector, is_open: Vector) -> Vector:
        return clamped_sums(np.append(-np.inf, np.where(is_open, 0.0, -np.inf)), lower, np.inf)

    def implied(lower: Vector, forwards: Vector, backwards: Vector) -> Vector:
        return np.maximum(carried(lower, forwards), carried(lower[::-1], backwards[::-1])[::-1])

    lower, upper = implied(plain.lower, rises, falls), -implied(-plain.upper, falls, rises)
    return Separable(plain.name, plain.kinks, lower + 0.0, upper + 0.0)
