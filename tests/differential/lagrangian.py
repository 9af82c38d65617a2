"""Checks on duals that hold for every valid choice, since duals need not be unique."""

import textwrap

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, NonNeg, Zero

from .cones import cone_miss, is_curved_cone
from .reference import TOLERANCE, WITHOUT_DUALS, native_solves


def dual_form_fault(constraint):
    """What keeps a constraint's duals from being read at all."""
    duals = [dual.value for dual in constraint.dual_variables]
    if type(constraint) in WITHOUT_DUALS:
        return None
    if any(dual is None or not np.isfinite(dual).all() for dual in duals):
        return f"{_one_line(constraint)} has the dual {duals}"
    if len(duals) == 1 and np.shape(duals[0]) != constraint.shape:
        return f"{_one_line(constraint)} has a dual of shape {np.shape(duals[0])}"
    return None


def dual_cone_fault(constraint, duals):
    if type(constraint) in (Equality, Zero, *WITHOUT_DUALS):
        return None
    if is_curved_cone(constraint):
        inside = -cone_miss(constraint, duals, is_dual=True)
    elif type(constraint) is SOC:
        heads, tails = (np.reshape(dual, side.shape) for dual, side in zip(duals, constraint.args))
        inside = heads - np.linalg.norm(np.atleast_1d(tails), axis=constraint.axis)
    else:
        inside = np.linalg.eigvalsh(duals[0]) if type(constraint) is PSD else duals[0]
    slack = TOLERANCE * (1 + max(np.abs(dual).max(initial=0) for dual in duals))
    is_outside = np.min(inside, initial=0) < -slack
    return f"the dual of {_one_line(constraint)} is outside its cone" if is_outside else None


def _one_line(constraint):
    return textwrap.shorten(str(constraint), 80)


def lagrangian_bound(problem, duals, point):
    """The best value of the Lagrangian, which valid duals make equal to the optimal value."""
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    least = _least_in_a_box(problem, sign, duals, point, radius=1)
    return None if least is None else sign * least


def certificate_margin(problem, duals, point):
    """The least weighted sum of the constraints. It is positive if the duals prove infeasibility."""
    return _least_in_a_box(problem, 0, duals, point, radius=100)


def _least_in_a_box(problem, weight, duals, point, radius):
    """Without the box, rounding in the duals would leave no minimum. A weight of 0 keeps the domains."""
    total = weight * cp.sum(problem.objective.expr)
    for constraint, values in zip(problem.constraints, duals):
        if (kind := type(constraint)) in WITHOUT_DUALS:
            return None
        is_cone = kind in (PSD, SOC) or is_curved_cone(constraint)
        for side, value in zip(constraint.args if is_cone else [constraint.expr], values):
            value = np.reshape(value, side.shape)
            value = value if is_cone or kind in (Equality, Zero) else np.maximum(value, 0)
            is_open = np.isinf(constraint.args[-1].value) if constraint.args[-1].is_constant() else False
            if np.any(is_open):  # an infinite bound has no multiplier
                side = constraint.args[0] - np.where(is_open, 0, constraint.args[-1].value)
            product = cp.sum(cp.multiply(np.conj(-value if is_cone or kind is NonNeg else value), side))
            total += cp.real(product) if product.is_complex() else product
    box = [cp.abs(x - at) <= radius for x, at in zip(problem.variables(), point)]
    relaxed = cp.Problem(cp.Minimize(total), box)
    for _ in native_solves(relaxed, "CLARABEL"):
        if relaxed.status == cp.OPTIMAL:
            return relaxed.solution.opt_val
    return None
