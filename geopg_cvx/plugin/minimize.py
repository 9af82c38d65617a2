"""The engine without a CVXPY model, for a user's own gradient and prox."""

import warnings
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..atoms.custom import CustomLoss, CustomProx
from ..engine.protocols import Vector
from ..model.composite import Composite
from ..model.functions import Prox, Zero
from ..model.maps.linear import LinearMap
from ..model.smooth import SmoothSum, Term
from ..strategy.methods.descent import Descent
from ..strategy.outcome import Ending
from ..strategy.run import Run
from .options import parse
from .progress import Progress, Record
from .write_back import status_of

_OPTIONS = (
    "tol",
    "max_iter",
    "time_limit",
    "alpha",
    "beta",
    "memory",
    "root_finder",
    "verbose",
    "history",
    "callback",
)


@dataclass(frozen=True, eq=False)
class Result:
    """The result of `minimize`.

    Attributes
    ----------
    x : numpy.ndarray
        The point found, in the shape of the start.
    objective : float
        f(x) + h(x).
    status : str
        As in CVXPY, such as "optimal" or "user_limit".
    num_iters : int
        The iterations taken.
    residual : float
        The relative residual that the optimality test compared with `tol`.
    gap : float or None
        A bound on the objective's error, as far as the given `alpha` is right. None without `alpha`.
    history : list of dict or None
        With `history=True`, a record of each iteration.

    Examples
    --------
    >>> import geopg_cvx
    >>> f = (lambda x: ((x - 2) ** 2).sum() + 1, lambda x: 2 * (x - 2))
    >>> result = geopg_cvx.minimize(f, None, [0.0, 5.0], alpha=2)
    >>> result.status, round(result.objective, 6), result.gap < 1e-8
    ('optimal', 1.0, True)
    """

    x: Vector
    objective: float
    status: str
    num_iters: int
    residual: float
    gap: float | None
    history: list[Record] | None


def minimize(f: Any, h: Any, x0: Any, **options: Any) -> Result:
    """Minimise f(x) + h(x) by the paper's iteration, without a CVXPY model.

    Parameters
    ----------
    f : tuple or object
        The smooth convex part: the functions `value(x)` and `gradient(x)`, as a pair or as methods.
    h : tuple, object or None
        The other convex part: `value(x)` and `prox(v, t)`, the minimiser of t·h(z) + ‖z − v‖²/2, likewise.
    x0 : array_like
        The start. The functions get arrays of its shape.
    **options
        `tol`, `max_iter`, `time_limit`, `alpha`, `beta`, `memory`, `root_finder`, `verbose`, `history` and
        `callback`, as in a solve. Nothing is derived from a model, so `beta` cannot be "auto".

    Returns
    -------
    Result
        The point and its status. A solve that ends unfinished also warns.

    Examples
    --------
    >>> import geopg_cvx, numpy as np
    >>> b = np.array([3.0, 0.5])
    >>> f = (lambda x: np.sum((x - b) ** 2) / 2, lambda x: x - b)
    >>> h = (lambda x: np.abs(x).sum(), lambda v, t: v - np.clip(v, -t, t))
    >>> geopg_cvx.minimize(f, h, np.zeros(2)).x.round(6)
    array([2., 0.])
    """
    chosen = parse(options, _OPTIONS)
    if chosen.beta == "auto":
        raise ValueError("Invalid option beta='auto': without a model it must be None or a number above 0.")
    start = np.array(x0, dtype=float)
    if not np.isfinite(start).all() or start.size == 0:
        raise ValueError("x0 must hold finite numbers.")
    size, one = start.size, np.ones(1)
    loss = _Anchored(_rules(f, "f", "gradient"), "f", start.shape, one)
    rough: Prox = Zero(size) if h is None else CustomProx(_rules(h, "h", "prox"), "h", start.shape, one)
    with np.errstate(all="ignore"):
        x = start.ravel(order="F")
        loss.measure(x)
        smooth = replace(
            SmoothSum.zero(size), terms=[Term(loss, LinearMap.selecting(np.arange(size)), np.zeros(size))]
        )
        progress = Progress(chosen, smooth.ledger)
        settings = replace(
            chosen.settings(None if chosen.beta is None else float(chosen.beta)), textbook=True
        )
        run = Run(settings, progress if progress.is_wanted else None)
        outcome, *_ = Descent(Composite(smooth, rough, alpha=settings.alpha or 0.0), run).minimise(
            smooth, x, settings.tol
        )
    if outcome.ending is not Ending.OPTIMAL:
        warnings.warn(f"Solution may be inaccurate: {outcome.ending.value}.", stacklevel=2)
    return Result(
        outcome.x.reshape(start.shape, order="F"),
        outcome.objective,
        status_of(outcome),
        run.tally.iterations,
        outcome.residual,
        outcome.gap,
        progress.history,
    )


def _rules(given: Any, name: str, method: str) -> Any:
    if isinstance(given, tuple) and len(given) == 2:
        given = SimpleNamespace(**dict(zip(("value", method), given)))
    if not all(callable(getattr(given, each, None)) for each in ("value", method)):
        raise TypeError(f"{name} must have the methods `value` and `{method}`, or be that pair of functions.")
    return given


class _Anchored(CustomLoss):
    """A black box, whose scale we learn from two gradients at the start."""

    curvature = 1.0

    def measure(self, x: Vector) -> None:
        gradient = self.gradient(x)
        move = -gradient * (1e-6 * (np.linalg.norm(x) or 1.0) / (np.linalg.norm(gradient) or 1.0))
        for _ in range(20 if np.isfinite(move).all() and move.any() else 0):
            change = np.linalg.norm(self.gradient(x + move) - gradient)
            if 1e-9 * np.linalg.norm(gradient) < change < np.inf:
                self.curvature = float(change / np.linalg.norm(move))
                return
            move *= 100 if change < np.inf else 0.001

    def row_weights(self) -> Vector:
        return np.full(self.size, self.curvature)
