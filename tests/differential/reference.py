"""Tight native solves, kept only if they pass their own checks."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import PSD, SOC

from .cones import cone_miss, is_curved_cone

WITHOUT_DUALS = (cp.RelEntrConeQuad, cp.OpRelEntrConeQuad)
TOLERANCE = 2e-6
FAR = 1e4  # so far out, an optimum may stand for an infimum that no point attains
SETTINGS = {
    "CLARABEL": [dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol) for tol in (1e-10, 1e-8)],
    "SCS": [{"eps": 1e-9, "max_iters": 50_000}],
}


class Answer(NamedTuple):
    status: str
    value: float
    duals: list = []
    is_far: bool = False
    is_in_domain: bool = True  # False if CVXPY evaluates its own answer to NaN

    def agrees(self, status, value):
        return status == self.status and (
            value == self.value or abs(value - self.value) <= TOLERANCE * (1 + abs(self.value))
        )

    def has_duals(self, duals):
        pairs = [pair for both in zip(duals, self.duals) for pair in zip(*both)]
        return all(
            np.size(given) == np.size(own)
            and own is not None
            and np.allclose(np.ravel(given), np.ravel(own), rtol=TOLERANCE, atol=TOLERANCE)
            for given, own in pairs
        )


def native_solves(problem, solver):
    """Solve from tight to loose, and yield each time the solver claims success."""
    for settings in SETTINGS[solver]:
        for variable in problem.variables():  # starting values break some of CVXPY's reductions
            variable.save_value(None)
        try:
            # The second opinion also takes CVXPY's other route: the two compile a few models differently.
            problem.solve(
                solver, canon_backend="SCIPY", ignore_dpp=solver == "CLARABEL", warm_start=False, **settings
            )
        except (KeyboardInterrupt, SystemExit):
            raise
        except cp.SolverError:
            continue
        except BaseException:  # a panic in Clarabel, or a fault in CVXPY that may leave the tree altered
            return
        if problem.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED) and problem.value is not None:
            yield


def reference(problem, solver):
    for _ in native_solves(problem, solver):
        if problem.status == cp.UNBOUNDED:  # a solver says so on finding a ray, even if no point is feasible
            flat = cp.Problem(type(problem.objective)(0 * problem.objective.expr), problem.constraints)
            if any(flat.status == cp.INFEASIBLE for _ in native_solves(flat, solver)):
                return Answer(flat.status, flat.value)
        if problem.status != cp.OPTIMAL:
            return Answer(problem.status, problem.value)
        for variable in problem.variables():  # CVXPY cannot index the sparse value of a `diag`
            variable.save_value(dense(variable.value))
        duals = [[dual.value for dual in each.dual_variables] for each in problem.constraints]
        is_far = any(np.abs(dense(variable.value)).max(initial=0) > FAR for variable in problem.variables())
        claimed = problem.solution.opt_val
        is_in_domain = np.isfinite(float(np.real(problem.value)))
        answer = Answer(cp.OPTIMAL, problem.value if is_in_domain else claimed, duals, is_far, is_in_domain)
        if answer.agrees(cp.OPTIMAL, claimed) and not violation(problem) > TOLERANCE:
            return answer
    return None


def dense(value):
    value = value.toarray() if sp.issparse(value) else np.asarray(value)
    return value if np.iscomplexobj(value) else value.astype(float)


def violation(problem):
    """The worst relative miss of a constraint or attribute at the variables' values; NaN outside a domain."""
    misses = [0.0]
    for constraint in problem.constraints + [each for x in problem.variables() for each in x.domain]:
        sides = [dense(argument.value) for argument in constraint.args]
        size = 1 + max(np.abs(side[np.isfinite(side)]).max(initial=0) for side in sides)
        if type(constraint) is PSD:
            miss = -np.linalg.eigvalsh(sides[0] + sides[0].mT.conj()) / 2
        elif type(constraint) is SOC:
            miss = np.linalg.norm(np.atleast_1d(sides[1]), axis=constraint.axis) - sides[0].real
        elif is_curved_cone(constraint):
            miss = cone_miss(constraint, sides)
        elif type(constraint) in WITHOUT_DUALS:  # they have no exact definition to check
            continue
        else:
            miss = dense(constraint.residual)
        misses.append(np.max(miss, initial=0) / size)
    return np.max(misses)
