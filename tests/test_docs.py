"""Every Python block of the README and the manual runs. The blocks of a page share one namespace."""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^ *```python\n(.*?)^ *```", re.DOTALL | re.MULTILINE)


def read(path):
    return path.read_text(encoding="utf-8")


def code_of(text):
    """A page's blocks, each on its own lines, so that a traceback points into the page."""
    code = ""
    for block in BLOCK.finditer(text):
        code += "\n" * (text.count("\n", 0, block.start(1)) - code.count("\n")) + textwrap.dedent(block[1])
    return code


def test_blocks_keep_their_line_numbers():
    page = "text\n```python\na = 1\n```\n```sh\nls\n```\n- item\n  ```python\n  b = a\n  ```\n"
    assert code_of(page).splitlines() == ["", "", "a = 1", *[""] * 6, "b = a"]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(read(page))], ids=lambda page: page.name)
def test_page_runs(page, tmp_path):
    # In a process of its own, since a page may register atoms.
    runner = "import sys; exec(compile(sys.stdin.buffer.read(), sys.argv[1], 'exec'))"
    done = subprocess.run(
        [sys.executable, "-c", runner, page],
        input=code_of(read(page)),
        cwd=tmp_path,
        env={**os.environ, "MPLBACKEND": "Agg", "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
        timeout=300,
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_local_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", read(page), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_atom_tutorial_shows_the_real_example():
    assert read(ROOT / "examples/custom_atom.py") in BLOCK.findall(read(ROOT / "docs/adding-an-atom.md"))
