"""`compare`, and its result as a table or a figure."""

import html
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import cvxpy as cp

from ..engine.baselines import BASELINES
from ..plot.rates import draw_race
from .race import Race, Trace, run_race

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("method", "iterations", "products", "F − F*", "‖G‖∞", "converged")


class Comparison(Race):
    """The result of `compare`. It prints as a table, and `race[name]` is one method's `Trace`.

    Attributes
    ----------
    traces : dict
        The `Trace` of each method, by its name.
    alpha : float
        The strong convexity constant that the methods were given.
    tol : float
        The ‖G‖∞ at which they stopped.

    Examples
    --------
    >>> import cvxpy as cp, geopg_cvx
    >>> x = cp.Variable(2, name="x")
    >>> loss = cp.square(x[0] - 3) + 4 * cp.square(x[0] + x[1] - 1)
    >>> problem = cp.Problem(cp.Minimize(loss + cp.norm1(x)))
    >>> print(geopg_cvx.compare(problem, baselines=["PG"]))
    Each method runs until ‖G‖∞ ≤ 1e-08, with α = 0.9377.
    method  iterations  products  F − F*  ‖G‖∞  converged
    GeoPG   ...  yes
    PG      ...  yes
    """

    def __getitem__(self, name: str) -> Trace:
        if name not in self.traces:
            raise KeyError(f"{name!r} did not run. The methods are {', '.join(self.traces)}.")
        return self.traces[name]

    def plot(self, against: str = "iterations", ax: "Axes | None" = None) -> "Axes":
        """Draw each method's error, up to four times the cost of the fastest.

        Parameters
        ----------
        against : str
            The cost on the horizontal axis: "iterations" or "products".
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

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
        >>> geopg_cvx.compare(problem).plot("products").figure.savefig("race.png")
        """
        return draw_race(self, against, ax)

    def _caption(self) -> str:
        return f"Each method runs until ‖G‖∞ ≤ {self.tol:g}, with α = {self.alpha:.4g}."

    def _rows(self) -> list[tuple[str, ...]]:
        return [
            (
                name,
                str(trace.iterations),
                str(trace.products),
                f"{trace.errors[-1]:.1e}",
                f"{trace.residuals[-1]:.1e}",
                "yes" if trace.converged else "no",
            )
            for name, trace in self.traces.items()
        ]

    def __repr__(self) -> str:
        rows = [_COLUMNS, *self._rows()]
        first, *widths = (max(map(len, column)) for column in zip(*rows))
        lines = ["  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows]
        return "\n".join([self._caption(), *lines])

    def _repr_html_(self) -> str:
        def row(tag: str, cells: tuple[str, ...]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = row("th", _COLUMNS) + "".join(row("td", cells) for cells in self._rows())
        return f"<p>{html.escape(self._caption())}</p><table>{body}</table>"


def compare(
    problem: cp.Problem,
    *,
    baselines: Iterable[str] = tuple(BASELINES),
    memory: int | Iterable[int] = 0,
    **options: Any,
) -> Comparison:
    """Race the paper's iteration against classical methods. The Problem is left untouched.

    All methods share the start and the rule for the step.

    Parameters
    ----------
    problem : cvxpy.Problem
        A model of the form smooth + prox.
    baselines : iterable of str
        Any of "APG", "FISTA-restart" and "PG"; by default all. APG is left out if α = 0.
    memory : int or iterable of int
        Each size above 0 adds a run named like "L-GeoPG(10)".
    **options
        A run stops at ‖G‖∞ ≤ `tol` (1e-8), which is an absolute test, or after `max_iter` (10,000)
        iterations. It starts from zero unless `warm_start=True`. `alpha`, `beta` and `root_finder` are as
        in a solve.

    Returns
    -------
    Comparison
        Each method's run.

    Examples
    --------
    >>> import cvxpy as cp, geopg_cvx
    >>> x = cp.Variable(2, name="x")
    >>> loss = cp.square(x[0] - 3) + 4 * cp.square(x[0] + x[1] - 1)
    >>> problem = cp.Problem(cp.Minimize(loss + cp.norm1(x)))
    >>> race = geopg_cvx.compare(problem, baselines=["PG"], memory=5)
    >>> list(race.traces)
    ['GeoPG', 'L-GeoPG(5)', 'PG']
    >>> race["GeoPG"].iterations < race["PG"].iterations
    True
    """
    race = run_race(problem, baselines, memory, **options)
    return Comparison(race.traces, race.alpha, race.tol)
