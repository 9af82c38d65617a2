"""Figures of the method. Drawing needs matplotlib, from the `plot` extra; importing this does not."""

from .animation import animate
from .coefficients import path
from .geometry import balls
from .rates import convergence

__all__ = ["animate", "balls", "convergence", "path"]
