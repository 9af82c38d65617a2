"""The atoms. Importing a family registers its CVXPY spellings."""

from .prox import (  # noqa: F401
    chain,
    cones,
    domain,
    exponential_cone,
    largest,
    norms,
    ordered,
    piecewise,
    power_cone,
    spectral,
)
from .smooth import log_sum_exp, losses, powers, quadratic  # noqa: F401
