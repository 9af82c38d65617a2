"""What we keep of a Problem between solves. It lives beside it, so copies and pickles never see it."""

import weakref
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import cvxpy as cp

from ..analysis.expressions import Expressions
from ..analysis.split import Split
from ..atoms import registry
from ..engine.protocols import Vector
from ..strategy.resume.memory import Memory
from . import heap


@dataclass
class Kept:
    expressions: Expressions
    readers: dict
    splits: dict[bool, Split] = field(default_factory=dict)  # with presolve, and without
    memories: dict[bool, Memory] = field(default_factory=lambda: defaultdict(Memory))  # likewise
    answer: Vector | None = None
    multipliers: Sequence[Vector] = ()


_KEPT: "weakref.WeakKeyDictionary[cp.Problem, Kept]" = weakref.WeakKeyDictionary()


def current(problem: cp.Problem, reuse: bool = True, presolve: bool = True) -> tuple[Split, Kept]:
    """The split at the Parameters' present values."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"Expected a cvxpy.Problem, not {type(problem).__name__}.")
    kept = _KEPT.pop(problem, None)  # put back only if all goes well
    if kept is None or not reuse or kept.readers != registry.READERS:
        kept = Kept(Expressions(problem), dict(registry.READERS))
        heap.expect_vectors(kept.expressions.size)
    if kept.expressions.refresh():
        kept.splits.clear()
    if presolve not in kept.splits:
        kept.splits[presolve] = split = Split(kept.expressions, presolve)
        if presolve and split.presolved is None:
            kept.splits[False] = split
    _KEPT[problem] = kept
    return kept.splits[presolve], kept


def last_answer(problem: cp.Problem) -> Vector | None:
    """The whole x of the latest solve, if that was ours and ended at an optimum."""
    return _KEPT[problem].answer if problem in _KEPT else None


def forget(problem: cp.Problem) -> None:
    _KEPT.pop(problem, None)


def fresh(problem: cp.Problem) -> Split:
    """A split that shares nothing with later solves, on the user's own variables."""
    forget(problem)
    split, _ = current(problem, presolve=False)
    forget(problem)
    return split
