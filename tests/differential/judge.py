"""Whether our answer to a model is right. When the references cannot tell, the verdict says so."""

import traceback
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from geopg_cvx import UnsupportedProblemError

from .lagrangian import certificate_margin, dual_cone_fault, dual_form_fault, lagrangian_bound
from .reference import TOLERANCE, dense, reference, violation
from .translation import Translation

SOLVED, REFUSED, LIMIT, WRONG, STRAY, UNDECIDED = OUTCOMES = (
    "solved", "refused", "at a limit", "wrong", "stray exception", "undecided",
)  # fmt: skip


class Verdict(NamedTuple):
    outcome: str
    detail: str = ""


def load(source):
    """A script's model, its twin, its way to solve, and the translation from the first to the second."""
    script = {"__name__": "model"}
    exec(compile(source, "<model>", "exec"), script)
    with warnings.catch_warnings(action="ignore"):
        (ours, expressions), twin = script["build"](), script["build_twin"]()
    variables = [expressions[variable.name()] for variable in twin.variables()]
    translation = Translation(variables, script["ROW_SCALES"], script["IDLE_LIMITS"], script["SCALE"])
    return ours, twin, script["solve"], translation


def judge_script(source):
    with warnings.catch_warnings(action="ignore"):
        return judge(*load(source))


def judge(ours, twin, solve=lambda problem: problem.solve(method="geopg", time_limit=10), translation=None):
    """`twin` is the same model built anew. If ours is in disguise, `translation` leads back to the twin."""
    translation = translation or Translation.identity(ours)
    inside = [variable.value for variable in twin.variables()]
    try:
        solve(ours)
    except UnsupportedProblemError as error:
        return Verdict(REFUSED, str(error))
    except Exception:
        trace = traceback.format_exc(-3)
        if reference(twin, "CLARABEL") is None:
            return Verdict(UNDECIDED, f"Clarabel fails too:\n{trace}")
        return Verdict(STRAY, trace)
    try:
        return _judge_answer(ours, twin, inside, translation)
    except (NotImplementedError, TypeError, ValueError):  # CVXPY cannot evaluate all that it can build
        return Verdict(UNDECIDED, f"the model cannot be evaluated:\n{traceback.format_exc(-2)}")


def _judge_answer(ours, twin, inside, translation):
    # This goes first, since a failed native solve can leave the twin's tree altered.
    fault = _own_fault(ours, twin, inside, translation) if ours.status == cp.OPTIMAL else None
    is_feasible = ours.status == cp.OPTIMAL and not fault and _is_surely_feasible(twin)
    is_inside = ours.status == cp.OPTIMAL and not _leaves_a_domain(twin)
    expected = reference(twin, "CLARABEL")
    if ours.status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        if expected is None or expected.is_far:
            return Verdict(UNDECIDED, f"{ours.status}, and Clarabel finds no optimum nearby either")
        return Verdict(LIMIT, f"{ours.status}; Clarabel says {expected.status}")
    if fault:
        # CVXPY evaluates a few atoms wrongly, and then Clarabel's point fails the same checks.
        is_shared = not (expected and expected.is_in_domain) or (
            not is_inside and expected.status == cp.OPTIMAL and _leaves_a_domain(twin)
        )
        return Verdict(UNDECIDED if is_shared else WRONG, fault)
    value = ours.value / translation.scale
    if expected is not None and not expected.agrees(ours.status, value):
        if _is_lowered_wrongly(twin):
            return Verdict(UNDECIDED, "CVXPY groups a 3-D norm along an axis wrongly for all of its solvers")
        if expected.status == cp.INFEASIBLE and is_feasible:
            return Verdict(UNDECIDED, "our point is feasible, so CVXPY has lowered the model wrongly")
        if expected.status == cp.OPTIMAL and is_inside and _leaves_a_domain(twin):
            return Verdict(UNDECIDED, "Clarabel's point is outside an atom's domain, and ours is not")
        second = reference(twin, "SCS")
        is_confirmed = second is not None and second.agrees(expected.status, expected.value)
        detail = f"{ours.status} {value}; Clarabel says {expected.status} {expected.value}"
        return Verdict(WRONG if is_confirmed and not expected.is_far else UNDECIDED, detail)
    if ours.status == cp.INFEASIBLE and (fault := _first(map(dual_form_fault, ours.constraints))):
        return Verdict(WRONG, f"infeasible without a certificate: {fault}")
    if expected is None:
        return Verdict(UNDECIDED, "Clarabel gives no reliable answer")
    if ours.status == cp.UNBOUNDED or not ours.constraints:
        return Verdict(SOLVED)
    if ours.status == cp.INFEASIBLE:
        return _judge_certificate(ours, twin, inside, translation)
    return _judge_duals(ours, twin, expected, translation)


