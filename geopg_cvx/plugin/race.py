"""A race between the paper's iteration and the classical methods, on the user's Problem."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import cvxpy as cp
import numpy as np

from ..engine.baselines import BASELINES
from ..engine.protocols import Vector
from ..engine.step import Step
from ..model.composite import Composite
from ..model.smooth import SumPoint
from ..strategy import driver
from ..strategy.methods.first_order import for_engine, textbook_iterates
from ..strategy.prepare.scaling import ScaledProx, metric
from ..strategy.run import Ending, Run, Settings
from .inspection import textbook_form
from .method import derive_settings
from .options import parse

_OPTIONS = ("tol", "max_iter", "alpha", "beta", "root_finder", "warm_start")


@dataclass(frozen=True, eq=False)
class Trace:
    """One method's run in a `Comparison`. The arrays have an entry for each k = 0, 1, ..., `iterations`.

    Attributes
    ----------
    converged : bool
        Whether the run reached `tol`.
    iterations : int
        The last k.
    products : int
        The products with a data matrix or its transpose, or with a Gram matrix that stands for them.
    errors : numpy.ndarray
        F(xₖ⁺) less the lowest value that any method or a tight solve reached. Tiny ones are noise.
    residuals : numpy.ndarray
        ‖G‖∞, where G is the gradient mapping at xₖ.
    steps : numpy.ndarray
        The step sizes tₖ.
    gaps : numpy.ndarray
        αRₖ²/2, which bounds the error. NaN for a baseline, and if α = 0.
    product_counts : numpy.ndarray
        The products so far.

    Examples
    --------
    >>> import cvxpy as cp, geopg_cvx
    >>> x = cp.Variable(2, name="x")
    >>> loss = cp.square(x[0] - 3) + 4 * cp.square(x[0] + x[1] - 1)
    >>> problem = cp.Problem(cp.Minimize(loss + cp.norm1(x)))
    >>> trace = geopg_cvx.compare(problem)["GeoPG"]
    >>> print(trace.converged, trace.errors[3] <= trace.gaps[3])
    True True
    """

    converged: bool
    errors: Vector
    residuals: Vector
    steps: Vector
    gaps: Vector
    product_counts: Vector

    @property
    def iterations(self) -> int:
        return len(self.errors) - 1

    @property
    def products(self) -> int:
        return int(self.product_counts[-1])


@dataclass(frozen=True, eq=False)
class Race:
    traces: dict[str, Trace]
    alpha: float
    tol: float


def run_race(
    problem: cp.Problem, baselines: Iterable[str], memory: int | Iterable[int] = 0, **options: Any
) -> Race:
    """The arguments are those of `compare`."""
    chosen = parse({"max_iter": 10_000, "warm_start": False, **options}, _OPTIONS)
    given = memory if isinstance(memory, Iterable) else [memory]
    sizes = sorted({0, *(int(replace(chosen, memory=size).memory) for size in given)})
    names = [baselines] if isinstance(baselines, str) else list(baselines)
    for name in names:
        if name not in BASELINES:
            raise ValueError(f"Invalid baseline {name!r}: it must be one of {', '.join(BASELINES)}.")

    with np.errstate(all="ignore"):
        composite, start = textbook_form(problem, chosen.warm_start)
        settings = derive_settings(composite, chosen)
        alpha = composite.alpha if settings.alpha is None else settings.alpha
        lanes = _Lanes(composite, start, settings, alpha)
        solved = _solved_value(composite, start.x)
        runs = {f"L-GeoPG({size})" if size else "GeoPG": lanes.geopg(size) for size in sizes}
        runs |= {name: lanes.baseline(name) for name in names if alpha or name != "APG"}
        tables = {name: lanes.record(run) for name, run in runs.items()}

    optimum = min(solved, *(objectives.min() for objectives, *_ in tables.values()))
    traces = {
        name: Trace(bool(residuals[-1] <= settings.tol), objectives - optimum, residuals, steps, gaps, counts)
        for name, (objectives, residuals, steps, gaps, counts) in tables.items()
    }
    return Race(traces, alpha, settings.tol)


def _solved_value(composite: Composite, start: Vector) -> float:
    """F* less its constant, from the full solver: the race may end far from the optimum."""
    outcome = driver.solve(composite, start, Run(Settings(tol=1e-12, max_iter=20_000)), ())
    if outcome.ending is Ending.UNBOUNDED:
        raise ValueError("The Problem is unbounded, so there is no optimum to race to.")
    return composite.f.at(outcome.x).value + composite.h.value(outcome.x)


class _Lanes:
    """Gives every method the same start, first step and way of counting products."""

    def __init__(self, composite: Composite, start: SumPoint, settings: Settings, alpha: float) -> None:
        self.f, self.h, self.x, self.settings, self.alpha = composite.f, composite.h, start.x, settings, alpha
        self.metric = metric(start, composite.h)

    def geopg(self, memory: int) -> Iterator[tuple[Step, float]]:
        settings = replace(self.settings, memory=memory)
        for iterate in textbook_iterates(self.f.at(self.x), self.h, settings, self.alpha, self.metric):
            yield iterate.step, iterate.ball.gap if self.alpha else math.nan

    def baseline(self, name: str) -> Iterator[tuple[Step, float]]:
        first = 1 / max(self.settings.beta or float(self.metric.max()), self.alpha)
        variant = self.settings.variant(self.alpha, first, max_step=1e6 / float(self.metric.min()))
        f = for_engine(self.f.at(self.x))
        h = ScaledProx(self.h, np.ones(len(self.x)))  # each prox starts from the last, and knows its value
        for step in BASELINES[name](f, h, f.at(self.x), variant):
            yield step, math.nan

    def record(self, run: Iterator[tuple[Step, float]]) -> Vector:
        """The objectives, residuals, steps, gaps and product counts of a run, as five rows."""
        rows, before = [], self.f.ledger.products
        for step, gap in islice(run, self.settings.max_iter + 1):
            residual = float(np.abs(step.mapping).max(initial=0.0))
            rows.append((step.objective, residual, step.t, gap, self.f.ledger.products - before))
            if residual <= self.settings.tol:
                break
        return np.array(rows).T
