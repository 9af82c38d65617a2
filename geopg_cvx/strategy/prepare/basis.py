"""A basis in which no column is nearly a combination of the free ones.

A timestamp beside an intercept leaves a near-null space that no diagonal scaling removes. With x = T·y, such
a *collinear* column loses its part along the *anchors*: columns whose entries h ignores. T is the identity
outside the anchors' rows, so all other entries keep their meaning, their zeros and their bounds.

T is read from a random sketch of the stacked maps. It need only be roughly right: any T is an exact change.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ...engine.protocols import TINY, Vector
from ...model.composite import Composite, inside
from ...model.functions import Prox
from ...model.maps import matrices as mx
from ...model.maps.linear import LinearMap
from ...model.maps.piece import as_span
from ...tuning import coordinates as tuning
from ..methods.penalties import balance


class Basis(NamedTuple):
    """T = I + the matrix that has `mixing` in the rows `anchors` and the columns `replaced`."""

    anchors: Vector
    replaced: Vector
    mixing: Vector

    def __matmul__(self, y: Vector) -> Vector:
        x = y.copy()
        x[self.anchors] += self.mixing @ y[self.replaced]
        return x

    def solve(self, x: Vector) -> Vector:
        """T⁻¹·x. The anchors depend on each other in one order, so repeating the substitution ends."""
        y = x.copy()
        for _ in range(1 + np.isin(self.replaced, self.anchors).sum()):
            y[self.anchors] = x[self.anchors] - self.mixing @ y[self.replaced]
        return y

    def inverse_norm(self) -> float:
        """A bound on ‖T⁻¹‖."""
        inner = np.eye(len(self.anchors))
        is_anchor = np.isin(self.replaced, self.anchors)
        inner[:, np.searchsorted(self.anchors, self.replaced[is_anchor])] += self.mixing[:, is_anchor]
        return 1 + float(np.linalg.norm(np.linalg.solve(inner, self.mixing)))


class Weighted(NamedTuple):
    map: LinearMap
    roots: Vector  # of the rows' weights


class Search(NamedTuple):
    effort: float  # in operations
    collinear: float  # a column is replaced if less than this share of it lies outside the anchors' span
    active: Sequence[Vector] = ()  # if known, the rows of each coupled term that have a multiplier


QUICK = Search(tuning.QUICK_EFFORT, tuning.COLLINEAR)  # before a solve


def roomy(h: Prox, x: Vector, room: float = tuning.FAR_BOUND) -> Vector:
    """Marks the entries that have no penalty, and no bound of their own within this distance."""
    if h.active_set(x).all() or (growth := h.growth(x)) is None:
        return h.ignores()
    lower, upper = h.limits(x) or (-np.inf, np.inf)
    is_loose = (growth.slope == 0) | ((growth.slope == np.inf) & (growth.distance > room))
    return h.ignores() | (is_loose & (x - lower > room) & (upper - x > room))


def choose_basis(problem: Composite, x: Vector, may_anchor: Vector, search: Search) -> Basis | None:
    """Of a few proposals, the first that replaces most columns. None if the user's basis will do."""
    f, is_free = problem.f, problem.h.ignores()
    maps = [term.map for term in (*f.terms, *problem.coupled)]
    if not may_anchor.any() or f.size == 1 or all(each.selection is not None for each in maps):
        return None
    stack = _stacked_maps(problem, x, search.active)
    proposals: list[Basis] = []
    if len(stack) > 1:
        # Penalties scaled to raw columns hide the near-null space, and the solve crawls along it. So the data
        # is also looked at alone, with the anchors that the other terms care least about: its intercepts.
        data = max(stack, key=lambda each: each.map.cost * each.roots.any())
        uses = np.bincount(np.concatenate([each.map.support for each in stack]), minlength=f.size)
        is_fit = may_anchor & (f.ridge == 0) & np.isin(np.arange(f.size), data.map.support)
        if is_fit.any() and uses[is_fit].min() < uses[data.map.support].max():
            proposals += _proposals([data], is_fit & (uses == uses[is_fit].min()), is_free, f.ridge, search)
    if problem.coupled and not proposals:  # without an intercept, a tall loss still shows it
        is_tall = (each.map.selection is None and each.map.rows >= len(each.map.support) for each in stack)
        for loss in compress(stack[: len(f.terms)], is_tall):
            proposals += _proposals([loss], may_anchor & (f.ridge == 0), is_free, f.ridge, search)
    if not _is_held_by_ridge(problem, stack):
        stack += _equalities_in_h(problem, stack) if problem.coupled else []
        proposals += _proposals(stack, may_anchor, is_free, f.ridge, search)
    return max(proposals, key=lambda basis: len(basis.replaced), default=None)


