"""The sets that a variable's attributes stand for."""

import math
from typing import Any

import cvxpy as cp
import numpy as np

from ..atoms.prox.spectral import require_semidefinite
from ..atoms.registry import Reader
from .constants import flat
from .variables import Slot


def read_attributes(slot: Slot, reader: Reader) -> None:
    variable = slot.variable
    lower: Any
    upper: Any
    lower, upper = slot.sign_bounds()
    if variable.bounds is not None:
        low, high = (reader.constant(b) if isinstance(b, cp.Expression) else b for b in variable.bounds)
        lower = lower if low is None else np.maximum(lower, flat(low, variable.shape))
        upper = upper if high is None else np.minimum(upper, flat(high, variable.shape))
    if variable.bounds is not None or math.isfinite(lower) or math.isfinite(upper):
        with reader.reading(f"the bounds of {variable.name()}"):
            reader.between(slot.affine, lower, upper)
    for attribute, sign in ("PSD", 1.0), ("NSD", -1.0):
        if variable.attributes[attribute] and not variable.is_complex():  # which the restatement has seen to
            with reader.reading(f"{variable.name()} is {attribute}"):
                require_semidefinite(slot.affine.times(sign), variable.shape[-1], reader)
