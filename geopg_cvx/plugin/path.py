"""A warm-started sweep over the values of one Parameter."""

import time
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..analysis.constants import dense
from ..analysis.refusal import UnsupportedProblemError
from ..analysis.split import Split
from ..analysis.weights import family_of
from ..compat import leaf_value
from ..engine.protocols import Vector
from ..model.composite import Family
from ..strategy.path.shortcuts import Shortcuts
from ..strategy.routes import takes_passes
from . import cache, threads
from .method import solve_from
from .options import Options, parse

MAX_PREDICTION = 2  # times the last change of the value; a line says little further out


@dataclass(frozen=True, eq=False)
class Path:
    """The result of `solve_path`, with one solve for each value.

    `path[x]` stacks the values of the variable x along a new first axis, with NaN where there is no solution.

    Attributes
    ----------
    parameter : cvxpy.Parameter
        The Parameter that was swept.
    values : numpy.ndarray
        Its values, of which there are `len(path)`.
    objectives : numpy.ndarray
        The Problem's value at each.
    statuses : tuple of str
        The Problem's status at each.
    variables : tuple of cvxpy.Variable
        The Problem's variables.

    Examples
    --------
    >>> import cvxpy as cp, geopg_cvx
    >>> x, weight = cp.Variable(2, name="x"), cp.Parameter(nonneg=True, name="weight")
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [3, 1]) / 2 + weight * cp.norm1(x)))
    >>> path = geopg_cvx.solve_path(problem, weight, [4, 2, 0.5])
    >>> path.objectives.round(6), path.statuses[-1], path[x].shape
    (array([5.  , 4.5 , 1.75]), 'optimal', (3, 2))
    """

    parameter: cp.Parameter
    values: Vector
    objectives: Vector
    statuses: tuple[str, ...]
    variables: tuple[cp.Variable, ...]
    _solutions: dict[int, Vector]

    def __getitem__(self, variable: cp.Variable) -> Vector:
        if getattr(variable, "id", None) not in self._solutions:
            raise KeyError(f"{variable} is not a variable of the Problem.")
        return self._solutions[variable.id]

    def __len__(self) -> int:
        return len(self.values)


class _Stop(NamedTuple):
    """The result at one value."""

    objective: float
    status: str
    solution: dict[int, Any]  # by variable id


def solve_path(problem: cp.Problem, parameter: cp.Parameter, values: Iterable[Any], **options: Any) -> Path:
    """Solve a Problem at each value of a Parameter, starting each solve from the last answers.

    It is fastest when the Parameter weighs a penalty or a loss, and neighbouring values are close.

    Parameters
    ----------
    problem : cvxpy.Problem
        It is left solved at the last value.
    parameter : cvxpy.Parameter
        One of the Problem's Parameters.
    values : iterable
        Its values, in the order of solving. All are checked before the first solve.
    **options
        Those of `solve(method="geopg")`. Limits hold for each value separately.

    Returns
    -------
    Path
        The solutions, objectives and statuses.

    Examples
    --------
    >>> import cvxpy as cp, geopg_cvx
    >>> x, weight = cp.Variable(2, name="x"), cp.Parameter(nonneg=True, name="weight")
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [3, 1]) / 2 + weight * cp.norm1(x)))
    >>> path = geopg_cvx.solve_path(problem, weight, [4, 2, 0.5])
    >>> path[x].round(6)
    array([[0. , 0. ],
           [1. , 0. ],
           [2.5, 0.5]])
    """
    if not any(parameter is each for each in problem.parameters()):
        raise ValueError(f"{parameter} is not a Parameter of the Problem.")
    values, variables = list(values), tuple(problem.variables())
    sweep = _Sweep(problem, parameter, parse(options))
    try:
        _check(parameter, values)
        stops = sweep.over(values)
    finally:
        parameter.value = sweep.solved_at
    solutions = {
        variable.id: np.full(
            (len(values), *variable.shape), np.nan, complex if variable.is_complex() else float
        )
        for variable in variables
    }
    for number, stop in enumerate(stops):
        for key, stack in solutions.items():
            if (found := stop.solution.get(key)) is not None:
                stack[number] = dense(found)
    objectives, statuses = np.array([stop.objective for stop in stops], float), tuple(s.status for s in stops)
    return Path(parameter, np.array(values), objectives, statuses, variables, solutions)