def _proposals(
    stack: Sequence[Weighted], may_anchor: Vector, is_free: Vector, ridge: Vector, search: Search
) -> Iterator[Basis]:
    """First with anchors that h ignores, since they leave it whole, and then with all."""
    if _stands_alone(stack, may_anchor) or _copies_stand_apart(stack, may_anchor, search):
        return
    anchors, others = _candidates(stack, may_anchor, ridge, search.effort)
    if len(anchors) == 0:
        return
    columns = np.sort(np.concatenate([anchors, others]))
    sketch = _sketch(stack, columns, _height(len(anchors)), len(ridge))
    lengths = np.linalg.norm(sketch, axis=0)
    is_used = (lengths > 0) & np.isfinite(lengths)
    columns, lengths, unit = columns[is_used], lengths[is_used], sketch[:, is_used] / lengths[is_used]
    is_anchor, is_free = np.isin(columns, anchors), is_free[columns]
    for tier in [is_anchor] if is_free[is_anchor].all() else [is_anchor & is_free, is_anchor]:
        if (found := _triangular_mixing(unit, tier, is_free, search.collinear)) is not None:
            rows, replaced, mixing = found
            yield Basis(columns[rows], columns[replaced], mixing * lengths[replaced] / lengths[rows, None])


def _stacked_maps(problem: Composite, x: Vector, active: Sequence[Vector]) -> list[Weighted]:
    """Every row with its curvature. A constraint far from x has none: it would hide collinear columns."""
    f = problem.f
    stack = [Weighted(term.map, np.sqrt(weights)) for term, weights in zip(f.terms, f.term_weights)]
    if len(ridged := np.flatnonzero(f.ridge)):
        stack.append(Weighted(LinearMap.selecting(ridged), np.sqrt(f.ridge[ridged])))
    if problem.coupled:
        penalties = balance(problem, x, is_rough=True)
        for number, (term, penalty) in enumerate(zip(problem.coupled, penalties.rows)):
            roots, z = np.sqrt(penalty), term.argument(x)
            if number < len(active):
                roots *= active[number]
            elif term.atom.domain() is not None and penalties.energy:
                move = tuning.NEARBY_CONSTRAINT * math.sqrt(penalties.energy) / roots
                roots *= np.any([inside(term.atom, v) != v for v in (z - move, z + move)], axis=0)
            stack.append(Weighted(term.map, roots))
    return stack


def _equalities_in_h(problem: Composite, stack: Sequence[Weighted]) -> list[Weighted]:
    """A budget may be all that tells two columns apart. It weighs as much as one row of the stack."""
    size, rows = problem.f.size, []
    for atom, entries, row, _ in problem.h.vacated(np.ones(size, bool))[1]:
        limits = None if row is None else atom.limits(inside(atom, np.zeros(1)))
        if row is None or limits is None or not np.array_equal(*limits):
            continue
        squares = sum((each.map.column_squares(each.roots**2, size) for each in stack), np.zeros(size))
        if length2 := float(row**2 @ (1 / np.where(squares > 0, squares, np.inf)[entries])):
            rows.append(Weighted(LinearMap.of(row[None], entries), np.array([length2**-0.5])))
    return rows


def _height(anchors: int) -> int:
    """The rows of a sketch."""
    return tuning.SKETCH_ROWS_PER_ANCHOR * anchors + tuning.SKETCH_EXTRA_ROWS


