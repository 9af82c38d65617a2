"""The pictures of successive steps as a GIF."""

import base64
import io
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

from .canvas import pyplot
from .geometry import add_legend, draw_step, lone_panel
from .scene import Scene

FRAME_MILLISECONDS = 1200


@dataclass(frozen=True)
class Animation:
    """A GIF. A notebook shows it inline."""

    gif: bytes = field(repr=False)

    def save(self, file: str | os.PathLike[str]) -> None:
        Path(file).write_bytes(self.gif)

    def _repr_html_(self) -> str:
        source = f"data:image/gif;base64,{base64.b64encode(self.gif).decode()}"
        return f'<img src="{source}" alt="The balls of GeoPG, step by step">'


def animate(problem: cp.Problem, steps: int | Iterable[int] = 6, **options: Any) -> Animation:
    """The figure of `balls` for each of the given iterations, or for 0, 1, ..., `steps`."""
    pyplot()
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from PIL import Image  # matplotlib depends on it

    scene = Scene(problem, steps, options)
    shown = scene.steps if isinstance(steps, Iterable) else range(steps + 1)
    figure = Figure(dpi=90)  # not through pyplot, so no window is left open
    canvas, ax = FigureCanvasAgg(figure), lone_panel(figure)
    draw_step(ax, scene, max(shown))  # the last step has every kind of ball
    add_legend(figure, [ax], columns=1)

    frames = []
    for k in shown:
        ax.clear()
        draw_step(ax, scene, k)
        canvas.draw()
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    gif = io.BytesIO()
    frames[0].save(gif, "GIF", save_all=True, append_images=frames[1:], duration=FRAME_MILLISECONDS, loop=0)
    return Animation(gif.getvalue())
