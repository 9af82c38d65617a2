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
    """The result of `animate`. A notebook shows it inline.

    Attributes
    ----------
    gif : bytes
        The content of the GIF file.

    Examples
    --------
    >>> import cvxpy as cp, geopg_cvx
    >>> x = cp.Variable(2, name="x")
    >>> loss = cp.square(x[0] - 3) + 4 * cp.square(x[0] + x[1] - 1)
    >>> problem = cp.Problem(cp.Minimize(loss + cp.norm1(x)))
    >>> geopg_cvx.plot.animate(problem, 1).gif[:3]
    b'GIF'
    """

    gif: bytes = field(repr=False)

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write the GIF to a file.

        Parameters
        ----------
        file : str or path-like
            The file to create or replace.

        Examples
        --------
        >>> import cvxpy as cp, geopg_cvx
        >>> x = cp.Variable(2, name="x")
        >>> loss = cp.square(x[0] - 3) + 4 * cp.square(x[0] + x[1] - 1)
        >>> problem = cp.Problem(cp.Minimize(loss + cp.norm1(x)))
        >>> geopg_cvx.plot.animate(problem, 1).save("steps.gif")
        """
        Path(file).write_bytes(self.gif)

    def _repr_html_(self) -> str:
        source = f"data:image/gif;base64,{base64.b64encode(self.gif).decode()}"
        return f'<img src="{source}" alt="The balls of GeoPG, step by step">'


def animate(problem: cp.Problem, steps: int | Iterable[int] = 6, **options: Any) -> Animation:
    """Make a GIF of the figure of `balls`, with one frame for each iteration.

    Parameters
    ----------
    problem : cvxpy.Problem
        A model of the form smooth + prox, with two scalar unknowns and α > 0.
    steps : int or iterable of int
        The last of the iterations 0, 1, 2, ..., or the iterations to show.
    **options
        Those of `iterate`, but the run starts from zero unless `warm_start=True`.

    Returns
    -------
    Animation
        A notebook shows it inline.

    Examples
    --------
    >>> import cvxpy as cp, geopg_cvx
    >>> x = cp.Variable(2, name="x")
    >>> loss = cp.square(x[0] - 3) + 4 * cp.square(x[0] + x[1] - 1)
    >>> problem = cp.Problem(cp.Minimize(loss + cp.norm1(x)))
    >>> geopg_cvx.plot.animate(problem, 2).save("steps.gif")
    """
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