def _candidates(
    stack: Sequence[Weighted], is_free: Vector, ridge: Vector, effort: float
) -> tuple[Vector, Vector]:
    """The anchors and the other columns that the effort pays for. If not all, then the most constant ones."""
    size, cost = len(is_free), sum(each.map.cost for each in stack)
    allowed = int(effort + tuning.EFFORT_PRODUCTS * cost)  # for sketch rows × anchors × columns
    most_anchors = max(math.isqrt(allowed // (tuning.SKETCH_ROWS_PER_ANCHOR * size)), 1)
    count = min(int(is_free.sum()), most_anchors)
    most_columns = int(QUICK.effort + cost) // min(_height(count), sum(each.map.rows for each in stack))
    order = np.arange(size)
    if is_free.sum() > most_anchors or size > most_columns:
        pieces = [(each, each.map.pieces[0].scale) for each in stack if each.map.pieces]
        sums = sum(each.map.adjoint(each.roots * np.sign(signs), size) for each, signs in pieces)
        squares = sum(each.map.column_squares(each.roots**2, size) for each in stack)
        is_slack = (
            np.sum([_entries_by_column(each.map, size) for each in stack], axis=0) <= tuning.SLACK_ENTRIES
        )
        order = np.lexsort((-np.square(sums) / (squares + TINY), ridge > 0, is_slack))
        order = order if effort > QUICK.effort else order[~is_slack[order]]
    anchors = order[is_free[order]][:count]
    return anchors, order[~np.isin(order, anchors)][:most_columns]


def _entries_by_column(linear: LinearMap, size: int) -> Vector:
    """An operator and large dense data count as full."""
    counts = np.zeros(size)
    for piece in linear.pieces:
        if not piece.backend.is_large:
            _, columns, values = piece.triplets()
            counts += np.bincount(columns, values != 0, size)
        else:
            counts[piece.columns] += piece.backend.column_counts()
    return counts


def _sketch(stack: Sequence[Weighted], columns: Vector, height: int, size: int) -> Vector:
    """The weighted rows themselves if they are few, and else so many random signed sums of them."""
    generator, rows = np.random.default_rng(0), sum(each.map.rows for each in stack)
    is_whole = rows <= tuning.SKETCH_SAVING * height
    total, top = np.zeros((rows if is_whole else height, len(columns))), 0
    position = np.full(size, -1)
    position[columns] = np.arange(len(columns))
    for linear, roots in stack:
        copies = 1 if is_whole or _has_full_columns(linear) else tuning.SKETCH_COPIES
        shape = (linear.rows, copies)
        sums = top + np.arange(linear.rows) if is_whole else generator.integers(0, height, shape)
        signs = roots[:, None] * (
            1.0
            if is_whole
            else generator.uniform(*tuning.SKETCH_WEIGHTS, shape) * generator.choice([-1, 1], shape)
        )
        top += linear.rows
        for piece in linear.pieces:
            places, values = position[piece.columns], signs * piece.scale[:, None]
            if len(used := np.flatnonzero(places >= 0)) and piece.is_selection:
                np.add.at(total, (sums.reshape(shape)[used], places[used, None]), values[used])
            elif len(used):
                starts = copies * np.arange(linear.rows + 1)
                mixer = sp.csc_array((values.ravel(), sums.ravel(), starts), (len(total), linear.rows))
                block, span = piece.backend.combine_rows(mixer, used), as_span(places[used])
                if isinstance(span, slice):
                    total[:, span] += block
                else:
                    total += mx.spread(block, span, len(columns), 1)
    return total


def _has_full_columns(linear: LinearMap) -> bool:
    cores = [piece.backend.core for piece in linear.pieces if not piece.is_selection]
    counts = np.concatenate([[linear.rows * bool(cores)], *(core.column_counts() for core in cores)])
    return bool(cores) and counts[counts > 0].min() >= tuning.SKETCH_FULL_COLUMN


def _is_held_by_ridge(problem: Composite, stack: Sequence[Weighted]) -> bool:
    """A column's own row in the stack lies outside the span of all others. One may lack it."""
    f = problem.f
    if np.count_nonzero(f.ridge == 0) > 1:
        return False
    penalised = stack[len(stack) - len(problem.coupled) :]
    squares = sum((each.map.column_squares(each.roots**2, f.size) for each in penalised), f.typical_diagonal)
    return int(np.count_nonzero(f.ridge < tuning.COLLINEAR**2 * squares)) <= 1


def _stands_alone(stack: Sequence[Weighted], may_anchor: Vector) -> bool:
    """Whether one anchor in large data is far from every column. Its cosines cost less than a sketch."""
    (linear, roots), size = stack[0], len(may_anchor)
    if len(stack) > 1 or may_anchor.sum() > 1 or not (linear.is_large and linear.has_exact_squares):
        return False
    weights = roots**2
    squares = linear.workspace.column_squares(weights, size, linear.column_squares)
    (anchor,) = linear.gathered(np.flatnonzero(may_anchor), size)
    along2 = linear.adjoint(weights * anchor, size) ** 2
    return bool((along2 <= (1 - tuning.COLLINEAR**2) * squares[may_anchor] * squares)[~may_anchor].all())


def _copies_stand_apart(stack: Sequence[Weighted], may_anchor: Vector, search: Search) -> bool:
    """Under `A @ X`, one look at A serves all columns of X."""
    linear, roots = stack[0]
    if len(stack) > 1 or linear.repeated is None:
        return False
    copy, layout = linear.repeated
    anchors, roots = np.asarray(may_anchor[layout.table].any(axis=0)), layout.by_copy(roots)
    if (roots != roots[0]).any():
        return False
    return not any(_proposals([Weighted(copy, roots[0])], anchors, anchors, 0.0 * anchors, search))


def _stand_apart(anchors: Vector, others: Vector) -> bool:
    """Whether the normal equations show that no column is collinear. They cost far less than a QR."""
    gram = anchors.T @ anchors
    try:  # the shift makes the anchors' span look larger, so the answer errs towards False
        lower = np.linalg.cholesky(gram - tuning.COLLINEAR**2 * np.eye(len(gram)))
    except np.linalg.LinAlgError:
        return False
    along = np.linalg.inv(lower) @ (anchors.T @ others)
    return bool(((along**2).sum(axis=0) < 1 - tuning.COLLINEAR**2).all())


def _triangular_mixing(
    unit: Vector, is_anchor: Vector, is_first: Vector, collinear: float
) -> tuple[Vector, Vector, Vector] | None:
    """For columns of length one: a `Basis` by their numbers, from a QR factorisation with pivoting."""
    if not is_anchor.any():
        return None
    anchors, others = np.flatnonzero(is_anchor), np.flatnonzero(~is_anchor)
    if _stand_apart(unit[:, anchors], unit[:, others]):
        return None
    favour = np.where(is_first[anchors], 1 / tuning.COLLINEAR, 1.0)
    q, r, order = scipy.linalg.qr(
        unit[:, anchors] * favour, mode="economic", pivoting=True, check_finite=False
    )
    r /= favour[order]
    anchors, outside = anchors[order], np.abs(r.diagonal())
    rank = int(np.count_nonzero(outside > tuning.DEPENDENT * math.sqrt(len(anchors))))
    along = q[:, :rank].T @ unit[:, others]

    # An anchor loses its part along the earlier ones, and any other column its part along all of them.
    columns = np.concatenate([anchors[:rank], others])
    parts = np.hstack([np.triu(r[:rank, :rank], 1), along])
    outside = np.concatenate([outside[:rank], np.linalg.norm(unit[:, others] - q[:, :rank] @ along, axis=0)])
    is_replaced = (outside < collinear) & (outside > tuning.DEPENDENT * math.sqrt(len(anchors)))
    if not is_replaced.any():
        return None
    mixing = -scipy.linalg.solve_triangular(r[:rank, :rank], parts[:, is_replaced], check_finite=False)
    mixing[np.abs(mixing) < tuning.SKETCH_NOISE * outside[is_replaced]] = 0
    rows, replaced = np.flatnonzero(mixing.any(axis=1)), columns[is_replaced]
    by_row, by_column = np.argsort(anchors[rows]), np.argsort(replaced)
    return anchors[rows][by_row], replaced[by_column], mixing[rows][by_row][:, by_column]