def _is_surely_feasible(problem):
    """To rounding, and not by being so far out that any miss looks small."""
    return violation(problem) <= 1e-13 and all(
        (np.abs(dense(x.value)) < 1e3).all() for x in problem.variables()
    )


def _leaves_a_domain(problem):
    """By far more than a solver's tolerance. CVXPY lowers `broadcast_to(diag(X))` wrongly, for one."""
    roots = [problem.objective.expr, *(side for each in problem.constraints for side in each.args)]
    try:
        return violation(cp.Problem(cp.Minimize(0), [k for root in roots for k in root.domain])) > 1e-3
    except Exception:  # some atoms state no domain
        return False


def _is_lowered_wrongly(problem):
    nodes = [problem.objective, *problem.constraints]
    for node in nodes:
        if isinstance(node, cp.Pnorm) and node.axis is not None and node.args[0].ndim > 2:
            return True
        nodes += node.args
    return False


def _first(faults):
    return next(filter(None, faults), None)


def _own_fault(ours, twin, inside, translation):
    """What is wrong with our point and value in themselves."""
    if any(dense(variable.value).shape != variable.shape for variable in ours.variables()):
        return "a variable's value has the wrong shape"
    point, claimed = translation.point(ours), ours.value / translation.scale
    # A point may miss a domain by rounding. Then it is moved a little towards one that lies inside.
    for share in (0.0, 1e-12, 1e-10, 1e-8, 1e-7, 1e-6):
        for variable, value, start in zip(twin.variables(), point, inside):
            variable.save_value(np.array(value if start is None else value + share * (dense(start) - value)))
        value, missed = float(np.real(twin.objective.value)), violation(twin)
        if np.isfinite(value) and np.isfinite(missed):
            break
    tolerance = TOLERANCE + 10 * share**0.25
    if not missed <= tolerance:
        return f"the point misses a constraint by {missed:.1e}"
    if not abs(claimed - value) <= tolerance * (1 + abs(value)):
        return f"the value is {claimed}, but the objective at the point is {value}"
    return None


def _judge_duals(ours, twin, expected, translation):
    if fault := _first(map(dual_form_fault, ours.constraints)):
        return Verdict(WRONG, fault)
    point, duals = translation.point(ours), translation.duals(ours)
    if fault := _first(map(dual_cone_fault, twin.constraints, duals)):
        return Verdict(WRONG, fault)
    if (cost := translation.idle_cost(ours) / (1 + abs(expected.value))) > 30 * TOLERANCE:
        return Verdict(WRONG, f"the duals of idle constraints lower the Lagrangian bound by {cost:.1e}")
    if expected.has_duals(duals):  # most duals are unique, and this spares a native solve
        return Verdict(SOLVED)

    def shortfall(duals):
        bound = lagrangian_bound(twin, duals, point)
        return np.nan if bound is None else abs(bound - expected.value) / (1 + abs(expected.value))

    if (missed := shortfall(duals)) <= 30 * TOLERANCE:
        return Verdict(SOLVED)
    if np.isnan(missed) or expected.is_far or not shortfall(expected.duals) <= missed / 10:
        return Verdict(UNDECIDED, "the Lagrangian cannot be minimised reliably")
    return Verdict(WRONG, f"the duals' Lagrangian bound misses the value by {missed:.1e}")


def _judge_certificate(ours, twin, inside, translation):
    duals = translation.duals(ours)
    # A certificate has no scale of its own.
    size = max((np.abs(dual).max(initial=0) for each in duals for dual in each), default=0)
    duals = [[dual / (size or 1) for dual in each] for each in duals]
    if fault := _first(map(dual_cone_fault, twin.constraints, duals)):
        return Verdict(WRONG, f"in the certificate, {fault}")
    margin = certificate_margin(twin, duals, [0.0 if start is None else dense(start) for start in inside])
    if margin is None:
        return Verdict(UNDECIDED, "the certificate cannot be evaluated")
    if not size:  # only now, since contradictory attributes need no weights and give no margin
        return Verdict(WRONG, "the certificate is zero")
    margin -= translation.idle_cost(ours) / size
    if margin > TOLERANCE:
        return Verdict(SOLVED)
    outcome = WRONG if margin < -TOLERANCE else UNDECIDED
    return Verdict(outcome, f"the certificate's weighted sum of the constraints falls to {margin:.1e}")


def assert_solved(build):
    """For tests: the model that `build()` returns must get the right answer. Returns the solved Problem."""
    with warnings.catch_warnings(action="ignore"):
        ours = build()
        verdict = judge(ours, build())
    assert verdict.outcome == SOLVED, verdict
    return ours
