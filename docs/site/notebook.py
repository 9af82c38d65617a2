"""A notebook, run and written as Markdown."""

import os
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def as_markdown(file: Path) -> str:
    notebook = nbformat.read(file, as_version=4)
    inline = {**os.environ, "MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=300).execute(cwd=folder, env=inline)
    blocks = []
    for cell in notebook.cells:
        if cell.cell_type == "code":
            blocks += [f"```python\n{cell.source}\n```", *map(_output, cell.outputs)]
        else:
            blocks.append(cell.source)
    return "\n\n".join(blocks)


def _output(output: nbformat.NotebookNode) -> str:
    data = output.get("data") or {"text/plain": output.text}
    if "image/png" in data:
        return f"![The figure that the code above draws](data:image/png;base64,{data['image/png'].strip()})"
    if "text/html" in data:
        return f'<div class="output">{data["text/html"]}</div>'
    return f"```{{.text .output}}\n{data['text/plain'].rstrip()}\n```"
