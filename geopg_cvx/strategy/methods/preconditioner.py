"""What conjugate gradients keep from one model to the next. All of it is in unscaled variables."""

import numpy as np

from ...engine.protocols import Vector
from ...model.hessian.reduced import ReducedHessian
from ...tuning import proximal_newton as tuning
from ..linsolve.kronecker_inverse import kronecker_inverse
from ..linsolve.secants import Secants
from ..linsolve.system import Solve


class Preconditioner:
    def __init__(self) -> None:
        self._columns = np.zeros(0, np.intp)
        self.secants = Secants(self._columns, 1)
        self.kronecker: Solve | None = None  # inverts the product nearest to this or an earlier Hessian

    def turn_to(self, columns: Vector, hessian: ReducedHessian) -> None:
        entries = min(hessian.product_cost / tuning.SECANT_PASSES, tuning.SECANT_ENTRIES)
        self.secants = self.secants.on(columns, max(min(int(entries / len(columns)), tuning.SECANTS), 1))
        self.kronecker, self._columns = self.kronecker if columns is self._columns else None, columns

    def renew_kronecker(self, hessian: ReducedHessian, damping: Vector) -> None:
        product, diagonal = hessian.nearest_kronecker()
        self.kronecker = kronecker_inverse(product, diagonal + damping)
