"""A quick slice of the random models, and proof that the judge sees a wrong answer."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings

from .differential.judge import SOLVED, STRAY, WRONG, judge, judge_script
from .differential.models import models


@settings(
    max_examples=80,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(models())
def test_random_models_are_solved_or_refused(source):
    verdict = judge_script(source)
    assert verdict.outcome not in (WRONG, STRAY), f"{verdict.detail}\n{source}"


def projection(target=(1.0, -2.0)):
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - np.array(target))), [x >= 0, x >= 0])


def solved_then(change):
    def solve(problem):
        problem.solve(method="geopg")
        change(problem)

    return solve


def with_duals(*duals):
    return solved_then(
        lambda p: [c.dual_variables[0].save_value(np.array(d)) for c, d in zip(p.constraints, duals)]
    )


@pytest.mark.parametrize(
    ("solve", "outcome"),
    [
        (with_duals([0.0, 1.0], [0.0, 3.0]), SOLVED),
        (with_duals([0.0, 1.0], [0.0, 2.9]), WRONG),
        (with_duals([0.0, -1.0], [0.0, 5.0]), WRONG),
        (with_duals([[0.0], [1.0]], [0.0, 3.0]), WRONG),
        (solved_then(lambda p: p.variables()[0].save_value(np.array([1.1, 0.0]))), WRONG),
        (solved_then(lambda p: p.variables()[0].save_value(np.array([1.0, -4.0]))), WRONG),
        (solved_then(lambda p: 1 / 0), STRAY),
    ],
)
def test_the_judge_checks_points_and_duals(solve, outcome):
    assert judge(projection(), projection(), solve).outcome == outcome


def test_the_judge_sees_a_misread_model():
    assert judge(projection((1.0, -3.0)), projection()).outcome == WRONG
