"""Short descriptions of expressions, in the user's names."""

from typing import Any

import cvxpy as cp
import numpy as np

from .. import compat
from ..atoms.constraint_rules import rule_of
from ..atoms.registry import Node

MAX_LENGTH = 120
_FUNCTIONS = {
    "GeoMean": "geo_mean",
    "HuberAtom": "huber",
    "MatrixFrac": "matrix_frac",
    "Parts": "parts",
    "Pnorm": "norm",
    "QuadForm": "quad_form",
    "Sum": "sum",
    "Trace": "trace",
}
_INFIX = {compat.MATMUL: "@", compat.MULTIPLY: "*", compat.DIVIDE: "/"}


def describe(item: Any) -> str:
    """An expression or a constraint in one line. Data shows as its shape, and deep parts as '...'."""
    if isinstance(item, str):
        return item
    if isinstance(item, cp.Constraint) and (symbol := rule_of(item).symbol):
        text = f" {symbol} ".join(_text(side, 5) for side in item.args)
    else:
        text = _text(item, 7)
    return text if len(text) <= MAX_LENGTH else text[: MAX_LENGTH - 3] + "..."


def atom_name(node: Node) -> str:
    """The function that the user called, where its class has another name."""
    name = type(node).__name__.removesuffix("Approx")
    return _FUNCTIONS.get(name, name)


def _text(node: Node, depth: int) -> str:
    kind, name = type(node), atom_name(node)
    if isinstance(node, cp.Variable | cp.Parameter):
        return node.name()
    if isinstance(node, cp.Constant):
        is_number = node.size == 1 and isinstance(node.value, np.ndarray | np.number | float | int)
        return f"{np.asarray(node.value).item():.4g}" if is_number else f"[{'×'.join(map(str, node.shape))}]"
    if depth == 0 or not all(isinstance(argument, cp.Expression) for argument in node.args):
        return "..." if depth == 0 else f"{name}(...)"
    if kind is compat.PROMOTE or kind in compat.WRAPS:
        return _text(node.args[0], depth)
    shown = node.args[:4]
    parts = [_text(argument, depth - 1) for argument in shown] + ["..."] * (len(node.args) > 4)
    if kind is compat.ADD:
        return " + ".join(parts).replace("+ -", "- ")
    tight = [f"({part})" if type(argument) is compat.ADD else part for argument, part in zip(shown, parts)]
    if kind in _INFIX:
        return f" {_INFIX[kind]} ".join(tight)
    if kind is compat.NEGATE:
        return f"-{tight[0]}"
    if kind is compat.TRANSPOSE:
        return f"{tight[0]}.T"
    if kind in compat.INDEX:
        return f"{tight[0]}[{_key(compat.index_key(node))}]"
    if kind in compat.POWER:
        return f"power({parts[0]}, {_text(node.p, 1)})"
    if kind is cp.quad_over_lin and parts[1] == "1":
        name, parts = "sum_squares", parts[:1]
    if kind in compat.PNORM and node.p != 2:
        parts.append(f"{float(node.p):g}")
    if getattr(node, "axis", None) is not None:
        parts.append(f"axis={node.axis}")
    return f"{name}({', '.join(parts)})"


def _key(key: Any) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(_key, key))
    if isinstance(key, slice):
        ends = ["" if end is None else str(end) for end in (key.start, key.stop)]
        return ":".join(ends + [str(key.step)] * (key.step is not None))
    return str(key) if np.ndim(key) == 0 else "..."
