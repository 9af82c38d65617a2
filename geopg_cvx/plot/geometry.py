"""The picture of a step: two balls hold the optimum, and a smaller one holds their intersection."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from ..engine.protocols import Vector
from ..engine.state import Ball
from .canvas import BLUE, GREEN, ORANGE, PINK, RED, pyplot
from .scene import Scene, intersected, outline, radius

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def balls(problem: cp.Problem, steps: int | Iterable[int] = 1, ax: Any = None, **options: Any) -> Any:
    """Draw the balls of one iteration, or a grid of several, over the contours of the objective.

    Parameters
    ----------
    problem : cvxpy.Problem
        A model of the form smooth + prox, with two scalar unknowns and α > 0.
    steps : int or iterable of int
        The iteration, or the iterations, to draw.
    ax : matplotlib.axes.Axes or array of them, optional
        One Axes for each step, to which no legend is added. By default, a new figure with a legend.
    **options
        Those of `iterate`, but the run starts from zero unless `warm_start=True`.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        `ax` if it was given. Otherwise one Axes for an int, and an array of them for an iterable.

    Examples
    --------
    >>> import cvxpy as cp, geopg_cvx
    >>> x = cp.Variable(2, name="x")
    >>> loss = cp.square(x[0] - 3) + 4 * cp.square(x[0] + x[1] - 1)
    >>> problem = cp.Problem(cp.Minimize(loss + cp.norm1(x)))
    >>> panels = geopg_cvx.plot.balls(problem, [1, 2, 3], memory=2)
    >>> panels[0].figure.savefig("steps.png")
    """
    plt = pyplot()
    scene = Scene(problem, steps, options)
    count = len(scene.steps)
    columns = 2 if count == 4 else min(count, 3)
    if ax is not None:
        panels = list(np.ravel(ax))
        if len(panels) != count:
            raise ValueError(f"ax must hold one Axes for each of the {count} steps, not {len(panels)}.")
    elif count == 1:
        figure = plt.figure()
        panels = [lone_panel(figure)]
    else:
        figure = plt.figure()
        panels = _grid(figure, count, columns)
    for panel, k in zip(panels, scene.steps):
        draw_step(panel, scene, k)
    if ax is not None:
        return ax  # the caller lays out this figure, and ax.legend() finds the labels
    add_legend(figure, panels, columns=1 if count == 1 else columns + 1)
    return np.array(panels) if isinstance(steps, Iterable) else panels[0]


def lone_panel(figure: "Figure") -> "Axes":
    """A square with room for a legend on its right. Its fixed place holds an animation still."""
    figure.set_size_inches(7.6, 5.0)
    return figure.add_axes((0.125, 0.1, 0.526, 0.8))


def _grid(figure: "Figure", count: int, columns: int) -> list["Axes"]:
    """Squares above a legend. They are placed in inches, since automatic layouts clip equal-aspect axes."""
    cell, side, legend = 3.9, 2.85, 0.8
    width, height = cell * columns, cell * math.ceil(count / columns) + legend
    figure.set_size_inches(width, height)
    panels = []
    for number in range(count):
        row, column = divmod(number, columns)
        left, bottom = cell * column + 0.9, height - cell * row - side - 0.45
        panels.append(figure.add_axes((left / width, bottom / height, side / width, side / height)))
    return panels


def draw_step(ax: "Axes", scene: Scene, k: int) -> None:
    state, (middle, half) = scene.states[k], scene.window(k)
    _contours(ax, *scene.heights(middle, half))

    lens = outline(intersected(state), state.center)
    ax.fill(*lens.T, color=GREEN, alpha=0.25, linewidth=0, label="intersection", gid="intersection")
    for ball in state.memory_balls:
        _circle(ax, ball, "memory", "remembered balls", edgecolor=PINK, linestyle=":")
    _circle(ax, state.new_ball, "new", "new ball, around $x_k^{++}$", edgecolor=ORANGE)
    _mark(ax, state.new_ball.center, "+", ORANGE)
    if state.old_ball is not None:
        last = scene.states[k - 1]
        _circle(ax, state.old_ball, "old", "old ball, around $c_{k-1}$", edgecolor=BLUE)
        _mark(ax, last.center, "+", BLUE)
        line = np.array([last.x, state.line_point, last.center]).T  # Newton's root may lie beyond c
        ax.plot(*line, color="0.25", linewidth=1, label="line from $x_{k-1}^+$ to $c_{k-1}$", gid="line")
    enclosing = Ball(state.center, state.radius2)
    _circle(ax, enclosing, "enclosing", "enclosing ball, around $c_k$", edgecolor=GREEN, linestyle="--")
    _mark(ax, state.center, "+", GREEN)
    _mark(ax, scene.optimum, "*", RED, label="optimum $x^*$", markersize=13)
    _mark(ax, state.line_point, "o", "black", label="$x_k$", markersize=6, markerfacecolor="white")
    _mark(ax, state.x, "o", "black", label="$x_k^+$", markersize=4)

    ax.set_xlim(middle[0] - half, middle[0] + half)
    ax.set_ylim(middle[1] - half, middle[1] + half)
    ax.set_aspect("equal")
    ax.locator_params(nbins=4)
    ax.tick_params(labelsize=9)
    ax.set_xlabel(scene.labels[0])
    ax.set_ylabel(scene.labels[1])
    title = f"$k$ = {k},  $R_k$ = {radius(enclosing):.3g}"
    ax.set_title(title, y=1, pad=16)  # leaves room for the axis offset of a late step


def add_legend(figure: "Figure", panels: list["Axes"], columns: int) -> None:
    """One legend outside the panels, where it hides no ball."""
    entries = {label: handle for panel in panels for handle, label in zip(*panel.get_legend_handles_labels())}
    place: Any = "center right" if columns == 1 else "lower center"
    figure.legend(list(entries.values()), list(entries), loc=place, ncols=columns, frameon=False)


def _contours(ax: "Axes", across: Vector, up: Vector, values: Vector) -> None:
    known = values[~np.isnan(values)]
    if known.size and np.ptp(known) > 1e-13 * np.abs(known).max():  # else they would show rounding noise
        levels = known.min() + np.ptp(known) * np.linspace(0.06, 0.95, 10) ** 2  # evenly spaced on a bowl
        ax.contour(across, up, values, levels, colors="0.8", linewidths=0.7, linestyles="solid", zorder=0)
    if 0 < known.size < values.size:
        ax.contourf(across, up, np.isnan(values), [0.5, 1.5], colors="0.93", zorder=0)


def _circle(ax: "Axes", ball: Ball, name: str, label: str, **style: Any) -> None:
    circle = pyplot().Circle(tuple(ball.center), radius(ball), fill=False, linewidth=1.7, **style)
    circle.set(gid=name, label=label)
    ax.add_patch(circle)


def _mark(ax: "Axes", point: Vector, marker: str, color: str, **style: Any) -> None:
    ax.plot(*point, marker=marker, color=color, linestyle="none", **{"markersize": 9, **style})
