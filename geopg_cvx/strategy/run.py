"""One solve: its settings, its budget, and how it ended."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import numpy as np

from ..engine.geopg import Iterate, Variant
from ..engine.protocols import Vector
from ..engine.state import State


class Ending(Enum):
    OPTIMAL = "the optimality test passed"
    INFEASIBLE = "a certificate shows that no point meets the constraints"
    UNBOUNDED = "a certificate shows that the objective falls without bound"
    UNATTAINED = "the objective keeps falling as the variables grow, so there seems to be no minimiser"
    STALLED = "rounding errors stopped the progress"
    MAX_ITER = "max_iter was reached"
    TIME_LIMIT = "time_limit was reached"
    CALLBACK = "the callback asked to stop"


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-8
    max_iter: int = 200_000
    time_limit: float | None = None
    alpha: float | None = None
    beta: float | None = None
    memory: int = 0
    root_finder: str = "newton"
    textbook: bool = False
    # The shortcuts. Tests switch them off one by one.
    scaling: bool = True
    working_sets: bool = True
    quadratic_model: bool = True
    gram: bool = True
    newton: bool = True
    single_precision: bool = True
    stretch: bool = True

    def variant(self, alpha: float, step: float, **more: Any) -> Variant:
        return Variant(alpha, step, self.beta is None, self.memory, self.root_finder, **more)


@dataclass
class Outcome:
    ending: Ending
    x: Vector
    objective: float = math.nan
    residual: float = math.inf  # the relative optimality residual
    gap: float | None = None  # a proven bound on objective − F*
    subgradient: Vector | None = None  # of h at `anchor`, from the latest call of its prox
    anchor: Vector | None = None  # x itself, unless a limit ended the solve
    multipliers: Sequence[Vector] = ()


@dataclass
class Run:
    """Counts iterations over all subproblems, shows them to an observer, and notices the limits."""

    settings: Settings
    observer: Callable[[int, Callable[[], State]], bool] | None = None  # returns True to stop
    objective: Callable[[Vector], float] | None = None  # of the whole problem, for the observer
    iterations: int = 0
    started: float = field(default_factory=time.perf_counter)
    _ending: Ending | None = None

    def tick(self, iterate: Iterate, place: Callable[[Vector], Vector] = np.asarray) -> None:
        """`place` takes the subproblem's points to the coordinates of the whole problem."""
        if self.observer is not None:

            def state() -> State:
                objective = self.objective and self.objective(place(iterate.step.point.x))
                return iterate.state(place, self.iterations, objective)

            if self.observer(self.iterations, state):
                self._ending = Ending.CALLBACK
        self.iterations += 1

    @property
    def ending(self) -> Ending | None:
        """Why the solve must stop now, if it must."""
        if self._ending is None:
            limit = self.settings.time_limit
            if self.iterations >= self.settings.max_iter:
                self._ending = Ending.MAX_ITER
            elif limit is not None and time.perf_counter() - self.started >= limit:
                self._ending = Ending.TIME_LIMIT
        return self._ending
