"""`prob.solve(method="geopg")`."""

import inspect
import math
import time
import traceback
import warnings
from dataclasses import replace
from itertools import takewhile
from typing import Any

import cvxpy as cp
import numpy as np

from ..analysis import report
from ..analysis.curvature import cheap_smoothness, smoothness, strong_convexity
from ..analysis.refusal import UnsupportedProblemError
from ..analysis.split import Split
from ..engine.geopg import StepError
from ..engine.protocols import Vector
from ..model.composite import Composite
from ..strategy import driver
from ..strategy.outcome import Ending, Outcome
from ..strategy.run import Run, Settings
from ..strategy.verify.round_trip import AsWritten
from . import cache, fallback, threads
from .options import Options, UnsupportedModeError, parse
from .progress import Progress, Record, banner
from .unfinished import explain
from .write_back import CONCLUSIVE, write_back


def solve(problem: cp.Problem, solver: str | None = None, **keywords: Any) -> Any:
    return solve_from(None, problem, parse({"solver": solver, **keywords}))


def solve_from(
    start: Vector | None, problem: cp.Problem, options: Options, started: float | None = None
) -> Any:
    """`start` takes the place of the variables' values, and `started` is when the time began to count."""
    started = started or time.perf_counter()
    try:
        if options.modes:
            raise UnsupportedModeError.of(options.modes[0])
        with np.errstate(all="ignore"):
            split, kept = cache.current(problem, options.warm_start, options.presolves)
            settings = derive_settings(split.composite, options)
    except UnsupportedProblemError as error:
        if options.fallback is None:
            raise
        _warn(f"Solving with {options.fallback}, since {str(error).split('. To solve')[0]}.")
        return fallback.solve(problem, options)
    set_up = time.perf_counter()
    if options.verbose:
        _introduce(split, options)

    composite = split.composite
    if options.textbook:
        composite = with_sharp_alpha(composite)
    composite.f.ledger.reset()
    progress = Progress(options, composite.f.ledger, split.whole)
    run = Run(settings, progress if progress.is_wanted else None, composite.objective, started=started)
    with np.errstate(all="ignore"), threads.suited_to(composite):
        try:
            outcome = _run(split, composite, run, kept, _start(split, start, options))
        except BaseException:
            cache.forget(problem)  # an interrupt may have left a stored product half written
            raise
        if outcome is None:
            left = max(options.max_iter - run.tally.iterations, 1)
            return solve_from(start, problem, replace(options, presolve=False, max_iter=left), started)
        stats = Record(
            setup_time=set_up - started,
            solve_time=time.perf_counter() - set_up,
            num_iters=run.tally.iterations,
            solver_specific_stats=_extra_stats(split, composite, outcome, run, progress),
        )
        write_back(problem, split, outcome, stats)
    if options.verbose:
        _summarise(problem, outcome)
    if fallback.takes_over(outcome.ending, options):
        _warn(f"Solving with {options.fallback}, since geopg did not finish: {outcome.ending.value}.")
        if (failure := fallback.attempt(problem, options)) is not None:
            with np.errstate(all="ignore"):
                write_back(problem, split, outcome, stats)
            _warn(explain(split, outcome, advice=f"This is geopg's point, as {failure}"))
    elif outcome.ending not in CONCLUSIVE:
        _warn(explain(split, outcome))
    return problem.value


def _warn(message: str) -> None:
    """Points at the user's line, however deep below it we are."""
    packages = (
        frame.f_globals.get("__package__") or "" for frame, _ in traceback.walk_stack(inspect.currentframe())
    )
    is_ours = (package.partition(".")[0] in ("geopg_cvx", "cvxpy") for package in packages)
    warnings.warn(message, stacklevel=1 + len(list(takewhile(bool, is_ours))))


def with_sharp_alpha(composite: Composite) -> Composite:
    return replace(composite, alpha=strong_convexity(composite).value or 0.0)


def derive_settings(composite: Composite, options: Options) -> Settings:
    beta: Any = options.beta
    if beta is not None and composite.coupled:
        raise ValueError(
            f"beta={beta!r} fixes the step, but terms behind a linear map need it to adapt: use beta=None."
        )
    if beta == "auto":
        beta, reason = smoothness(composite)
        if not beta:
            raise ValueError(f'beta="auto" needs a positive Lipschitz constant, but {reason}: use beta=None.')
    return options.settings(beta)


def _start(split: Split, given: Vector | None, options: Options) -> Vector:
    if not options.warm_start:
        return np.zeros(split.size)
    return split.reduced(given if given is not None and len(given) == split.whole_size else split.start())


def _run(split: Split, composite: Composite, run: Run, kept: cache.Kept, start: Vector) -> Outcome | None:
    """None if presolve must be left out."""
    if split.is_infeasible:
        return split.restored(Outcome(Ending.INFEASIBLE, start), run.settings.tol)
    try:
        written = AsWritten(split.minimised_at, split.nonlinear_violation, split.linear_violation)
        memory = kept.memories[split.presolved is not None]
        found = driver.solve(composite, start, run, kept.multipliers, written, memory)
    except StepError as error:
        raise cp.SolverError(str(error)) from None
    if (outcome := split.restored(found, run.settings.tol)) is None:
        return None
    is_optimal = outcome.ending is Ending.OPTIMAL
    kept.answer, kept.multipliers = (outcome.x, outcome.multipliers) if is_optimal else (None, ())
    return outcome


def _extra_stats(
    split: Split, composite: Composite, outcome: Outcome, run: Run, progress: Progress
) -> Record:
    settings, has_gap = run.settings, outcome.gap is not None and math.isfinite(outcome.gap)
    return Record(
        alpha=composite.alpha if settings.alpha is None else settings.alpha,
        beta=settings.beta or cheap_smoothness(composite.f),
        gap=split.user_gap(outcome.objective, outcome.gap or 0.0) if has_gap else None,
        residual=outcome.residual,
        matvecs=composite.f.ledger.products,
        geometric_steps=run.tally.geometric_steps,
        newton_steps=run.tally.newton_steps,
        factorisations=run.tally.factorisations,
        route=report.in_words(run.tally.route),
        history=progress.history,
    )


def _introduce(split: Split, options: Options) -> None:
    banner("GeoPG: the geometric proximal gradient method", "=")
    print(report.heading(split), *report.table(report.rows(split)), sep="\n")
    print(f"α ≥ {split.composite.alpha:.4g} from ridge terms; geopg_cvx.analyze gives sharp α and β.")
    banner("Iterations")


def _summarise(problem: cp.Problem, outcome: Outcome) -> None:
    stats = problem.solver_stats
    gap = (extra := stats.extra_stats).gap
    banner("Summary")
    print(f"Problem status: {problem.status} ({outcome.ending.value})")
    print(f"Optimal value: {problem.value:.8e}")
    print(f"Relative residual: {outcome.residual:.2e}; proven gap: {'none' if gap is None else f'{gap:.2e}'}")
    print(f"Route: {extra.route}")
    print(f"Steps: {extra.geometric_steps} geometric, {extra.newton_steps} Newton")
    print(f"Analysis took {stats.setup_time:.3e} seconds")
    print(f"Solver took {stats.solve_time:.3e} seconds and {stats.num_iters} iterations")
