"""From the smooth terms that reading found to one SmoothSum, and the check that data is finite."""

import numpy as np

from ..atoms.rules.entrywise import Entrywise
from ..atoms.rules.radial import Radial
from ..atoms.rules.separable import Separable
from ..engine.protocols import Vector
from ..model.maps import matrices as mx
from ..model.maps.affine import Affine
from ..model.smooth import SmoothSum, Term
from .naming import describe
from .parts import Part


def smooth_sum(losses: list[Part], row: Affine, size: int) -> SmoothSum:
    """The losses plus one affine row. The first sum of squares of plain entries becomes the ridge."""
    constant, linear = float(row.offset[0]), row.map.adjoint(np.ones(1), size)
    ridge: Vector
    ridge, centre, terms = np.zeros(size), np.zeros(size), []
    for part in losses:
        picks, offset = part.argument.map.selection, part.argument.offset
        is_ridge = picks is not None and isinstance(part.atom, Entrywise) and part.atom.is_quadratic
        if not is_ridge or ridge.any():
            terms.append(Term(part.atom, *part.argument))
            check_finite(part, size, terms[-1])
        elif picks is not None:
            check_finite(part, size)
            weights = part.atom.weights
            ridge = np.bincount(picks.columns, 2 * weights * picks.scale**2, size)
            if offset.any():
                pull = np.bincount(picks.columns, -2 * weights * picks.scale * offset, size)
                centre = pull / np.where(ridge > 0, ridge, 1.0)
                constant += float(weights @ (part.argument.map @ centre + offset) ** 2)
    return SmoothSum(linear, ridge, centre, terms, constant)


def check_finite(part: Part, width: int, term: Term | None = None) -> None:
    """A loss's matrix is checked through its column norms, which the solver needs anyway."""
    atom, (linear, offset) = part.atom, part.argument
    checked = [offset, *(piece.scale for piece in linear.pieces)]
    if any(piece.backend.takes_passes for piece in linear.pieces):
        pass  # each block is checked as it is read
    elif term is not None:
        checked.append(term.column_squares(atom.row_weights(), width))
    else:
        matrices = [piece.backend.handle for piece in linear.pieces if not piece.is_selection]
        checked += [mx.column_squares(matrix, np.ones(matrix.shape[0])) for matrix in matrices]
    box = atom.profile if isinstance(atom, Radial) else atom
    has_nan = isinstance(box, Separable) and (np.isnan(box.lower).any() or np.isnan(box.upper).any())
    if has_nan or not all(np.isfinite(each).all() for each in checked):
        raise ValueError(f"Problem data contains NaN or inf: see {describe(part.sources[0])}.")
