"""A warm-started sweep over the values of one Parameter."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ..analysis.constants import dense
from ..compat import leaf_value
from ..engine.protocols import Vector
from .method import solve


@dataclass(frozen=True, eq=False)
class Path:
    """One solve for each value. `path[x]` stacks a variable's values, with NaN where there is no solution."""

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


def solve_path(problem: cp.Problem, parameter: cp.Parameter, values: Iterable[Any], **options: Any) -> Path:
    """Solve at each value in turn, starting from the last answer. The Problem is left solved at the last."""
    if not any(parameter is each for each in problem.parameters()):
        raise ValueError(f"{parameter} is not a Parameter of the Problem.")
    values, before = list(values), parameter.value
    try:
        for value in values:  # a bad value fails now, not half way
            parameter.value = value
    finally:
        parameter.value = before
    variables = tuple(problem.variables())
    solutions = {variable.id: np.full((len(values), *variable.shape), np.nan) for variable in variables}
    objectives, statuses = [], []
    for number, value in enumerate(values):
        parameter.value = value
        objectives.append(solve(problem, **options))
        statuses.append(problem.status)
        for variable in variables:
            if (found := leaf_value(variable)) is not None:
                solutions[variable.id][number] = dense(found)
    return Path(
        parameter, np.array(values), np.array(objectives, float), tuple(statuses), variables, solutions
    )
