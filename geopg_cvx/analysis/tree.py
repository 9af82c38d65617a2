"""One pass over the expression graph: order, leaves and curvature. Shared nodes are visited once."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

import cvxpy as cp

from .. import compat
from ..atoms.registry import Node
from ..atoms.smooth.form import Form
from .complex_affine import REAL_VALUED, Parts
from .linear_map import MapProduct
from .naming import describe
from .refusal import refusal

MAX_DEPTH = 400
SHALLOW = 50  # CVXPY's own recursive questions are safe down to this depth


class DcpCurvature(NamedTuple):
    convex: bool
    concave: bool
    linear: bool = False  # only affine atoms from here down; 0*exp(x) is affine, but not linear
    constant: bool = False


CONSTANT, LINEAR = DcpCurvature(True, True, True, True), DcpCurvature(True, True, True)


def _is_variable(node: Node) -> bool:
    return compat.is_a(type(node), cp.Variable)


def children(node: Node) -> list[Node]:
    """The arguments, and the expressions that some nodes keep beside them."""
    if not compat.is_atom_type(type(node)):
        ends = node.bounds if _is_variable(node) else None
        return [end for end in ends or () if isinstance(end, cp.Expression)]
    if type(node) is cp.perspective:
        return [*node.args, *node.f.parameters(), *node.f.constants()]
    if type(node) in compat.HUBER:
        return [*node.args, node.M]
    return [*node.args, node.p] if type(node) in compat.POWER else node.args


def is_complex_node(node: Node, below: Iterable[bool]) -> bool:
    """By its form alone, given the same of its arguments. CVXPY also looks at the values."""
    if not compat.is_atom_type(kind := type(node)):
        return compat.is_a(kind, compat.Leaf) and bool(node.is_complex())
    if kind is MapProduct and node.external.is_complex:
        return True
    return compat.is_affine_type(kind) and kind not in REAL_VALUED and any(below)


def post_order(roots: Iterable[Node], skip: Callable[[Node], bool], below: Callable = children) -> list[Node]:
    """The nodes under the roots, children first, without recursion. Skipped nodes are not entered."""
    order, seen = [], set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, is_finished = stack.pop()
        if is_finished:
            order.append(node)
        elif id(node) not in seen and not skip(node):
            seen.add(id(node))
            stack.append((node, True))
            stack += [(child, False) for child in reversed(below(node))]
    return order


def first_of_each_id(leaves: list[Node]) -> dict[int, Node]:
    """Leaves with one id, as pickling makes them, are one leaf to CVXPY. The first stands for all."""
    firsts: dict[int, Node] = {}
    for leaf in leaves:
        first: Node = firsts.setdefault(leaf.id, leaf)
        if first.shape != leaf.shape:
            raise ValueError(
                f"{describe(first)} and {describe(leaf)} have the same id, but the shapes {first.shape} and "
                f"{leaf.shape}. If one was unpickled from another process, copy.deepcopy gives it a new id."
            )
    return firsts


class Tree:
    def __init__(self, roots: list[Node]) -> None:
        self.nodes = post_order(roots, lambda _: False)
        self.variables = [node for node in self.nodes if _is_variable(node)]
        self.parameters = [node for node in self.nodes if compat.is_a(type(node), cp.Parameter)]
        self.curvature: dict[int, DcpCurvature] = {}
        self._flaws: dict[int, str] = {}  # why a node has no curvature, where its data is to blame
        self.unused: dict[int, Node] = {}  # under an empty slice or a zeroth power: only their domains count
        self._parents: dict[int, list[int]] = defaultdict(list)
        self._places = {id(node): place for place, node in enumerate(self.nodes)}
        self._unclassified = set(self._places)
        self.needs_restating = False
        self.on_complex: set[int] = set()  # the nodes that are complex, or have a complex argument
        self._check_nodes()

    def _check_nodes(self) -> None:
        depth: dict[int, int] = {}
        complex_nodes: set[int] = set()
        for node in self.nodes:
            deepest = 0
            for child in children(node):
                self._parents[id(child)].append(id(node))
                deepest = max(deepest, depth[id(child)])
            depth[id(node)] = deepest + 1
            if depth[id(node)] > MAX_DEPTH:
                reason = f"it is nested more than {MAX_DEPTH} levels deep"
                raise refusal(node, reason, "give intermediate results their own Variables and equalities")
            if type(node) in compat.HOLDS_CONSTRAINTS:
                self.needs_restating = True
            elif not (compat.is_atom_type(type(node)) or compat.is_a(type(node), compat.Leaf)):
                reason = f"{type(node).__name__} is not an atom"
                raise refusal(node, reason, "state its constraints in the Problem")
            elif is_complex_node(node, below := [id(each) in complex_nodes for each in node.args]):
                complex_nodes.add(id(node))
                self.on_complex.add(id(node))
                self.needs_restating = True
            elif any(below) or type(node) is Parts:
                self.on_complex.add(id(node))
        if max(depth.values(), default=0) > SHALLOW:
            for node in self.nodes:  # CVXPY keeps these answers, so asking from below avoids deep recursion
                node.is_constant(), node.is_nonneg(), node.is_nonpos()

    def forget_above(self, changed: set[int]) -> set[int]:
        """Drop the curvature of the changed nodes and of all that depend on them. Returns their ids."""
        stale, fresh = set(changed), list(changed)
        while fresh:
            parents = set(self._parents.get(fresh.pop(), ())) - stale
            stale |= parents
            fresh += parents
        self._unclassified |= stale
        return stale

    def classify(self, form_of: Callable[[Node], Form]) -> None:
        """Apply the DCP rules. Unlike `is_dcp`, this never scans a data matrix for its sign."""
        for place in sorted(map(self._places.__getitem__, self._unclassified)):
            node = self.nodes[place]
            self.curvature[id(node)] = self._curvature(node, form_of)
        self._unclassified = set()

    def _curvature(self, node: Node, form_of: Callable[[Node], Form]) -> DcpCurvature:
        if not compat.is_atom_type(type(node)):
            return LINEAR if _is_variable(node) else CONSTANT
        is_affine_type = compat.is_affine_type(type(node))
        below = [self.curvature[id(argument)] for argument in node.args]
        is_constant = all(each.constant for each in below) and (is_affine_type or node.is_constant())
        if is_constant and type(node) not in compat.OPAQUE:
            return CONSTANT
        if 0 in node.shape or (
            type(node) in compat.POWER and isinstance(node.p, cp.Constant) and node.p.value == 0
        ):
            self.unused.update({id(each): each for each, found in zip(node.args, below) if not found.linear})
            return CONSTANT
        if type(node) in (compat.MATMUL, compat.MULTIPLY):
            convex = concave = below[0].constant or below[1].constant
        elif type(node) is compat.QUAD_FORM and below[1].constant:
            form = form_of(node)
            self._flaws[id(node)] = form.flaw
            convex, concave = bool(form.sign > 0 or form.is_zero), bool(form.sign < 0 or form.is_zero)
        else:
            convex, concave = bool(node.is_atom_convex()), bool(node.is_atom_concave())
        is_affine_atom = convex and concave and (is_affine_type or type(node) in compat.POWER)
        if is_affine_atom and all(each.linear for each in below):
            return LINEAR
        for number, each in enumerate(below):
            if not (each.convex and each.concave):
                rises, falls = node.is_incr(number), node.is_decr(number)
                convex = convex and ((each.convex and rises) or (each.concave and falls))
                concave = concave and ((each.concave and rises) or (each.convex and falls))
        return DcpCurvature(convex, concave)

    def demand(self, node: Node, shape: str, role: Node) -> None:
        """Raise DCPError unless the node is "convex", "concave" or "affine"."""
        found = self.curvature[id(node)]
        if (found.convex or shape == "concave") and (found.concave or shape == "convex"):
            return
        unknown = (each for each in post_order([node], lambda _: False) if not any(self.curvature[id(each)]))
        culprit = next(unknown, None)
        cause = (
            f"it must be {shape}" if culprit is None else f"{describe(culprit)} is neither convex nor concave"
        )
        if flaw := self._flaws.get(id(culprit)):
            cause += f": {flaw}"
        raise compat.DCPError(f"Problem does not follow DCP rules. In {describe(role)}, {cause}.")
