"""Redraw the pictures in this folder, by running the code that docs/method.md shows."""

import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image

HERE = Path(__file__).resolve().parent

matplotlib.use("Agg")
page = (HERE.parent / "method.md").read_text(encoding="utf-8")
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)), {})
    for file in Path(folder).glob("*.png"):
        with Image.open(file) as image:  # a palette makes the file a third of the size
            small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
        small.save(HERE / file.name, optimize=True)
