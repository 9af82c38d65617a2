"""The split in words, for a terminal and for a notebook."""

import html
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..engine.protocols import Vector
from .curvature import Constant
from .naming import describe
from .split import Split


class Row(NamedTuple):
    role: str  # "presolve", "lowered", "smooth", "prox" or "multipliers"
    atom: str
    term: str


@dataclass(frozen=True)
class Analysis:
    """The result of `analyze`. Printed, or shown in a notebook, it also lists the role of each term.

    Attributes
    ----------
    alpha : float
        A proven strong convexity constant of the smooth part, or 0.0.
    beta : float or None
        A Lipschitz constant of its gradient, or None if there is none.
    route : str
        The methods with which a default solve sets out, the outermost first.

    Examples
    --------
    >>> import cvxpy as cp, geopg_cvx
    >>> x = cp.Variable(2, name="x")
    >>> loss = cp.square(x[0] - 3) + 4 * cp.square(x[0] + x[1] - 1)
    >>> problem = cp.Problem(cp.Minimize(loss + cp.norm1(x)))
    >>> analysis = geopg_cvx.analyze(problem)
    >>> round(analysis.alpha, 2), round(analysis.beta, 2), analysis.route
    (0.94, 17.06, 'proximal Newton > GeoPG')
    """

    alpha: float  # a proven strong convexity constant of the smooth part, or 0.0
    beta: float | None  # a Lipschitz constant of its gradient, or None if there is none
    route: str  # the methods with which a default solve sets out, the outermost first
    _rows: tuple[Row, ...]
    _heading: str
    _reasons: tuple[str, str]

    def _constants(self) -> list[tuple[str, str]]:
        values = f"α = {self.alpha:.4g}", "β: none" if self.beta is None else f"β = {self.beta:.4g}"
        return list(zip(values, self._reasons))

    def __str__(self) -> str:
        constants = (f"{value}: {why}" for value, why in self._constants())
        return "\n".join([self._heading, *table(self._rows), f"Route: {self.route}", *constants])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        def cells(tag: str, texts: Any) -> str:
            return (
                "<tr>"
                + "".join(f'<{tag} style="text-align:left">{html.escape(t)}</{tag}>' for t in texts)
                + "</tr>"
            )

        body = cells("th", Row._fields) + "".join(cells("td", row) for row in self._rows)
        notes = "<br>".join(
            f"<b>{html.escape(value)}</b>: {html.escape(why)}" for value, why in self._constants()
        )
        route = f"<b>Route</b>: {html.escape(self.route)}"
        return f"<p>{html.escape(self._heading)}</p><table>{body}</table><p>{route}<br>{notes}</p>"


def report(split: Split, alpha: Constant, beta: Constant, route: tuple[str, ...]) -> Analysis:
    reasons = alpha.reason, beta.reason
    return Analysis(alpha.value or 0.0, beta.value, in_words(route), rows(split), heading(split), reasons)


def in_words(route: tuple[str, ...]) -> str:
    return " > ".join(route) or "analysis alone"


def heading(split: Split) -> str:
    slots = split.expressions.slots
    names = _some([f"{slot.variable.name()} {slot.variable.shape or '(scalar)'}" for slot in slots], 6)
    goal = "the objective" if split.sign > 0 else "the negative of the objective"
    extra = split.whole_size - split.expressions.size
    text = (
        f"Minimise {'the square of the norm in ' if split.norm else ''}{goal} over {names or 'no variables'}"
    )
    return text + (f" and {extra} epigraph variables." if extra else ".")


def rows(split: Split) -> tuple[Row, ...]:
    placement = split.placement
    found = [("smooth", part.atom.name, part.sources) for part in split.losses]
    if split.composite.f.linear.any():
        pairs = zip(split.objective.linear, split.objective.linear_sources)
        sources = [source for row, source in pairs if not row.is_constant]
        found.append(("smooth", "linear", sources or ["left by presolve"]))
    inside = [each.part for each in placement.entries if each.part.atom.bend is None]
    found += [
        ("prox", part.atom.name, part.sources) for part in inside + [block.part for block in placement.blocks]
    ]
    if chains := placement.chains:
        found.append(("prox", chains.atom.name, [s for each in chains.links for s in each.part.sources]))
    found += [("prox", "linear row", block.part.sources) for block in placement.budgets]
    found += [("multipliers", part.atom.name, part.sources) for part in placement.coupled]
    lowered = [item for item, _ in split.stand_ins.values()]
    found = [("lowered", "by CVXPY", lowered)] * bool(lowered) + found
    return (*_reductions(split), *(Row(role, name, _some_terms(sources)) for role, name, sources in found))


def _reductions(split: Split) -> Iterator[Row]:
    notes = split.presolved.notes if split.presolved else []
    for action in dict.fromkeys(note.action for note in notes):
        alike = [note for note in notes if note.action == action]
        count, columns = sum(note.rows for note in alike), np.concatenate([note.columns for note in alike])
        yield Row(
            "presolve", action, f"{count} row{'s' * (count > 1)}" if count else _entries(split, columns)
        )


def _entries(split: Split, columns: Vector) -> str:
    """The variables that these entries of the whole x belong to."""
    slots = split.expressions.slots
    starts = [*(slot.start for slot in slots), split.expressions.size]
    *counts, extra = np.bincount(np.searchsorted(starts, columns, "right") - 1, minlength=len(starts))
    names = [
        f"{count} of {slot.variable.name()}" if count < slot.size else slot.variable.name()
        for slot, count in zip(slots, counts)
        if count
    ]
    return _some(names + [f"{extra} of the epigraph variables"] * bool(extra), 4)


def table(found: tuple[Row, ...]) -> list[str]:
    width = max((len(row.atom) for row in found), default=0)
    lines = [f"  {row.role:<11}  {row.atom:<{width}}  {row.term}" for row in found]
    return lines if len(lines) <= 30 else [*lines[:30], f"  ... and {len(lines) - 30} more"]


def _some_terms(sources: list[Any]) -> str:
    distinct = list({id(source): source for source in sources}.values())
    return _some([describe(source) for source in distinct[:3]] + [""] * (len(distinct) - 3), 2)


def _some(names: list[str], most: int) -> str:
    return (
        ", ".join(names)
        if len(names) <= most + 1
        else f"{', '.join(names[:most])} and {len(names) - most} more"
    )
