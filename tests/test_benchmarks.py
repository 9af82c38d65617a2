"""The benchmark scripts run, at small sizes, and their solvers agree. No time is looked at."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).resolve().parents[1] / "examples" / "benchmarks"
OPTIONAL = ("celer", "glum", "ot", "piqp", "prox_tv", "skglm", "skimage")
# A module that is None in sys.modules cannot be imported.
WITHOUT_OPTIONAL = f"""
import runpy, sys
sys.modules.update(dict.fromkeys({OPTIONAL}))
sys.argv = sys.argv[1:]
sys.path.insert(0, {str(BENCHMARKS)!r})
runpy.run_path(sys.argv[0], run_name="__main__")
"""

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not hasattr(os, "fork"), reason="The benchmarks fork.")]


def table(script, *arguments):
    """The rows that the script prints where no optional peer is installed, by their first cell."""
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_OPTIONAL, BENCHMARKS / f"{script}.py", *arguments],
        env={**os.environ, "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    header, *rows = (line[2:-2].split(" | ") for line in done.stdout.splitlines() if line.startswith("| "))
    return {row[0]: dict(zip(header, row)) for row in rows}


def assert_all_count(rows, count):
    """A run that does not count has a note in place of its time."""
    assert len(rows) == count and all(float(row["geopg"]) > 0 for row in rows.values())


def test_families():
    rows = table("families", "--quick", "--solvers", "geopg,sklearn,scipy,glum")
    assert_all_count(rows, 20)
    assert rows["poisson-one-hot"]["peers"] == "glum not installed"
    assert not [name for name, row in rows.items() if "inaccurate" in row["peers"]]


def test_paths():
    rows = table("paths", "--quick")
    assert_all_count(rows, 4)
    assert {row["celer"] for row in rows.values()} == {"not installed"}


def test_resolves():
    assert_all_count(table("resolves", "--quick"), 6)


def test_specialists():
    assert_all_count(table("specialists", "--extra", "300x600"), 1)


def test_conic():
    assert table("conic", "--solvers", "geopg", "group-lasso")["group-lasso-logistic"]["geopg"].endswith(
        "(0e+00)"
    )
