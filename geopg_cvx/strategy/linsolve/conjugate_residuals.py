"""Iterative refinement that also reaches the few directions in which a shifted factor is far off.

Adding one correction after another gains next to nothing there. Here each is made orthogonal, by its image,
to the earlier ones. It is flexible GMRES: every correction is used as it was computed, so the rounding of an
ill-conditioned factor does not enter a second time. SciPy's `gcrotmk` is flexible too, but does not show the
true miss after each correction, by which the caller keeps the best and stops when rounding ends the gains.

Eisenstat, Elman, Schultz: Variational iterative methods for nonsymmetric systems of linear equations.
SIAM J. Numer. Anal. 20(2), 1983.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...engine.protocols import Vector
from .system import Solve


class Refined(NamedTuple):
    x: Vector
    miss: float  # the length of b − K·x, computed anew


def conjugate_residuals(times: Callable[[Vector], Vector], roughly: Solve, b: Vector) -> Iterator[Refined]:
    """Ever better solutions of K·x = b, from the rough one on. They end where a correction adds nothing."""
    x = roughly(b)
    earlier: list[tuple[Vector, Vector]] = []
    while True:
        residual = b - times(x)
        yield Refined(x, float(np.linalg.norm(residual)))
        correction = roughly(residual)
        image = times(correction)
        for other, its_image in earlier:
            share = its_image @ image
            correction, image = correction - share * other, image - share * its_image
        if not 0 < (length := float(np.linalg.norm(image))) < math.inf:
            return
        correction, image = correction / length, image / length
        earlier.append((correction, image))
        x = x + (image @ residual) * correction
