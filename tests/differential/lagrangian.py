"""Checks on duals that hold for every valid choice, since duals need not be unique."""

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, NonNeg, Zero

from .reference import TOLERANCE, native_solves


def dual_form_fault(constraint, scale):
    """What is wrong with the shape or the sign of a dual."""
    duals = [dual.value for dual in constraint.dual_variables]
    if any(dual is None or not np.isfinite(dual).all() for dual in duals):
        return f"{constraint} has the dual {duals}"
    if type(constraint) is SOC:
        heads, tails = (np.reshape(dual, side.shape) for dual, side in zip(duals, constraint.args))
        inside = heads - np.linalg.norm(tails, axis=constraint.axis)
    elif np.shape(duals[0]) != constraint.shape:
        return f"{constraint} has a dual of shape {np.shape(duals[0])}"
    elif type(constraint) in (Equality, Zero):
        return None
    else:
        inside = np.linalg.eigvalsh(duals[0]) if type(constraint) is PSD else duals[0]
    slack = TOLERANCE * (scale + np.abs(duals[0]).max(initial=0))
    return f"the dual of {constraint} is outside its cone" if np.min(inside, initial=0) < -slack else None


def lagrangian_bound(problem, duals, point):
    """The best value of the Lagrangian, which valid duals make equal to the optimal value.

    The search stays in a box around the point, or else rounding in the duals would make it unbounded.
    """
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    total = sign * cp.sum(problem.objective.expr)
    for constraint, values in zip(problem.constraints, duals):
        kind = type(constraint)
        for side, value in zip(constraint.args if kind is SOC else [constraint.expr], values):
            value = np.reshape(value, side.shape)
            value = value if kind in (PSD, SOC, Equality, Zero) else np.maximum(value, 0)
            is_open = np.isinf(constraint.args[-1].value) if constraint.args[-1].is_constant() else False
            if np.any(is_open):  # an infinite bound has no multiplier
                side = constraint.args[0] - np.where(is_open, 0, constraint.args[-1].value)
            total += cp.sum(cp.multiply(-value if kind in (PSD, SOC, NonNeg) else value, side))
    box = [k for x, at in zip(problem.variables(), point) for k in (x >= at - 1, x <= at + 1)]
    relaxed = cp.Problem(cp.Minimize(total), box)
    for _ in native_solves(relaxed, "CLARABEL"):
        if relaxed.status == cp.OPTIMAL:
            return sign * relaxed.solution.opt_val
    return None
