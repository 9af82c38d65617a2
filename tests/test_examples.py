"""Every example runs as a user would run it, and makes its point."""

import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"

# What each script must print. A new script fails here until it has an entry.
POINTS = {
    "custom_atom": r"optimal: entries \[0 1 2\]",
    "dask_lasso": r"optimal: entries \[ 0 10 20 30 40\]",
    "elastic_net": r"true support: +(\[.*\])\nfound support: \1",
    "fft_deblurring": r"optimal: the error falls from 9\d% to \d%",
    "matrix_completion": r"optimal: rank 3, error \d\.\d%",
    "portfolio": r"predict (\d\.\d)\d+(e-\d+), a new solve gains \1\d+\2",
    "quickstart": r"optimal +(0\.\d{6}).*\nGEOPG +optimal +\1",
    "regularisation_path": r"order bmi, s5, bp, s3",
    "reproduce_paper": r"(?s)restarted FISTA.*1e-10 \| \d+ \(\d+\).*memory=20",
    "sparse_logistic": r"(?s)optimal: 9\d\.\d%.*worst radius",
    "tv_denoising": r"optimal: .*\njumps at \[100 200 300 400\]",
}


def run(name, folder, *arguments):
    return subprocess.run(
        [sys.executable, EXAMPLES / f"{name}.py", *arguments],
        cwd=folder,
        env={**os.environ, "MPLBACKEND": "Agg", "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
        timeout=300,
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(script.stem for script in EXAMPLES.glob("*.py")))
def test_script_makes_its_point(name, tmp_path):
    done = run(name, tmp_path, *(["--quick"] if name == "reproduce_paper" else []))
    assert done.returncode == 0, done.stderr
    assert "inaccurate" not in done.stderr
    assert re.search(POINTS[name], done.stdout), done.stdout


@pytest.mark.slow
def test_paper_script_reads_a_libsvm_file(tmp_path):
    rng = np.random.default_rng(0)
    lines = [f"{rng.choice([-1, 1])} 1:{rng.normal()} 7:{rng.normal()} 100:1\n" for _ in range(30)]
    (tmp_path / "a9a").write_text("".join(lines))
    done = run("reproduce_paper", tmp_path, "--quick", "--a9a", "a9a")
    assert done.returncode == 0, done.stderr
    assert "a9a, logistic" in done.stdout and "over" not in done.stdout


@pytest.mark.slow
def test_lesson_is_stored_clean_and_runs(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel then draws inline
    notebook = nbformat.read(EXAMPLES / "lesson.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in cells)

    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}) for cell in cells for output in cell.outputs]
    assert sum("image/png" in data for data in shown) == 6
    assert any("image/gif" in data.get("text/html", "") for data in shown)
