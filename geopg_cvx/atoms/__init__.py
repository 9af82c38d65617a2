"""The atoms. Importing a family registers its CVXPY spellings."""

from .prox import cones, domain, largest, norms, piecewise, spectral
from .smooth import log_sum_exp, losses, powers, quadratic

__all__ = [
    "cones", "domain", "largest", "log_sum_exp", "losses", "norms", "piecewise", "powers", "quadratic", "spectral",
]  # fmt: skip
