"""Every public name has a NumPy-style docstring that is complete, and an example that runs as it stands."""

import doctest
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from docs.site import api

ROOT = Path(__file__).resolve().parents[1]


def documented():
    """The public names and their methods. A constant cannot carry a docstring."""
    for name, item in (api.exported() | api.results()).items():
        if callable(item) or inspect.ismodule(item):
            yield name, item
        for key, member in vars(item).items() if inspect.isclass(item) else ():
            if inspect.isfunction(member) and not key.startswith("_"):
                yield f"{name}.{key}", member


PUBLIC = dict(documented())


def section(item, title):
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(item.__doc__ or ""), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2])).get(title, "")


def described(item, title):
    """The entries of a section that have an indented description under them."""
    entries = re.findall(r"^(\S.*?)(?: :.*)?\n +\S", section(item, title), flags=re.MULTILINE)
    return {name.lstrip("*") for entry in entries for name in entry.split(", ")}


def test_results_are_found_through_annotations():
    names = {name.rpartition(".")[2] for name in PUBLIC}
    assert names >= {"solve_path", "balls", "Path", "Animation", "save", "Trace", "Ball"}
    assert not names & {"Row", "Race"}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_is_complete(name):
    item = PUBLIC[name]
    assert ">>> " in section(item, "Examples")
    if inspect.isfunction(item):
        signature = inspect.signature(item)
        assert described(item, "Parameters") == set(signature.parameters) - {"self"}
        assert signature.return_annotation is None or described(item, "Returns")
    elif inspect.isclass(item):
        properties = {key for key, member in vars(item).items() if isinstance(member, property)}
        public = {key for key in {*api.fields(item), *properties} if not key.startswith("_")}
        assert described(item, "Attributes") == public


@pytest.mark.slow
def test_examples_run(tmp_path):
    # In a process of its own, since examples register things and write files.
    done = subprocess.run(
        [sys.executable, "-m", "tests.test_docstrings"],
        cwd=tmp_path,
        env={**os.environ, "MPLBACKEND": "Agg", "PYTHONUTF8": "1", "PYTHONPATH": str(ROOT)},
        capture_output=True,
        encoding="utf-8",
        timeout=300,
    )
    assert done.returncode == 0, done.stdout + done.stderr


if __name__ == "__main__":
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for name, item in PUBLIC.items():
        # No names are given: an example imports what it needs, as a reader must.
        runner.run(doctest.DocTestParser().get_doctest(item.__doc__ or "", {}, name, None, 0))
    sys.exit(runner.failures > 0 or runner.tries == 0)