def _are_numbers(values: list[Any]) -> bool:
    return all(isinstance(value, (int, float, np.integer, np.floating)) for value in values)


def _check(parameter: cp.Parameter, values: list[Any]) -> None:
    """A bad value fails now, not half way. CVXPY's check is slow, and an interval needs only its ends."""
    is_interval = not (parameter.attributes["integer"] or parameter.attributes["boolean"])
    if values and is_interval and _are_numbers(values):
        values = [np.min(values), np.max(values)]
    for parameter.value in values:
        pass


class _Sweep:
    def __init__(self, problem: cp.Problem, parameter: cp.Parameter, options: Options) -> None:
        self.problem, self.parameter, self.options = problem, parameter, options
        self.solved_at = parameter.value  # the value that the Problem's results belong to
        self._trail: deque[tuple[float, Vector]] = deque(maxlen=2)  # the latest values and their answers

    def over(self, values: list[Any]) -> list[_Stop]:
        options = self.options
        if options.textbook or not (options.warm_start and _are_numbers(values)):
            return [self._solve(value, None) for value in values]
        is_watched = options.verbose or options.history or options.callback
        chooses_method = options.beta or options.memory or options.root_finder != Options.root_finder
        if len(values) > 2 and any(values) and not (is_watched or chooses_method):
            reference = next(value for value in reversed(values) if value)
            if (found := self._family_at(reference)) is not None:
                return self._follow(*found, float(reference), values)
        return [self._solve(value, self._predict(value)) for value in values]

    def _family_at(self, reference: Any) -> tuple[Split, Family] | None:
        self.parameter.value = reference
        with np.errstate(all="ignore"):
            try:
                split, _ = cache.current(self.problem, presolve=False)
            except UnsupportedProblemError:
                return None  # the solve will say so, or fall back
            family = family_of(split, self.parameter)
        if family is None or split.size == 0 or takes_passes(split.composite, self.options.settings(None)):
            return None
        return split, family

    def _follow(self, split: Split, family: Family, reference: float, values: list[Any]) -> list[_Stop]:
        """The usual solve takes what the shortcuts cannot, and the last value, which the Problem keeps."""
        stops = []
        with np.errstate(all="ignore"), threads.suited_to(split.composite):
            started = time.perf_counter()  # the first value pays for the set-up
            shortcuts = Shortcuts(family, len(values), self.options.settings(None))
            for number, value in enumerate(values, 1):
                start = split.start() if (guess := self._predict(value)) is None else guess
                try:
                    answer, spent = shortcuts.solve(float(value) / reference, start, started)
                except BaseException:
                    cache.forget(self.problem)  # an interrupt may have left a stored product half written
                    raise
                if answer.objective is None or number == len(values):
                    stops.append(self._solve(value, answer.x, started, spent))
                else:
                    self._trail.append((float(value), answer.x))
                    objective = split.user_value(answer.objective)
                    stops.append(_Stop(objective, cp.OPTIMAL, split.primal_values(answer.x)))
                started = time.perf_counter()
        return stops

    def _predict(self, value: Any) -> Vector | None:
        """A start on the line through the last two answers, which is exact until the active set changes."""
        if not self._trail:
            return None
        (before, old), (last, x) = self._trail[0], self._trail[-1]
        share = (float(value) - last) / (last - before) if last != before and len(old) == len(x) else 0.0
        return x + share * (x - old) if 0 < share <= MAX_PREDICTION else x

    def _solve(self, value: Any, start: Vector | None, started: float | None = None, spent: int = 0) -> _Stop:
        """The time since `started`, and `spent` iterations, count against the limits."""
        self.parameter.value = value
        options = replace(self.options, max_iter=self.options.max_iter - spent)
        objective = solve_from(start, self.problem, options, started)
        self.solved_at = value
        if _are_numbers([value]) and (x := cache.last_answer(self.problem)) is not None:
            self._trail.append((float(value), x))
        else:
            self._trail.clear()
        solution = {variable.id: leaf_value(variable) for variable in self.problem.variables()}
        return _Stop(objective, self.problem.status, solution)
