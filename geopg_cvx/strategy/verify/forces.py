"""The componentwise relative KKT residual.

A subgradient of F is a sum of forces that cancel at the optimum. Entry by entry, we compare what is
left with the size of the forces. For least squares that is the cosine between a column and the
residual, so neither units nor constants matter.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from ...engine.protocols import TINY, Vector
from ...model.functions import Prox, ProxPoint
from ...model.smooth import SumPoint
from ...tuning.accuracy import FAR_KINK, FAR_STEP, ROUNDING, SHARED_FORCE
from ...tuning.proximal_newton import LONGEST_INNER_STEP
from ..prepare.scaling import metric
from .optimality import last_digits


class ForwardBackward:
    """One proximal gradient step, with a step size for each entry."""

    is_lost = False

    def __init__(self, point: SumPoint, h: Prox, steps: Vector, near: ProxPoint | None = None) -> None:
        self.steps = steps
        v = point.x - steps * point.gradient
        self.prox = h.evaluate(v, steps, near)
        self.x_plus = self.prox.x
        self.subgradient = (v - self.x_plus) / steps  # of h at x⁺
        self.mapping = (point.x - self.x_plus) / steps
        self.active_set = h.active_set(self.x_plus)


class LostStep(ForwardBackward):
    """A longer step has shown a descent that this one may miss."""

    is_lost = True


def look(
    point: SumPoint, h: Prox, steps_of: Callable[[Vector], Vector], near: ProxPoint | None
) -> tuple[Vector, ForwardBackward]:
    """The metric and its prox step. Forces inside the prox, which only a step shows, may shorten both."""
    weights = metric(point, h)
    prox_step = ForwardBackward(point, h, steps_of(weights), near)
    if np.any(forces := prox_step.prox.inner_forces()):
        least = forces / (LONGEST_INNER_STEP * (point.reach or 1.0))
        if (least > weights).any():
            weights = np.maximum(weights, least)
            prox_step = ForwardBackward(point, h, steps_of(weights), prox_step.prox)
    if (gentlest := _lost_pull(point, h, prox_step)) is not None:
        weights = np.where(point.f.typical_diagonal > 0, weights, np.minimum(weights, gentlest))
        prox_step = ForwardBackward(point, h, steps_of(weights), prox_step.prox)
        if _lost_pull(point, h, prox_step) is not None:
            prox_step = LostStep(point, h, prox_step.steps, prox_step.prox)
    return weights, prox_step


def _lost_pull(point: SumPoint, h: Prox, prox_step: ForwardBackward) -> Vector | None:
    """A short step towards a far kink drowns in rounding, and makes any point look stationary.

    A long one shows whether f really opposes that pull. If not, these are curvatures whose steps get there.
    """
    f, x, subgradient = point.f, prox_step.x_plus, prox_step.subgradient
    is_flat = f.ridge == 0
    for term, diagonal in zip(f.terms, f.term_diagonals):
        is_flat &= term.atom.is_stiff or diagonal == 0
    if not is_flat.any():
        return None
    value, longer = prox_step.prox.value(), np.where(is_flat, FAR_STEP, 1.0)
    if not abs(value) > FAR_KINK * float(np.abs(subgradient * is_flat) @ np.abs(x)):
        return None
    far = h.evaluate(x, h.even_out(longer * prox_step.steps))
    gain, move = value - far.value(), far.x - x
    # A search that misses its constraint gains the multiplier times the miss, and that is no descent.
    noise = ROUNDING * (abs(value) + float(np.sum(far.inner_forces() * np.abs(far.x)))) + far.search_error
    if not noise < gain < 2 * (gain - float(point.gradient @ move)):
        return None
    slope = gain / (scipy.linalg.norm(move) or math.inf)  # the square of a tiny move would underflow
    return np.where(move != 0, slope * slope / abs(value), math.inf)


class KKTScale:
    """The forces on each entry at a point, and the rounding noise in their sum."""

    def __init__(
        self, point: SumPoint, subgradient: Vector, steps: Vector, active_set: Vector, exact_terms: int = 0
    ) -> None:
        """The slopes of the last `exact_terms` terms are taken as given, and so carry no noise."""
        f, x = point.f, point.x
        squares, roots = x * x, 1 / np.sqrt(steps)
        own = np.abs(f.linear) + np.abs(f.ridge * (x - f.centre)) + np.abs(subgradient)
        # Each entry also gets a share of the forces on all moving entries, in scaled units.
        shared = np.where(active_set, 0.0, own / roots)
        self.forces = own + (SHARED_FORCE * math.sqrt(shared @ shared) + TINY) * roots
        self.noise = f.ridge * np.abs(f.centre) + math.sqrt(squares @ (1 / steps)) * roots
        self.data_scale = float(f.ridge @ f.centre**2)  # in the objective's units
        self.energy = float(shared @ shared)  # Σ force²/curvature, in the objective's units too
        # What rounding does to the objective: see `Evidence`.
        self.sensitivity = float(own @ np.abs(x))
        self.extent2 = self.data_scale + float(f.ridge @ squares)
        self.vanishing = 0.0  # what a quadratic form leaves of a zero; a level excuses nothing
        for number, term in enumerate(f.terms):
            slope, root, compliance = point.slopes[number], f.term_roots[number], f.term_compliances[number]
            energy = float((slope * compliance) @ slope)
            self.forces += root * math.sqrt(energy)
            self.energy += energy
            if number < len(f.terms) - exact_terms:
                extent2 = float(f.term_diagonals[number] @ squares) + f.term_offsets2[number]
                self.noise += root * (_stiffness(point, number) * math.sqrt(extent2))
                self.data_scale += f.term_offsets2[number]
                self.sensitivity += math.sqrt(energy * extent2)
                if cancelled := term.atom.cancellation(z := point.arguments[number]):
                    self.sensitivity += cancelled
                    self.vanishing += last_digits(0.0, term.atom.cancellation(z - z.mean()))
                self.extent2 += extent2
        self.noise = ROUNDING * (self.noise + self.forces)

    def excess(self, subgradient: Vector) -> Vector:
        return np.maximum(np.abs(subgradient) - self.noise, 0.0)

    def error(self, subgradient: Vector) -> float:
        return float(np.linalg.norm(self.excess(subgradient) / self.forces))


def _stiffness(point: SumPoint, number: int) -> float:
    """A loss's highest curvature at the point, as a multiple of its typical one."""
    if point.f.terms[number].atom.is_quadratic or point.curvatures is None:
        return 1.0
    return point.curvatures[number].highest(point.f.term_compliances[number])
