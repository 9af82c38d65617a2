"""What one iteration shows to the outside."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from .protocols import Vector


class Ball(NamedTuple):
    center: Vector
    radius2: float


@dataclass(frozen=True, eq=False)
class State:
    """Iteration k of GeoPG. Its arrays are read-only copies, so a kept State never changes."""

    k: int
    x: Vector  # x_k⁺, flat and column-major
    center: Vector  # c_k
    radius2: float  # R_k²
    objective: float  # F(x_k⁺)
    step: float  # t_k
    residual: float  # ‖G_t(x_k)‖∞
    alpha: float  # the strong convexity constant that the balls were built with
    line_point: Vector  # x_k, on the line from x_{k-1}⁺ to c_{k-1}
    new_ball: Ball  # around x_k⁺⁺
    old_ball: Ball | None  # around c_{k-1}, shrunk by the decrease of F; None at k = 0
    memory_balls: tuple[Ball, ...] = ()  # the earlier balls that L-GeoPG also intersected

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, _frozen(getattr(self, field.name)))


def _frozen(item: object) -> object:
    if isinstance(item, np.ndarray):
        item = item.copy()
        item.flags.writeable = False
    elif isinstance(item, Ball):
        return Ball(_frozen(item.center), item.radius2)  # type: ignore[arg-type]
    elif isinstance(item, tuple):
        return tuple(map(_frozen, item))
    return item
