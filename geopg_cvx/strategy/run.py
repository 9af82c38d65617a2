"""One solve: its settings, its limits, and the tally of its steps."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..engine.geopg import Iterate, Variant
from ..engine.protocols import Vector
from ..engine.state import Ball, State
from ..model.costs import Ledger
from .outcome import Ending

Observer = Callable[[int, Callable[[], State]], bool]  # returns True to stop
Watch = Callable[[Callable[[], Vector]], None]  # hears of each iteration, and may ask for its point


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
    extrapolation: bool = True
    interior_path: bool = True
    dual: bool = True
    resuming: bool = True
    pivoting: bool = True

    @property
    def keeps_variables(self) -> bool:
        """Whether the user has asked for the paper's iteration, which runs in the user's basis."""
        return self.textbook or self.beta is not None

    @property
    def allows_models(self) -> bool:
        return self.quadratic_model and not self.keeps_variables

    @property
    def may_skip_geopg(self) -> bool:
        """For Newton steps alone. A choice of GeoPG's variant rules that out."""
        is_plain = self.alpha is None and not self.memory and self.root_finder == Settings.root_finder
        return self.newton and self.allows_models and is_plain

    def variant(self, alpha: float, step: float, **more: Any) -> Variant:
        return Variant(alpha, step, self.beta is None, self.memory, self.root_finder, **more)


class Tally:
    """What all subproblems of a solve have done. No choice of method reads it."""

    def __init__(self) -> None:
        self.iterations = self.geometric_steps = self.newton_steps = self.factorisations = 0
        self.route: tuple[str, ...] = ()  # the methods at work last, the outermost first
        self.methods: set[str] = set()  # all that have been at work
        self.ending: Ending | None = None

    def count_iteration(self, is_geometric: bool) -> None:
        self.iterations += 1
        self.geometric_steps += is_geometric

    def count_newton_step(self, factorisations: int) -> None:
        self.newton_steps += 1
        self.factorisations += factorisations

    def note_route(self, route: tuple[str, ...]) -> None:
        self.route = route
        self.methods.update(route)

    def end(self, ending: Ending) -> None:
        self.ending = ending


@dataclass(frozen=True)
class Run:
    """A method's view of the solve. Outer methods hand changed copies inwards, and all share the tally."""

    settings: Settings
    observer: Observer | None = None
    objective: Callable[[Vector], float] | None = None  # of the whole problem, for the observer
    to_user: Callable[[Vector], Vector] = np.asarray  # undoes the change of variables, for the observer
    may_move_origin: bool = False  # whether a route may end with OFF_CENTRE,
    may_move_basis: bool = False  # and with COLLINEAR
    is_spent: Callable[[], bool] = bool
    watch: Watch | None = None
    outer_methods: tuple[str, ...] = ()
    started: float = field(default_factory=time.perf_counter)
    tally: Tally = field(default_factory=Tally)

    def within(self, *methods: str) -> "Run":
        return replace(self, outer_methods=(*self.outer_methods, *methods))

    def note_route(self, inner_methods: tuple[str, ...]) -> None:
        self.tally.note_route(self.outer_methods + inner_methods)

    def tick(self, iterate: Iterate, place: Callable[[Vector], Vector] = np.asarray) -> None:
        """`place` takes the subproblem's points to the coordinates of the whole problem."""
        if self.observer is not None:
            k = self.tally.iterations

            def state() -> State:
                objective = self.objective and self.objective(place(iterate.step.point.x))
                return iterate.state(lambda y: self.to_user(place(y)), k, objective)

            if self.observer(k, state):
                self.tally.end(Ending.CALLBACK)
        if self.watch is not None:
            self.watch(lambda: place(iterate.step.point.x))
        self.tally.count_iteration(is_geometric=iterate.k > 0)

    def tick_without_ball(self, point: Callable[[], Vector], share: float, error: float) -> None:
        """For a step of another method, which knows none but the whole space."""

        def state() -> State:
            objective = self.objective(point()) if self.objective else math.nan
            everything = Ball(x := self.to_user(point()), math.inf)
            return State(
                self.tally.iterations, x, *everything, objective, share, error, 0.0, x, everything, None
            )

        if self.observer is not None and self.observer(self.tally.iterations, state):
            self.tally.end(Ending.CALLBACK)
        self.tally.count_iteration(is_geometric=False)

    def allowed(self, ledger: Ledger, operations: float) -> "Run":
        """A run that ends with COSTLY after so many more."""
        limit = ledger.operations + operations
        return replace(self, is_spent=lambda: ledger.operations > limit)

    @property
    def ending(self) -> Ending | None:
        """Why the solve must stop now, if it must."""
        tally, limit = self.tally, self.settings.time_limit
        if tally.ending is None:
            if tally.iterations >= self.settings.max_iter:
                tally.end(Ending.MAX_ITER)
            elif limit is not None and time.perf_counter() - self.started >= limit:
                tally.end(Ending.TIME_LIMIT)
        return tally.ending or (Ending.COSTLY if self.is_spent() else None)
