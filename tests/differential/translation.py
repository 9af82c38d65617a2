"""From our answer to a disguised model back to the terms of its plain twin."""

from typing import NamedTuple

import numpy as np

from .reference import dense


class Translation(NamedTuple):
    variables: list  # each of the twin's variables, as an expression in ours
    row_scales: list  # one for each of the twin's constraints, which come first in ours
    idle_limits: tuple = ()  # the right sides of the constraints that only ours has
    scale: float = 1.0  # of the objective

    @classmethod
    def identity(cls, ours):
        return cls(ours.variables(), [1.0] * len(ours.constraints))

    def point(self, ours):
        values = {variable: variable.value for variable in ours.variables()}
        for variable, value in values.items():  # CVXPY cannot compute with the sparse value of a `diag`
            variable.save_value(dense(value))
        point = [dense(expression.value) for expression in self.variables]
        for variable, value in values.items():
            if variable.attributes["diag"]:
                variable.save_value(value)
        return point

    def duals(self, ours):
        return [
            [
                np.asarray(0.0 if dual.value is None else dual.value) * row_scale / self.scale
                for dual in constraint.dual_variables
            ]
            for constraint, row_scale in zip(ours.constraints, self.row_scales)
        ]

    def idle_cost(self, ours):
        """What the duals of the idle constraints take from the Lagrangian. Their slack is their limit."""
        idle = zip(ours.constraints[len(self.row_scales) :], self.idle_limits)
        return sum(np.abs(constraint.dual_value).sum() * limit for constraint, limit in idle) / self.scale
