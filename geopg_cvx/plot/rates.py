"""How fast the error falls: GeoPG beside its bounds, and beside other methods."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from ..engine.protocols import EPS, Vector
from ..plugin.inspection import textbook_form
from ..plugin.race import Race, Trace, run_race
from .canvas import BLUE, GREEN, ORANGE, PINK, RED, SKY, axes, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BASELINE_COLORS = {"APG": ORANGE, "FISTA-restart": GREEN, "PG": "0.45"}
NOISE = 1000 * EPS  # of the size of F. Products that a run updates drift by up to a tenth of this


def convergence(
    problem: cp.Problem, against: str = "iterations", ax: "Axes | None" = None, **options: Any
) -> "Axes":
    """Draw the error of the paper's iteration, its certified gap and the theorem's bound on that gap.

    The curves end where the error reaches the rounding level of the objective, which a grey band marks.
    With α = 0 nothing is certified, and only the error is drawn.

    Parameters
    ----------
    problem : cvxpy.Problem
        A model of the form smooth + prox.
    against : str
        The cost on the horizontal axis: "iterations" or "products".
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.
    **options
        Those of `compare`, without `baselines` and with one `memory` size.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes drawn in.

    Examples
    --------
    >>> import cvxpy as cp, geopg_cvx
    >>> x = cp.Variable(2, name="x")
    >>> loss = cp.square(x[0] - 3) + 4 * cp.square(x[0] + x[1] - 1)
    >>> problem = cp.Problem(cp.Minimize(loss + cp.norm1(x)))
    >>> geopg_cvx.plot.convergence(problem).figure.savefig("convergence.png")
    """
    pyplot()
    _check(against)
    result = run_race(problem, baselines=(), **options)
    trace = list(result.traces.values())[-1]
    level = _rounding_level(problem, trace, options.get("warm_start", False))
    shown = np.minimum.accumulate(trace.errors) > level  # the gap goes on falling, but the error cannot
    cost, ax = _cost(trace, against)[shown], axes(ax)
    if result.alpha:
        factors = np.r_[1.0, 1 - np.sqrt(np.minimum(result.alpha * trace.steps[1:], 1.0))]
        label = r"theorem: a factor $1 - \sqrt{\alpha t_k}$ a step"
        ax.plot(cost, _positive(trace.gaps[0] * np.cumprod(factors[shown])), ":", color="0.3", label=label)
        label = r"certified gap $\alpha R_k^2/2$"
        ax.plot(cost, _positive(trace.gaps[shown]), "--", color=GREEN, label=label)
    ax.plot(cost, trace.errors[shown], color=BLUE, label="error $F(x_k^+) - F^*$")
    if not shown.all():
        ax.axhspan(level / 100, level, color="0.9", gid="rounding")
        ax.annotate(
            "rounding of $F$", (0.98, level / 10), xycoords=ax.get_yaxis_transform(), ha="right", va="center"
        )
    return _finish(ax, against, "distance from the optimal value", legend="lower left")


def _rounding_level(problem: cp.Problem, trace: Trace, warm_start: bool) -> float:
    """The error below which values of F are noise. It ignores the gap, so a false α still shows."""
    composite, start = textbook_form(problem, warm_start)
    with np.errstate(all="ignore"):
        t = float(trace.steps[0])
        first = composite.h.prox(start.x - t * start.gradient, t)
        # F* is F(first) less its error, and a Gram matrix gives f as a difference from f(0).
        values = composite.f.at(first).value, composite.h.value(first), composite.f.at(0 * first).value
    size = trace.errors[0] + sum(abs(value) for value in values if np.isfinite(value))
    rise = np.diff(trace.errors).max(initial=0.0)  # GeoPG's objective rises by rounding alone
    return float(max(NOISE * size, 10 * rise)) or EPS


def draw_race(result: Race, against: str, ax: "Axes | None") -> "Axes":
    _check(against)
    ax, colors = axes(ax), cycle([BLUE, RED, PINK, SKY])
    for name, trace in result.traces.items():
        color, width = (_BASELINE_COLORS[name], 1.2) if name in _BASELINE_COLORS else (next(colors), 2.0)
        ax.plot(_cost(trace, against), _positive(trace.errors), color=color, linewidth=width, label=name)
    ends = [_cost(trace, against)[-1] for trace in result.traces.values()]
    if max(ends) > 4 * min(ends) > 0:  # a slow method must not squeeze the others against the axis
        ax.set_xlim(0, 4 * min(ends))
    return _finish(ax, against, "error $F(x_k^+) - F^*$")


def _check(against: str) -> None:
    if against not in ("iterations", "products"):
        raise ValueError(f'Invalid against={against!r}: it must be "iterations" or "products".')


def _cost(trace: Trace, against: str) -> Vector:
    return trace.product_counts if against == "products" else np.arange(trace.iterations + 1)


def _positive(values: Vector) -> Vector:
    return np.where(values > 0, values, np.nan)


def _finish(ax: "Axes", against: str, quantity: str, legend: Any = "best") -> "Axes":
    ax.set_yscale("log")
    ax.set(xlabel=against, ylabel=quantity)
    ax.locator_params(axis="x", integer=True)
    ax.grid(color="0.92")
    ax.legend(loc=legend)
    return ax
