"""A variable's entries along a `solve_path`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import cvxpy as cp
import numpy as np

from ..plugin.path import Path
from .canvas import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NAMED = 10  # matplotlib has as many default colours


def path(
    result: Path,
    variable: cp.Variable | None = None,
    ax: "Axes | None" = None,
    labels: Sequence[str] | None = None,
) -> "Axes":
    """Draw one line for each entry of a variable, against the Parameter of a `solve_path`.

    Parameters
    ----------
    result : Path
        A path over a scalar Parameter.
    variable : cvxpy.Variable, optional
        By default, the one with the most entries.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.
    labels : sequence of str, optional
        The names of the entries, by columns. The legend lists the ten that grow largest.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes drawn in.

    Examples
    --------
    >>> import cvxpy as cp, geopg_cvx
    >>> x, weight = cp.Variable(2, name="x"), cp.Parameter(nonneg=True, name="weight")
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [3, 1]) / 2 + weight * cp.norm1(x)))
    >>> path = geopg_cvx.solve_path(problem, weight, [4, 2, 0.5])
    >>> geopg_cvx.plot.path(path, labels=["age", "height"]).figure.savefig("path.png")
    """
    if len(result) == 0 or result.values.size != len(result):
        raise ValueError("A path is drawn over one or more values of a scalar Parameter.")
    if variable is None:
        variable = max(result.variables, key=lambda each: each.size)
    values, entries = result.values.ravel(), result[variable].reshape(len(result), -1, order="F")
    if labels is not None and len(labels) != variable.size:
        raise ValueError(f"labels must name the {variable.size} entries of {variable}, not {len(labels)}.")
    ax = axes(ax)
    ranked = np.argsort(-np.nan_to_num(np.abs(entries)).max(axis=0), kind="stable")
    for index in ranked[:NAMED]:
        ax.plot(values, entries[:, index], label=f"{variable}[{index}]" if labels is None else labels[index])
    if len(ranked) > NAMED:
        ax.plot(values, entries[:, ranked[NAMED:]], color="0.75", linewidth=0.7, zorder=1)
    if values.max() >= 20 * values.min() > 0:
        ax.set_xscale("log")
    ax.set(xlabel=result.parameter.name(), ylabel=f"entries of {variable}")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax
