"""Record the continuous DCP problems of CVXPY's own tests, and judge our answer to each distinct one."""

import argparse
import os
import pickle
import re
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import cvxpy as cp
from cvxpy.lin_ops import lin_utils
from threadpoolctl import threadpool_limits

from ..differential.judge import OUTCOMES, REFUSED, SOLVED, STRAY, UNDECIDED, WRONG, Verdict, judge
from .recorder import FOLDER

LEAST_RIGHT = 0.97  # of the problems that the references can decide
UNUSED_ID = 10**9  # a pickle keeps the ids of its leaves, and new ones must differ


def record(folder):
    environment = {**os.environ, FOLDER: str(folder), "PYTHONPATH": str(Path(__file__).parents[2])}
    options = ["-q", "--continue-on-collection-errors", "-p", f"{__package__}.recorder"]
    with tempfile.TemporaryDirectory() as scratch:  # some of the tests write files
        command = [sys.executable, "-m", "pytest", *options, "--pyargs", "cvxpy.tests"]
        subprocess.run(command, cwd=scratch, env=environment, check=False)


def load(path):
    lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, UNUSED_ID)
    with warnings.catch_warnings(action="ignore"):
        return cp.Problem(*pickle.loads(path.read_bytes()))


def fingerprint(path):
    """The tests solve many problems again, with other solvers or settings."""
    with warnings.catch_warnings(action="ignore"):
        problem = load(path)
        leaves = (
            [(x.shape, x.attributes) for x in problem.variables()],
            [p.value for p in problem.parameters()],
        )
        exponents = [getattr(each, "alpha", cp.Constant(0)).value for each in problem.constraints]
        text, names = f"{problem}{leaves}{exponents}", {}
    text = re.sub(r"\b(var|param)\d+", lambda name: f"#{names.setdefault(name[0], len(names))}", text)
    return text, repr([each.value.sum() for each in problem.constants()])


def trial(path):
    try:
        with warnings.catch_warnings(action="ignore"):
            verdict = judge(load(path), load(path))
        # CVXPY takes a wrapped matrix on trust, where we name its negative eigenvalue.
        is_refusal = verdict.outcome == STRAY and "DCPError" in verdict.detail
        return verdict._replace(outcome=REFUSED) if is_refusal else verdict
    except Exception as error:  # our own are verdicts, so this is CVXPY's
        return Verdict(UNDECIDED, repr(error))


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.cvxpy_suite", description=__doc__)
    parser.add_argument("folder", type=Path, help="for the recorded problems; it is filled if it is empty")
    parser.add_argument("--only", default="", help="a pattern in the names of the tests")
    parser.add_argument("--jobs", type=int, default=1)
    options, counts = parser.parse_args(), Counter()
    options.folder.mkdir(parents=True, exist_ok=True)
    if not any(options.folder.iterdir()):
        record(options.folder.resolve())
    paths = [path for path in sorted(options.folder.iterdir()) if re.search(options.only, path.name)]
    with ProcessPoolExecutor(options.jobs, initializer=threadpool_limits, initargs=(1,)) as pool:
        distinct = list(dict(zip(pool.map(fingerprint, paths, chunksize=50), paths)).values())
        for path, verdict in zip(distinct, pool.map(trial, distinct)):
            counts[verdict.outcome] += 1
            if verdict.outcome != SOLVED:
                print(
                    f"{verdict.outcome}: {path.stem}: {verdict.detail.strip().splitlines()[-1]}", flush=True
                )
    print(
        f"{len(paths)} solves of {len(distinct)} problems.",
        *(f"{each}: {counts[each]}." for each in OUTCOMES),
    )
    decided = counts.total() - counts[UNDECIDED]
    return int(counts[WRONG] + counts[STRAY] > 0 or counts[SOLVED] < LEAST_RIGHT * decided)


if __name__ == "__main__":
    sys.exit(main())
