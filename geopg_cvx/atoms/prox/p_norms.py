"""The p-norms for p other than 1, 2 and ∞, whose balls are level sets of |z|^p."""

from functools import partial

import numpy as np

from ...model.lifting import Lifting
from ...model.maps import affine
from ...model.maps.affine import Affine
from ..registry import Reader, enrol
from ..rules.constrained import LevelSet
from ..rules.separable import Separable
from .abs_power import AbsPower
from .largest import Support
from .power_cone import PowerCones

enrol("p-norm, p > 1", "prox", "cp.norm(x, 3)", "cp.norm(x, 1.5)")
enrol("p-norm ball", "set", "cp.norm(x, 3) <= 1")


def _unit_ball(p: float, size: int) -> LevelSet:
    return LevelSet(Separable.curved(AbsPower(p), np.ones(size)), 1.0)


def _lift(p: float, z: Affine, lifting: Lifting) -> None:
    """‖z‖ ≤ t if there are shares that add up to t, with |zᵢ|^p ≤ shareᵢ·t^(p−1)."""
    norm, shares = lifting.new_variables(1), lifting.new_variables(z.size)
    triples = affine.interleave([shares, norm.take(np.zeros(z.size, np.intp)), z])
    lifting.in_hypographs(triples, PowerCones(np.full(z.size, 1 / p)))
    lifting.between(shares.after(np.ones((1, z.size))).minus(norm), 0.0, 0.0)
    lifting.add_linear(norm, np.ones(1))


def add_p_norm(p: float, weight: float, argument: Affine, reader: Reader) -> None:
    """A norm is the support function of its dual norm's unit ball."""
    norm = Support(
        f"{p:g}-norm",
        _unit_ball(p / (p - 1), argument.size),
        lambda x: float(np.linalg.norm(x, p)),
        lift=partial(_lift, p),
    )
    reader.add(norm, argument.times(weight))


def require_p_ball(p: float, radius: float, argument: Affine, reader: Reader) -> None:
    # The multiplier is that of the p-th power, whose slope at the edge of the unit ball is p.
    reader.require(_unit_ball(p, argument.size), argument.times(1 / radius), lambda y: y * p / radius)
