"""What `descend` asks of a method: from a point, a better one."""

from typing import NamedTuple, Protocol

from ..engine.protocols import Vector
from ..model.smooth import SumPoint
from .verdict import Probe


class Request(NamedTuple):
    point: SumPoint
    probe: Probe
    metric: Vector
    error: float  # the relative residual
    reduction: float  # of the residual, that would meet the tolerance
    must_confirm: bool  # the residual is small, and a Newton step should show that no flat valley hides more


class Improvement(NamedTuple):
    point: SumPoint
    direction: Vector  # the move proposed, before any line search
    is_flat: bool  # F hardly curves along it, so it may be a ray


class Improver(Protocol):
    def steps(self, metric: Vector) -> Vector:
        """Safe step sizes for a probe."""

    def improve(self, request: Request) -> Improvement: ...

    def remaining_gain(self, residual: Vector) -> float | None:
        """An estimate of F − F* from the last Newton step, or None if a new one is needed to tell."""
