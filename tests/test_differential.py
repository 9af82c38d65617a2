"""A quick slice of the random models, and proof that the disguises are exact and the judge sees faults."""

import re
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

from geopg_cvx import UnsupportedProblemError

from .differential.__main__ import main
from .differential.disguises import DISGUISES, Powers
from .differential.judge import LIMIT, REFUSED, SOLVED, STRAY, UNDECIDED, WRONG, judge, judge_script, load
from .differential.models import write_model
from .differential.reference import dense, reference, violation
from .differential.tally import Tally
from .differential.translation import Translation


@pytest.mark.slow
def test_enough_random_models_are_solved_and_none_wrongly():
    # So few models scatter more than a long run does, and CVXPY 1.6 leaves more of them undecided.
    assert main(["--models", "100", "--least", "0.75", "--most-at-limit", "0.05"]) == 0


# What fails a run


def refuse(problem, **options):
    raise UnsupportedProblemError("nothing is supported")


def stop_at_a_limit(problem, **options):
    problem._status = cp.USER_LIMIT


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "options", "complaint"),
    [
        (refuse, [], "FAILED: 0 of 8 models are solved"),
        (stop_at_a_limit, [], "FAILED: 0 of 8 models are solved"),
        (stop_at_a_limit, ["--least", "0"], "end at a limit"),
    ],
)
def test_a_solver_that_never_answers_fails(solver, options, complaint, monkeypatch, capsys):
    monkeypatch.setitem(cp.Problem.REGISTERED_SOLVE_METHODS, "geopg", solver)
    assert main(["--models", "8", *options]) == 1
    assert complaint in capsys.readouterr().out


@pytest.mark.parametrize(
    ("counts", "passes"),
    [
        ({SOLVED: 89, REFUSED: 5, UNDECIDED: 5, LIMIT: 1}, True),
        ({SOLVED: 88, REFUSED: 5, UNDECIDED: 5, LIMIT: 2}, False),
        ({SOLVED: 84, UNDECIDED: 16}, False),
        ({SOLVED: 99, WRONG: 1}, False),
        ({SOLVED: 99, STRAY: 1}, False),
    ],
)
def test_the_shares_that_a_run_needs(counts, passes):
    tally = Tally()
    tally.total.update(counts)
    assert (not tally.complaints()) == passes


# The disguises

MILD = Powers(level=(1, 3), units=(-2, 2), basis=(1, 2), row_scales=(-3, 3), idle=(9, 10), bounds=(9, 10))


def models_in(disguise, count, **options):
    models = (write_model(f"exact_{number}", [disguise], share=1, **options) for number in range(200))
    disguised = (model for model in models if model.disguises == (disguise,))
    native = (model for model in disguised if not re.search(r"cp\.(real|imag)\(", model.source))
    return [next(native) for _ in range(count)]


def solve_natively(problem):
    if reference(problem, "CLARABEL") is None or problem.status != cp.OPTIMAL:
        raise UnsupportedProblemError("no optimum to map back")
    for constraint in problem.constraints:
        if len(constraint.dual_variables) == 1:  # a native scalar dual can have the shape (1,)
            constraint.dual_variables[0].save_value(np.reshape(constraint.dual_value, constraint.shape))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("disguise", DISGUISES)
def test_a_native_answer_in_a_mild_disguise_maps_back_to_a_right_one(disguise):
    verdicts = []
    for model in models_in(disguise, 8, powers=MILD):
        # Clarabel's tolerances are absolute, so the objective's scale must be mild too.
        ours, twin, _, translation = load(re.sub(r"(?m)^SCALE = \S+", "SCALE = 4.0", model.source))
        verdicts.append(judge(ours, twin, solve_natively, translation))
    outcomes = [verdict.outcome for verdict in verdicts]
    assert outcomes.count(SOLVED) >= 4 and not {WRONG, STRAY} & set(outcomes), verdicts


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("disguise", DISGUISES)
def test_a_full_disguise_keeps_the_start_its_objective_and_its_slacks(disguise):
    for model in models_in(disguise, 10):
        ours, twin, _, translation = load(model.source)
        for variable, value in zip(twin.variables(), translation.point(ours)):
            np.testing.assert_allclose(value, dense(variable.value), rtol=0, atol=2e-8)
            variable.save_value(value)
        assert ours.objective.value / translation.scale == pytest.approx(twin.objective.value, rel=1e-12)
        for constraint, plain, factor in zip(ours.constraints, twin.constraints, translation.row_scales):
            for side, plain_side in zip(constraint.args, plain.args):
                scaled_back = dense(side.value) / factor
                np.testing.assert_allclose(scaled_back, dense(plain_side.value), rtol=1e-12, atol=1e-12)
        idle = ours.constraints[len(twin.constraints) :]
        assert len(idle) == len(translation.idle_limits)
        attributes = [each for variable in ours.variables() for each in variable.domain]
        assert violation(cp.Problem(cp.Minimize(0), idle + attributes)) <= 1e-12


