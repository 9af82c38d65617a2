"""How far a point is from an exponential or power cone, or from its dual, by their definitions alone."""

import cvxpy as cp
import numpy as np

LIFTS = np.append(0.0, np.geomspace(1e-14, 1e6, 201))


def is_curved_cone(constraint):
    return isinstance(constraint, cp.ExpCone | cp.PowCone3D | cp.PowConeND)


def cone_miss(constraint, values, is_dual=False):
    """The least step along a direction inside the cone that brings all entries into it."""
    values = [np.reshape(value, side.shape) for value, side in zip(values, constraint.args)]
    holds = _exponential if isinstance(constraint, cp.ExpCone) else _power
    with np.errstate(all="ignore"):
        return next((lift for lift in LIFTS if holds(constraint, values, is_dual, lift)), np.inf)


def _exponential(constraint, values, is_dual, lift):
    x, y, z = (-values[1], -values[0], np.e * values[2]) if is_dual else values
    x, y, z = x - lift, y + lift, z + 2 * lift
    return np.all((y > 0) & (y * np.exp(x / y) <= z))


def _power(constraint, values, is_dual, lift):
    *bases, z = values
    alpha = constraint.alpha.value
    if isinstance(constraint, cp.PowConeND):
        bases, alpha = (np.moveaxis(each, constraint.axis, 0) for each in (bases[0], alpha))
    else:
        bases, alpha = np.reshape(bases, (2, -1)), np.reshape([alpha, 1 - alpha], (2, -1))
    bases = (bases / alpha if is_dual else bases) + lift
    return np.all(bases >= 0) and np.all(np.prod(bases**alpha, axis=0) >= np.abs(np.ravel(z)))
