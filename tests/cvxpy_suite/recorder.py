"""A pytest plugin that pickles each continuous DCP problem that a test is about to solve."""

import os
import pickle
import re
from contextlib import suppress
from itertools import count
from pathlib import Path

import cvxpy as cp
import pytest

FOLDER = "GEOPG_RECORDED"
MODES = ("gp", "qcp", "nlp")


@pytest.fixture(autouse=True)
def record(request, monkeypatch):
    solve, numbers, running = cp.Problem.solve, count(), []
    name = re.sub(r"\W+", "-", request.node.nodeid.rpartition("/")[2])[:150]

    def recording(problem, *arguments, **options):
        if not running and not any(map(options.get, MODES)):
            with suppress(Exception):  # the tests also build broken models, and some that have no pickle
                if problem.is_dcp() and not problem.is_mixed_integer():
                    data = pickle.dumps((problem.objective, problem.constraints))
                    Path(os.environ[FOLDER], f"{name}-{next(numbers)}.pickle").write_bytes(data)
        running.append(problem)
        try:
            return solve(problem, *arguments, **options)
        finally:
            running.pop()

    monkeypatch.setattr(cp.Problem, "solve", recording)
