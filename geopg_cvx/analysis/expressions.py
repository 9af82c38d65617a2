"""A Problem's constants and affine expressions, kept between solves until their data changes."""

import math
from collections import ChainMap
from collections.abc import Callable
from functools import cached_property
from itertools import takewhile
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .. import compat
from ..atoms.constraint_rules import rule_of
from ..atoms.registry import Node, Unreadable
from ..atoms.smooth.form import form_of
from ..engine.protocols import EPS
from ..model.maps.affine import Affine
from ..tuning.machine import SMALL
from . import affine_atoms, complex_affine, constants
from .linear_map import MapProduct
from .memo import Memo
from .naming import describe
from .refusal import refusal
from .restatement import Restatement
from .tree import Tree, first_of_each_id, post_order
from .variables import lay_out, refuse_integers

LARGE_CONSTANT = 10 * SMALL  # entries of a constant that is worth no needless pass


class Expressions:
    """It holds the objective and the constraints but not the Problem, so a weak cache can own it."""

    def __init__(self, problem: Any, known: ChainMap[int, Affine] | None = None, start: int = 0) -> None:
        """Variables that are `known`, by their ids, keep their place. The others lie from `start` on in x."""
        self.constraints, self.restatement = problem.constraints, None
        self._survey(problem)
        if self.tree.needs_restating:
            self.restatement = Restatement(problem)
            self._survey(self.restatement)
        known = known or ChainMap()
        self.slots = lay_out([each for each in self.tree.variables if each.id not in known], start)
        refuse_integers(problem, self.slots)
        self.size = start + sum(slot.size for slot in self.slots)
        self.variables = known.new_child({slot.variable.id: slot.affine for slot in self.slots})
        self._variables = {id(variable): self.variables[variable.id] for variable in self.tree.variables}
        self._parameters = first_of_each_id(self.tree.parameters)
        self._values: dict[int, Any] = {}
        self._affines: dict[int, Affine] = {}
        self._orders: dict[int, list[Node]] = {}
        self._ascents: dict[int, list[Node]] = {}
        self._remembered: dict[int, Any] = {}
        self._versions: dict[int, object] = {}
        self._stale: set[int] = set()
        self.memo = Memo()
        self._seen: dict[int, Any] = {}  # a copy of the value of each leaf that can change
        watched = self.tree.nodes if compat.SHARES_CONSTANTS else []
        self._shared = [node for node in watched if compat.is_a(type(node), cp.Constant)]
        self._bounds: list[Any] = []  # a copy of each array of bounds, which CVXPY shares with the user
        self.has_large_data = any(each.size > LARGE_CONSTANT for each in self._shared)
        # A map's array is the user's own, and too large to copy: it may have changed at any time.
        products = [node for node in self.tree.nodes if type(node) is MapProduct]
        self._volatile = set(map(id, products))
        self._heights = {node.size for node in products if node.external.takes_passes}  # of row blocks

    def _survey(self, problem: Any) -> None:
        self.objective = problem.objective
        self.rules = [rule_of(constraint) for constraint in problem.constraints]
        # Copies of a constraint share its `.id`, so it is known by identity.
        self.nonempty_rules = [*{id(r.constraint): r for r in self.rules if r.constraint.size}.values()]
        self.tree = Tree([self.objective.args[0], *(each for r in self.rules for each in r.expressions)])

    def refresh(self) -> bool:
        """Forget what changed data touches, in-place edits included. Returns whether anything changed."""
        unset = [parameter for parameter in self.tree.parameters if compat.leaf_value(parameter) is None]
        if unset:
            names = ", ".join(map(describe, unset))
            raise compat.ParameterError(
                f"Every Parameter needs a value before a solve, and {names} has none."
            )
        values = {id(each): constants.leaf(self._parameters[each.id]) for each in self.tree.parameters}
        values.update({id(each): constants.leaf(each) for each in self._shared})
        changed = {key for key, value in values.items() if not _equal(value, self._seen.get(key))}
        self._stale = stale = self.tree.forget_above(changed | self._volatile)
        for key in stale:
            for known in (self._values, self._affines, self._remembered, self._versions):
                known.pop(key, None)
        self._seen.update({key: _copied(values[key]) for key in changed})
        self._values.update(self._seen)
        self.tree.classify(lambda node: form_of(node, self))
        if has_changed := self._refresh_bounds() or bool(stale):
            self.memo.begin()
        return has_changed

    def version(self, node: Node) -> object:
        """An object that is replaced whenever the data under the node changes."""
        return self._versions.setdefault(id(node), object())

    def _refresh_bounds(self) -> bool:
        ends = (end for slot in self.slots for end in slot.variable.bounds or ())
        arrays = [end for end in ends if isinstance(end, np.ndarray) or sp.issparse(end)]
        if len(arrays) == len(self._bounds) and all(map(_equal, arrays, self._bounds)):
            return False
        self._bounds = [array.copy() for array in arrays]
        for slot in self.slots:
            self._versions.pop(id(slot.variable), None)
        return True

    @property
    def is_approximate(self) -> bool:
        """Whether the objective that we minimise is only close to the one that CVXPY evaluates."""
        is_approximated, forms = self._suspects
        return is_approximated or any(form_of(node, self).is_repaired for node in forms)

    @cached_property
    def _suspects(self) -> tuple[bool, list[Node]]:
        """Whether the objective has an approximated atom, and its quadratic forms."""
        root = self.objective.args[0]
        below = takewhile(lambda node: node is not root, self.tree.nodes)  # the objective's nodes come first
        varying = [node for node in (*below, root) if not self.is_constant(node)]
        forms: list[Node] = [node for node in varying if type(node) is compat.QUAD_FORM]
        forms = [node for node in forms if self.is_constant(node.args[1])]
        return any(map(compat.is_approximated, varying)), forms

    def is_constant(self, node: Node) -> bool:
        return self.tree.curvature[id(node)].constant

    def is_linear(self, node: Node) -> bool:
        return self.tree.curvature[id(node)].linear

    def parents_first(self, root: Node) -> list[Node]:
        """The nodes from the root down to the linear ones. No Parameter's value changes this order."""
        if id(root) not in self._orders:
            order = post_order([root], lambda _: False, lambda n: [] if self.is_linear(n) else n.args)
            self._orders[id(root)] = order[::-1]
        return self._orders[id(root)]

    def children_first(self, root: Node) -> list[Node]:
        """The nodes from the constant ones and the variables up to the root."""
        if id(root) not in self._ascents:
            order = post_order([root], lambda _: False, lambda n: [] if self.is_constant(n) else n.args)
            self._ascents[id(root)] = order
        return self._ascents[id(root)]

    def remember(self, node: Node, compute: Callable[[], Any]) -> Any:
        if id(node) not in self._remembered:
            self._remembered[id(node)] = compute()
        return self._remembered[id(node)]

    def constant(self, node: Node) -> Any:
        if id(node) not in self._values:
            for each in post_order([node], lambda n: id(n) in self._values, self._constant_arguments):
                self._values[id(each)] = value = self._evaluate(each)
                self.has_large_data |= math.prod(value.shape) > LARGE_CONSTANT
        return self._values[id(node)]

    def _constant_arguments(self, node: Node) -> list[Node]:
        return node.args if node.size and all(map(self.is_constant, node.args)) else []

    def _evaluate(self, node: Node) -> Any:
        if not compat.is_atom_type(type(node)):
            return constants.leaf(node)
        if not self._constant_arguments(node):  # x**0, or no entries at all
            return np.ones(node.shape)
        return constants.combine(node, [self._values[id(argument)] for argument in node.args])

    def affine(self, node: Node) -> Affine:
        """A linear node as a function of x."""
        if id(node) not in self._affines and self.is_constant(node):
            self._affines[id(node)] = Affine.constant(constants.flat(self.constant(node), node.shape))
        if id(node) not in self._affines:
            for each in post_order([node], lambda n: id(n) in self._affines or self.is_constant(n)):
                known = self._variables.get(id(each))
                self._affines[id(each)] = known or self.apply(each, lambda child: self._affines[id(child)])
                if each.size in self._heights:
                    self._affines[id(each)] = self._affines[id(each)].compact()
                self.has_large_data |= type(each) is MapProduct
        return self._affines[id(node)]

    def rounding(self, sources: list[Any]) -> float:
        """What the offset of a part with these sources may have lost: a bit of the largest, at every node."""
        nodes = post_order(sources, lambda each: not hasattr(each, "args"), lambda each: each.args)
        known = [self._affines[id(node)] for node in nodes if id(node) in self._affines]
        largest = (np.max(np.abs(a.offset), where=np.isfinite(a.offset), initial=0.0) for a in known)
        return len(known) * EPS * float(max(largest, default=0.0))

    def apply(self, node: Node, affine_of: Callable[[Node], Affine]) -> Affine:
        """An affine atom, applied to the given stand-ins for its varying arguments."""
        arguments = [
            self.constant(child) if self.is_constant(child) else affine_of(child) for child in node.args
        ]
        try:
            rules = complex_affine if id(node) in self.tree.on_complex else affine_atoms
            found = rules.apply(node, arguments)
        except Unreadable as error:
            raise refusal(node, error.reason, error.rewrite) from None
        if id(node) not in self._stale or type(node) is MapProduct:
            return found
        # If only the offset has changed, the map stays the same object, and keeps all that was made from it.
        only_adds = type(node) is compat.ADD or type(node) in compat.STACKS
        factors = [a.map if isinstance(a, Affine) else None if only_adds else a for a in arguments]
        return Affine(self.memo.recall((node, factors), lambda: found.map), found.offset)


def _copied(value: Any) -> Any:
    return value.copy() if sp.issparse(value) else value.copy(order="K")


def _equal(value: Any, seen: Any) -> bool:
    if seen is None or sp.issparse(value) != sp.issparse(seen):
        return False
    return (value != seen).nnz == 0 if sp.issparse(value) else np.array_equal(value, seen)
