"""The Hessian of the quadratic model: when to build a new one, in which precision, and how to damp it.

A stale or rounded Hessian costs rounds and never accuracy, since every model has the true gradient. The
damping is positive, so every model is strongly convex, and it adapts as in Levenberg and Marquardt's method.
"""

import math
from typing import NamedTuple

import numpy as np

from ...engine.protocols import Vector
from ...model.functions import Prox
from ...model.hessian.forms import Symmetric
from ...model.hessian.precision import rule_out_single_precision, suits_single_precision
from ...model.hessian.reduced import ReducedHessian
from ...model.smooth import SmoothSum, SumPoint
from ...tuning import proximal_newton as tuning
from ..run import Settings
from .rounds import Request


class ModelHessian(NamedTuple):
    reduced: ReducedHessian
    unit: Vector  # x = unit·y gives it about a unit diagonal
    damping: Vector  # in y


class _Diagonal(NamedTuple):
    entries: Vector  # NaN outside the working set
    curvatures: list[Symmetric]  # of the losses, where it was taken

    def serves(self, columns: Vector, point: SumPoint) -> bool:
        pairs = zip(point.f.terms, self.curvatures, point.curvatures or ())
        is_near = all(term.atom.is_quadratic or then.is_near(now) for term, then, now in pairs)
        return is_near and not np.isnan(self.entries[columns]).any()


class LaggedHessian:
    def __init__(self, f: SmoothSum, settings: Settings) -> None:
        self._settings = settings
        self.is_single = settings.single_precision and suits_single_precision(f)
        self._levenberg = 0.0  # more damping, after a flat model has misled us
        self._kept: tuple[ReducedHessian, Vector] | None = None  # with its columns
        self._known_diagonal: _Diagonal | None = None
        self._last_error = math.inf
        self._is_stale = False  # whether the last model had the Hessian of an earlier point

    def forget(self, keeps_hessian: bool = False) -> None:
        """The errors that follow are those of another problem."""
        self._kept, self._last_error = self._kept if keeps_hessian else None, math.inf
        self._known_diagonal = None

    def note_step(self, f: SmoothSum, share: float, is_flat: bool, curvature: float) -> None:
        """A step was cut to this share. `curvature` is the model's along it, in typical units.

        The damping that would have given a step of that length is about curvature/share. The kinks of a
        stiff penalty cut steps too, but more damping would only hide the way along them.
        """
        is_curved = any(not (term.atom.is_quadratic or term.atom.is_stiff) for term in f.terms)
        if share < tuning.SHORT_STEP and (is_flat or is_curved):
            fitting = tuning.SHORT_STEP * curvature / max(share, tuning.SHORTEST_SHARE)
            raised = max(tuning.DAMPING_RISE * self._levenberg, fitting, tuning.LEAST_DAMPING)
            self._levenberg = min(raised, 1.0 if is_curved else tuning.MOST_QUADRATIC_DAMPING)
        elif share > tuning.LONG_STEP or not is_curved:
            is_left = self._levenberg > tuning.LEAST_DAMPING
            self._levenberg = self._levenberg / tuning.DAMPING_FALL if is_left else 0.0

    def distrust(self, f: SmoothSum) -> None:
        """The model has failed on a problem too ill-conditioned for it."""
        if not self.is_single:
            self._levenberg = max(tuning.FAILURE_RISE * self._levenberg, tuning.FAILURE_DAMPING)
        self.is_single, self._kept = False, None
        rule_out_single_precision(f)

    def on(self, columns: Vector, h: Prox, request: Request, expected_error: float) -> ModelHessian:
        """`h` is the prox part on these columns. The last model should have led to `expected_error`."""
        if (
            self._kept is None
            or self._kept[1] is not columns
            or not self._serves_again(self._kept[0], request, expected_error)
        ):
            self._kept = None  # free its memory first
            self._kept, self._is_stale = (self._build(request.point, columns), columns), False
        else:
            self._is_stale = not request.point.f.is_quadratic
        self._last_error = request.error
        return self._scaled(*self._kept, h, request)

    def _build(self, point: SumPoint, columns: Vector) -> ReducedHessian:
        hessian = ReducedHessian(point, columns, self.is_single)
        cost, product = hessian.marked_up_cost, hessian.product_cost
        is_bargain = hessian.assembled_product_cost < product and cost <= tuning.BARGAIN_PRODUCTS * product
        if self._settings.gram and (is_bargain or cost <= tuning.CHEAP_ASSEMBLY):
            hessian.assemble()
        return hessian

    def _serves_again(self, hessian: ReducedHessian, request: Request, expected_error: float) -> bool:
        f, error = request.point.f, request.error
        acceptable = max(tuning.SINGLE_MISS * expected_error, tuning.SINGLE_FALL * self._last_error)
        if self.is_single and acceptable < error < tuning.SINGLE_ERROR:
            if not self._is_stale:  # or else its age is to blame, not its precision
                self.distrust(f)
            return False
        if f.is_quadratic:
            return True
        a_round = f.product_cost + tuning.ROUND_COST
        is_costly = hessian.is_assembled and hessian.assembly_cost > tuning.COSTLY_ASSEMBLY * a_round
        return is_costly and error < tuning.LAGGED_FALL * self._last_error and hessian.is_near(request.point)

    def _diagonal(self, hessian: ReducedHessian, columns: Vector, point: SumPoint) -> Vector:
        """Unless the matrix is at hand it costs a few products, so an earlier one serves while it is near."""
        if hessian.is_assembled:
            return hessian.diagonal()
        known = self._known_diagonal
        if known is None or not known.serves(columns, point):
            whole = np.full(point.f.size, np.nan)
            whole[columns] = hessian.diagonal()
            known = self._known_diagonal = _Diagonal(whole, point.curvatures or [])
        return known.entries[columns]

    def _scaled(self, hessian: ReducedHessian, columns: Vector, h: Prox, request: Request) -> ModelHessian:
        point = request.point
        typical = diagonal = request.metric[columns]
        added = self._levenberg * typical
        if not point.f.is_quadratic:
            # Where a loss has gone flat, keep a step within reach of the present point.
            reach = math.sqrt((point.x**2 * request.metric).max())
            pull = np.abs(point.gradient[columns]) * np.sqrt(typical) / reach if reach else typical
            diagonal = np.maximum(
                self._diagonal(hessian, columns, point),
                np.minimum(typical, pull / tuning.LONGEST_GRADIENT_STEP),
            )
            diagonal = np.where(diagonal > tuning.UNDERFLOW * typical, diagonal, typical) + added
        damping = (tuning.SINGLE_DAMPING if self.is_single else tuning.DAMPING) * diagonal + added
        if not self._settings.scaling:
            diagonal = np.full(len(diagonal), diagonal.max())
        unit = np.sqrt(h.even_out(1 / diagonal))
        return ModelHessian(hessian, unit, damping * unit**2)
