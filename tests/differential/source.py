"""The script of a model. It runs on its own, and prints our answer beside Clarabel's."""

from typing import NamedTuple

TEMPLATE = '''import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import geopg_cvx  # noqa: F401

DISGUISES = {disguises!r}
SCALE = {scale!r}  # of the objective
ROW_SCALES = [{row_scales}]
IDLE_LIMITS = [{idle_limits}]  # of the last constraints, which the twin lacks


def build(scale=SCALE):
    """Our model, and its twin's variables in terms of its own."""
{ours}
    return problem, dict({variables})


def build_twin(scale=1.0):
{twin}
    return problem


def solve(problem):
{prelude}    problem.solve(method="geopg", time_limit=5)


if __name__ == "__main__":
    (ours, variables), twin = build(), build_twin()
    print("disguises:", *DISGUISES)
    print(geopg_cvx.analyze(ours))
    solve(ours)
    print("geopg:", ours.status, ours.value / SCALE)
    print("  point:", {{name: x.value for name, x in variables.items()}})
    for k, size in zip(ours.constraints, ROW_SCALES + [1.0] * len(IDLE_LIMITS)):
        print("  dual:", *(d.value if d.value is None else d.value * size / SCALE for d in k.dual_variables))
    for x in twin.variables():
        x.value = None
    twin.solve(solver="CLARABEL", canon_backend="SCIPY", ignore_dpp=True)
    print("Clarabel:", twin.status, twin.value)
    print("  point:", {{x.name(): x.value for x in twin.variables()}})
    for k in twin.constraints:
        print("  dual:", *(d.value for d in k.dual_variables))
'''

COLD = """    for variable in problem.variables():
        variable.value = None
"""

AFTER_OTHER_PARAMETERS = """    values = [(each, each.value) for each in problem.parameters()[::2]]
    for parameter, value in values:
        parameter.value = 1.01 * value
    problem.solve(method="geopg", time_limit=1)
    for parameter, value in values:
        parameter.value = value
"""


class Pair(NamedTuple):
    """The lines of our model and of its twin, and the texts of the numbers that relate their duals."""

    ours: list
    twin: list
    row_scales: list
    idle_limits: list = []
    disguises: tuple = ()

    def source(self, variables, scale, prelude):
        return TEMPLATE.format(
            disguises=self.disguises,
            scale=scale,
            row_scales=", ".join(self.row_scales),
            idle_limits=", ".join(self.idle_limits),
            ours=_body(self.ours),
            variables=", ".join(f"{name}={name}" for name in variables),
            twin=_for_native_solves(_body(self.twin)),
            prelude=prelude,
        )


def _for_native_solves(body):
    """They reject these two in a real problem."""
    return body if "j)" in body else body.replace("cp.real(", "(").replace("cp.imag(", "0 * (")


def _body(lines):
    return "\n".join(f"    {line}" for line in lines)
