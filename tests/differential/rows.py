"""Disguises of the list of constraints: other scales for its rows, and further rows that never bind."""

import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, ExpCone, Inequality, NonNeg, NonPos, PowCone3D, Zero

from .script import literal, power_of_two
from .wrappers import spellings

ROW_SCALES, IDLE = "row scales", "idle constraints"

SCALED = {
    Inequality: "{0} <= {1}",
    Equality: "{0} == {1}",
    NonNeg: "cp.NonNeg({0})",
    NonPos: "cp.NonPos({0})",
    Zero: "cp.Zero({0})",
    PSD: "cp.PSD({0})",
    SOC: "cp.SOC({0}, {1}, {k}.axis)",
    ExpCone: "cp.ExpCone({0}, {1}, {2})",
    PowCone3D: "cp.PowCone3D({0}, {1}, {2}, {k}.alpha.value.reshape({k}.x.shape))",
}
IDLE_ROWS = spellings("""
{matrix} @ cp.vec({x}, order='F') <= {limit} | {matrix} @ cp.vec({x}, order='F') >= -{limit}
cp.sum({x}) <= {limit} | cp.norm(cp.vec({x}, order='F')) <= {limit} | cp.norm1({x}) <= {limit}
""")
BOUNDS = spellings("{x} <= {limit} | {x} >= -{limit} | cp.abs({x}) <= {limit}")


def scaled(script, constraint, k, powers):
    """The text of a multiple of the constraint named `k`, and of the factor. None if it has no spelling."""
    kind = type(constraint)
    if kind not in SCALED:
        return None
    is_linear = kind not in (PSD, SOC, ExpCone, PowCone3D) and constraint.expr.is_affine()
    is_entrywise = is_linear and all(side.shape in ((), constraint.shape) for side in constraint.args)
    shape = constraint.shape if is_entrywise and script.chance(0.7) else ()
    factor = power_of_two(script.numbers.integers(*powers, shape, endpoint=True))
    sides = [f"cp.multiply({factor}, {k}.args[{side}])" for side in range(len(constraint.args))]
    return SCALED[kind].format(*sides, k=k), factor


def never_binding(script, declared, choices, powers):
    """The text of a constraint on a variable, and of its limit."""
    limit = power_of_two(script.numbers.integers(*powers, endpoint=True))
    matrix = script.array((script.pick(1, 2, 4), np.size(declared.start)))
    return script.pick(*choices).format(x=declared.name, matrix=literal(matrix), limit=limit), limit
