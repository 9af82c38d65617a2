"""What the picture of one step shows, as numbers: the States, the window, the contours, the intersection."""

from collections.abc import Iterable, Sequence
from itertools import islice
from numbers import Integral
from typing import Any

import cvxpy as cp
import numpy as np

from ..engine.protocols import Vector
from ..engine.state import Ball, State
from ..model.composite import inside
from ..plugin.inspection import iterate, textbook_form

GRID = 45  # samples of F along each side of the window


class Scene:
    """A run of the paper's iteration on a Problem in the plane."""

    def __init__(self, problem: cp.Problem, steps: int | Iterable[int], options: dict[str, Any]) -> None:
        self.steps = list(steps) if isinstance(steps, Iterable) else [steps]
        if not self.steps or not all(isinstance(k, Integral) and k >= 0 for k in self.steps):
            raise ValueError(f"Invalid steps={steps!r}: it must be one or more whole numbers, at least 0.")
        self.composite, _ = textbook_form(problem, warm_start=False)
        self.labels = [
            part + (variable.name() if variable.size == 1 else f"{variable.name()}[{index}]")
            for variable in problem.variables()
            for index in range(min(variable.size, 3))
            for part in (("Re ", "Im ") if variable.is_complex() else ("",))
        ]
        if len(self.labels) != 2 or self.composite.f.size != 2:
            raise ValueError(
                f"Balls are drawn for two scalar unknowns, and this Problem has {self.composite.f.size}. "
                "plot.convergence works for any number."
            )
        run = iterate(problem, **{"warm_start": False, **options})
        if not (self.composite.alpha if options.get("alpha") is None else options["alpha"]):
            raise ValueError(
                "With α = 0 no ball is known to hold the optimum: add a ridge term, or pass alpha."
            )
        self.states = list(islice(run, max(self.steps) + 1))
        if options.get("alpha") is not None:  # it may be too large, which a later step would refute
            run = iterate(problem, warm_start=False)
        # In the plane, a few hundred more steps cost little and reach rounding level.
        self.optimum = min([self.states[-1], *islice(run, 200)], key=lambda state: state.residual).x

    def window(self, k: int) -> tuple[Vector, float]:
        """The middle and half the side of a square that follows the balls as they shrink."""
        state = self.states[k]
        size = radius(Ball(state.center, state.radius2))
        points = [state.x, state.line_point, state.center - size, state.center + size]
        if k:
            points += [self.states[k - 1].x, self.states[k - 1].center]
        for ball in intersected(state)[:2]:
            if radius(ball) <= 4 * size:  # a far larger ball shows as an arc
                points += [ball.center - radius(ball), ball.center + radius(ball)]
        low, high = np.min(points, axis=0), np.max(points, axis=0)
        finest = 1e-12 * (float(np.abs(state.x).max()) or 1.0)
        return (low + high) / 2, max(0.54 * float((high - low).max()), finest)

    def heights(self, middle: Vector, half: float) -> tuple[Vector, Vector, Vector]:
        """A grid over the window, and F on it: NaN outside the constraints and the domain."""

        def height(x: Vector) -> float:
            is_feasible = np.abs(inside(self.composite.h, x) - x).max() <= 1e-3 * half
            return self.composite.objective(x) if is_feasible else np.nan

        across, up = np.linspace(middle - half, middle + half, GRID).T
        with np.errstate(all="ignore"):
            values = np.array([[height(np.array([a, b])) for a in across] for b in up])
        return across, up, np.where(np.isfinite(values), values, np.nan)


def radius(ball: Ball) -> float:
    return max(ball.radius2, 0.0) ** 0.5


def intersected(state: State) -> list[Ball]:
    return [state.new_ball, *([state.old_ball] if state.old_ball else []), *state.memory_balls]


def outline(balls: Sequence[Ball], inner: Vector) -> Vector:
    """The boundary of the balls' intersection: where rays from a point inside first leave a ball."""
    angles = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    rays = np.column_stack([np.cos(angles), np.sin(angles)])
    reach = np.full(len(rays), np.inf)
    for center, radius2 in balls:
        apart = center - inner
        along = rays @ apart
        reach = np.minimum(reach, along + np.sqrt(np.maximum(along**2 + radius2 - apart @ apart, 0.0)))
    return inner + np.maximum(reach, 0.0)[:, None] * rays
