"""Matplotlib, imported at the first figure, and the colours that the figures share."""

from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Told apart with any kind of colour vision.
BLUE, ORANGE, GREEN, RED, PINK, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"


def pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError(
            'Figures need matplotlib: install the `plot` extra, with pip install "geopg_cvx[plot]".'
        ) from error
    return matplotlib.pyplot


def axes(given: "Axes | None") -> "Axes":
    return pyplot().subplots(figsize=(6.4, 4.2), layout="constrained")[1] if given is None else given
