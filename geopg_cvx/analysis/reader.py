"""Reading an expression into parts: weights go down through the affine atoms to those in the registry."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from .. import compat
from ..atoms.registry import (
    BOUNDS,
    READERS,
    DualRule,
    Isolated,
    Node,
    Unreadable,
    changes_nothing,
    is_absolute,
)
from ..atoms.rules.separable import Separable
from ..compat_reductions import can_lower, in_cones
from ..engine.protocols import Vector
from ..model.functions import Function, Prox
from ..model.maps.affine import Affine
from .attributes import read_attributes
from .expressions import Expressions
from .inequality import require_nonpositive
from .isolation import SCALINGS, entrywise_factor, isolate
from .naming import atom_name, describe
from .parts import Part, Share, Sum
from .refusal import refusal
from .restatement import Stated
from .tree import post_order

MAX_NESTING = 30  # of nonlinear atoms inside each other


class _Added(NamedTuple):
    """What a piece of reading has added, given these weights."""

    weights: Vector | None
    terms: Sum
    sets: list[Part]


class TreeReader:
    """One reading of a Problem at the current Parameter values. It implements `registry.Reader`."""

    def __init__(self, expressions: Expressions) -> None:
        self.expressions = expressions
        self.constant, self.is_constant = expressions.constant, expressions.is_constant
        self.remember = expressions.remember
        self.size = expressions.size  # of x, which grows with each epigraph
        self.sets: list[Part] = []
        self._sum = Sum()
        self._weights: dict[int, Vector] = {}
        self._lifted: dict[int, tuple[Node, Affine]] = {}
        self.stand_ins: dict[int, tuple[Any, Affine]] = {}  # of all that CVXPY has lowered
        self._units: dict[int, Affine] = {}
        self._source: Any = None
        self._owner: Any = None  # the constraint whose dual the sets being added belong to
        self._dual_scale: Any = 1.0
        self._nesting = 0
        self._lifts = self._pushes = 0  # how often epigraphs were used, and weights were handed down

    def once(self, inputs: tuple, read: Callable[[], None], weights: Vector | None = None) -> None:
        """Add what `read` adds. If that rests on these inputs alone, the next reading takes it as it is."""
        memo, total = self.expressions.memo, self._sum
        added = memo.get(inputs)
        if added is not None and (weights is None or np.array_equal(weights, added.weights)):
            self.sets += added.sets
        else:
            ties, count, self._sum = (self._lifts, self._pushes), len(self.sets), Sum()
            read()
            added, self._sum = _Added(weights, self._sum, self.sets[count:]), total
            inputs = inputs if ties == (self._lifts, self._pushes) else ()
        total.extend(added.terms)
        if inputs:
            memo.put(inputs, added)

    @contextmanager
    def reading(self, source: Any, owner: Any = None, dual_scale: Any = 1.0) -> Iterator[None]:
        """Credit what is added to `source`, and name it if an atom turns out not to fit."""
        before = self._source, self._owner, self._dual_scale
        self._source, self._owner, self._dual_scale = source, owner, dual_scale
        try:
            yield
        except Unreadable as error:
            raise refusal(source, error.reason, error.rewrite) from None
        finally:
            self._source, self._owner, self._dual_scale = before

    def read_objective(self, root: Node, sign: float) -> Sum:
        """Whole if nothing in it has changed, and else term by term."""
        self._sum = found = Sum()
        self.once(
            (root, self.expressions.version(root)), lambda: self._sum.extend(self.read(root, sign, True))
        )
        self._sum = Sum()
        return found

    def read(self, root: Node, weight: float, is_objective: bool = False) -> Sum:
        """weight times the sum of the root's entries."""
        before = self._sum, self._weights, self._pushes
        self._sum, self._weights = Sum(), {id(root): np.full(root.size, weight)}
        # Parents come first, so a shared node has all of its weight when its turn comes.
        for node in self.expressions.parents_first(root):
            if (weights := self._weights.pop(id(node), None)) is None:
                continue
            read = partial(self._read_node, node, weights)
            if is_objective:
                self.once((self.expressions.version(node),), read, weights)
            else:
                read()
        found = replace(self._sum, parts=self._sum.parts[::-1])
        self._sum, self._weights, self._pushes = before
        return found

    def _read_node(self, node: Node, weights: Vector) -> None:
        with self.reading(node):
            self._dispatch(node, weights)

    def _dispatch(self, node: Node, weights: Vector) -> None:
        if not np.isfinite(weights).all():
            raise ValueError("Problem data contains NaN or inf: see the weight of a term in the objective.")
        if self.expressions.is_linear(node):
            self.add_linear(self.affine(node), weights)
        elif _is_unbroadcast_sum(node):
            for child in node.args:
                self.add_expression(child, weights)
        elif _is_affine_atom(node):
            self._push_down(node, weights)
        elif (kind := _kind(node)) in READERS:
            READERS[kind](node, self._of_proper_sign(node, weights), self)
        else:
            self.add_lowered(node, weights)

    def _of_proper_sign(self, node: Node, weights: Vector) -> Vector:
        """DCP trusts a Parameter's declared sign, which an edit in place can break."""
        curvature = self.expressions.tree.curvature[id(node)]
        sign = int(curvature.convex) - int(curvature.concave)
        if (lowest := (sign * weights).min()) >= 0:
            return weights
        if lowest < -1e-9:  # CVXPY lets a value miss its sign by 1e-10
            raise compat.DCPError(f"The weight of {describe(node)} does not have its declared sign.")
        return np.where(sign * weights < 0, 0.0, weights)

    def _push_down(self, node: Node, weights: Vector) -> None:
        """The arguments' weights are the adjoint of the atom, applied to the node's weights."""
        varying = list({id(child): child for child in node.args if not self.is_constant(child)}.values())
        if type(node) in SCALINGS and varying[0].size == node.size:  # the common case, with no map to build
            self.add_expression(varying[0], weights * entrywise_factor(node, varying[0], self.expressions))
            return
        if node.size == 1 and type(node) is compat.SUM:
            self.add_expression(varying[0], weights)
            return
        starts = dict(zip(map(id, varying), np.cumsum([0, *(child.size for child in varying)]).tolist()))
        image = self.expressions.apply(node, lambda child: self._unit(starts[id(child)], child.size))
        if image.offset.any():
            self.add_linear(Affine.constant(image.offset), weights)
        if len(varying) == 1 and (picks := image.map.selection) is not None:
            # In place, so that n lookups into one long vector take linear time.
            np.add.at(self._weights_of(varying[0]), picks.columns, picks.scale * weights)
            return
        pulled = image.map.adjoint(weights, sum(child.size for child in varying))
        for child in varying:
            self.add_expression(child, pulled[starts[id(child)] :][: child.size])

    def _unit(self, start: int, size: int) -> Affine:
        if start:
            return Affine.selecting(np.arange(start, start + size))
        if size not in self._units:
            self._units[size] = Affine.selecting(np.arange(size))
        return self._units[size]

    def _weights_of(self, node: Node) -> Vector:
        self._pushes += 1
        if id(node) not in self._weights:
            self._weights[id(node)] = np.zeros(node.size)
        return self._weights[id(node)]

    # What the atoms call

    def is_affine(self, node: Node) -> bool:
        curvature = self.expressions.tree.curvature[id(node)]
        return curvature.convex and curvature.concave

    def isolate(self, node: Node) -> Isolated:
        return isolate(node, self.expressions)

    def affine(self, node: Node) -> Affine:
        is_linear = self.expressions.is_linear
        if is_linear(node):
            return self.expressions.affine(node)
        self._lifts += 1

        def is_done(each: Node) -> bool:
            return id(each) in self._lifted or is_linear(each)

        for each in post_order([node], is_done, lambda n: n.args if _is_affine_atom(n) else []):
            if _is_affine_atom(each):
                self._lifted[id(each)] = each, self.expressions.apply(each, self.affine)
            else:
                self.epigraph(each)
        return self._lifted[id(node)][1]

    def new_variables(self, count: int) -> Affine:
        self.size, self._lifts = self.size + count, self._lifts + 1
        return Affine.selecting(np.arange(self.size - count, self.size))

    def epigraph(self, node: Node) -> Affine:
        self._lifts += 1
        if id(node) not in self._lifted:
            self._nesting += 1
            if self._nesting > MAX_NESTING:
                raise refusal(node, f"nonlinear atoms are nested more than {MAX_NESTING} levels deep")
            with self.reading(node):
                is_known = _kind(node) in READERS
                limit = self.new_variables(node.size) if is_known else self.lowered(node)
                self._lifted[id(node)] = node, limit
                if is_known and not self.bound(node, limit):
                    self._bound_scalar(node, limit)
            self._nesting -= 1
        return self._lifted[id(node)][1]

    def bound(self, node: Node, limit: Affine) -> bool:
        """Impose node ≤ limit, or ≥ for a concave atom, by the atom's own rule if it has one."""
        return (kind := _kind(node)) in BOUNDS and BOUNDS[kind](node, limit, self)

    def _bound_scalar(self, node: Node, limit: Affine) -> None:
        sign = 1.0 if self.expressions.tree.curvature[id(node)].convex else -1.0
        if node.size == 1:
            excess = self.read(node, sign)
            excess.add_row(limit.times(-sign), node)
            if require_nonpositive(excess, self):
                return
        if not can_lower(node):
            flaw = "it has no prox" if node.size == 1 else "each of its entries would need its own cone"
            raise Unreadable(f"{flaw}, so it can stand only in the objective")
        self.between(self.lowered(node).minus(limit).times(sign), -math.inf, 0.0)

    def add_lowered(self, node: Node, weights: Vector) -> None:
        self.add_linear(self.lowered(node), weights)

    def lowered(self, item: Any) -> Affine:
        self._lifts += 1
        if id(item) not in self.stand_ins:
            self.stand_ins[id(item)] = item, self._lower(item)
        return self.stand_ins[id(item)][1]

    def _lower(self, item: Any) -> Affine:
        """CVXPY's cones make a small model of their own, which shares our variables."""
        if not can_lower(item):
            advice = "add it with register_smooth or register_prox"
            raise Unreadable(f"{atom_name(item)} is known neither to us nor to CVXPY's conic solvers", advice)
        is_linear, known = self.expressions.is_linear, self.expressions.variables.new_child()
        arguments = [each if is_linear(each) else cp.Variable(each.shape) for each in item.args]
        known.update({new.id: self.affine(old) for new, old in zip(arguments, item.args) if new is not old})
        stand_in, cones = in_cones(item, arguments)
        model = Expressions(Stated(cp.Minimize(cp.sum(stand_in)), cones), known, self.size)
        model.refresh()
        inner = TreeReader(model)
        for rule in model.nonempty_rules:
            rule.read(inner)
        for slot in model.slots:
            read_attributes(slot, inner)
        found = inner.affine(stand_in)
        self.size = inner.size
        self.sets += [Part(part.atom, part.argument, [item]) for part in inner.sets]
        return found

    def add(self, atom: Function, argument: Affine) -> None:
        self._sum.add_part(Part(atom, _merged(argument), [self._source]))

    def add_expression(self, node: Node, weights: Vector) -> None:
        self._weights_of(node)[:] += weights

    def add_linear(self, argument: Affine, weights: Vector) -> None:
        self._sum.add_row(argument.after(weights[None]), self._source)

    def require(self, atom: Prox, argument: Affine, dual: DualRule | None = None) -> None:
        shares, scale = [], self._dual_scale
        if dual is not None and self._owner is not None:
            shares.append(Share(self._owner, slice(0, argument.size), lambda y: scale * dual(y)))
        self.sets.append(Part(atom, _merged(argument), [self._source], shares))

    def between(self, argument: Affine, lower: Any, upper: Any, dual: DualRule | None = None) -> None:
        if argument.size:  # the offset moves into the bounds, where it may be infinite
            lower = np.where(lower == -math.inf, lower, lower - argument.offset)
            upper = np.where(upper == math.inf, upper, upper - argument.offset)
            self.require(
                Separable.box(argument.size, lower, upper),
                Affine(argument.map, np.zeros(argument.size)),
                dual,
            )


def _merged(argument: Affine) -> Affine:
    return Affine(argument.map.merged, argument.offset)


def _is_unbroadcast_sum(node: Node) -> bool:
    is_sum = type(node) is compat.ADD
    return is_sum and all(child.size == node.size for child in node.args)


def _kind(node: Node) -> type:
    return cp.abs if is_absolute(node) else type(node)


def _is_affine_atom(node: Node) -> bool:
    return compat.is_affine_type(type(node)) or changes_nothing(node)