def test_a_seed_gives_the_same_twin_with_and_without_disguises():
    def twin_of(model):
        return model.source.partition("def build_twin")[2]

    pairs = [(write_model(seed), write_model(seed, disguises=())) for seed in range(40)]
    assert 16 <= sum(bool(disguised.disguises) for disguised, _ in pairs) <= 32
    for disguised, plain in pairs:
        assert not plain.disguises
        assert (twin_of(disguised) == twin_of(plain)) == ("tiny rows" not in disguised.disguises)


@pytest.mark.slow
def test_a_saved_script_runs_on_its_own(tmp_path):
    main(["--models", "10", "--disguises", "units", "--also", SOLVED, "--save", str(tmp_path)])
    script = min(path for path in tmp_path.glob("solved_*") if "('units',)" in path.read_text())
    output = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True).stdout
    assert output.startswith("disguises: units\n")
    ours, theirs = (output.partition(f"\n{name}: optimal ")[2].split()[0] for name in ("geopg", "Clarabel"))
    assert float(ours) == pytest.approx(float(theirs), rel=1e-5, abs=1e-5)


# The judge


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


def test_the_judge_excuses_a_point_outside_a_domain_only_if_clarabel_leaves_it_too():
    def build(target):
        x = cp.Variable(2)
        return cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.max(x) ** 1.5 <= 8])

    def solve_for_negative(problem):
        (twin := build(-1)).solve(method="geopg")
        problem.solve(method="geopg")
        problem.variables()[0].value = twin.variables()[0].value

    with np.errstate(invalid="ignore"):
        assert judge(build(1), build(1), solve_for_negative).outcome == WRONG
        assert judge(build(-1), build(-1), solve_for_negative).outcome == UNDECIDED


def test_the_judge_sees_a_misread_model():
    assert judge(projection((1.0, -3.0)), projection()).outcome == WRONG


@pytest.mark.parametrize(
    ("duals", "outcome"),
    [
        (([0.0, 0.125], [0.0, 3.0], 0.0), SOLVED),
        (([0.0, 1.0], [0.0, 3.0], 0.0), WRONG),
        (([0.0, 0.125], [0.0, 3.0], 1e-10), WRONG),
    ],
)
def test_the_judge_scales_duals_back_and_wants_none_on_idle_rows(duals, outcome):
    u = cp.Variable(2)
    x = u - 4
    ours = cp.Problem(
        cp.Minimize(cp.sum_squares(x - np.array([1.0, -2.0]))), [8 * x >= 0, x >= 0, cp.sum(x) <= 2.0**30]
    )
    translation = Translation([x], row_scales=[8.0, 1.0], idle_limits=[2.0**30])
    assert judge(ours, projection(), with_duals(*duals), translation).outcome == outcome


def contradiction():
    x = cp.Variable(2, nonneg=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.sum(x) <= 1, x[0] >= 2, x[1] <= 5])


@pytest.mark.parametrize(
    ("certificate", "outcome"),
    [
        ((1.0, 1.0, 0.0), SOLVED),
        ((3e-12, 2e-12, 0.0), SOLVED),
        ((None, None, None), WRONG),
        ((0.0, 0.0, 0.0), WRONG),
        ((1.0, 0.4, 0.0), WRONG),
        ((1.0, 1.1, 0.0), WRONG),  # positive near the origin only
        ((1e-9, 1e-9, -1e-10), WRONG),
    ],
)
def test_the_judge_checks_certificates(certificate, outcome):
    def solve(problem):
        problem._status, problem._value = cp.INFEASIBLE, np.inf
        for constraint, weight in zip(problem.constraints, certificate):
            constraint.dual_variables[0].save_value(weight)

    assert judge(contradiction(), contradiction(), solve).outcome == outcome


@pytest.mark.slow
@pytest.mark.parametrize("label", ["1818_4570", "1919_1225", "1919_9705", "1919_14919", "4141_3075"])
def test_models_that_lean_on_rounding_are_not_answered_wrongly(label):
    assert judge_script(write_model(label).source).outcome in (SOLVED, LIMIT, UNDECIDED)


@pytest.mark.slow
@pytest.mark.parametrize("label", ["3535_2648", "3535_5871"])
def test_penalties_that_differ_by_twenty_orders_prove_no_infeasibility(label):
    assert judge_script(write_model(label).source).outcome in (SOLVED, LIMIT, UNDECIDED, REFUSED)


def test_a_bound_inside_a_slack_ball_keeps_its_force_after_a_change_of_basis():
    assert judge_script(write_model("2121_725").source).outcome == SOLVED


def test_a_far_step_whose_squared_length_underflows_raises_nothing():
    assert judge_script(write_model("2525_9399").source).outcome == SOLVED
