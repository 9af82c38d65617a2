"""Functions of eigenvalues or singular values. Their prox is that of a vector function, on the spectrum."""

import math
from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.linalg

from ... import compat
from ...engine.protocols import Vector
from ...model.compound import Compound, CompoundPoint
from ...model.functions import DUST, Growth, Prox, ProxPoint, Steps
from ...model.hessian.forms import Implicit
from ...model.lifting import Lift, Lifting
from ...model.maps.affine import Affine
from ..constraint_rules import OnOneExpression, constrains
from ..registry import Node, Reader, enrol, reads
from ..rules.separable import Separable
from . import semidefinite_forms as forms
from .domain import FractionalPower, NegativeEntropy, NegativeLog
from .largest import count_of, largest_magnitude, sum_of_largest

enrol("nuclear norm, spectral norm", "prox", "cp.normNuc(X)", "cp.sigma_max(X)")
enrol(
    "log det, largest eigenvalues",
    "prox",
    "-cp.log_det(S)",
    "cp.lambda_max(S)",
    "cp.lambda_sum_largest(S, 2)",
)
enrol("trace of the inverse, von Neumann entropy", "prox", "cp.tr_inv(S)", "-cp.von_neumann_entr(S)")
enrol("nuclear ball", "set", "cp.normNuc(X) <= 1")
enrol("PSD cone", "set", "S >> 0", "S << np.eye(3)")

MIN_GRAM_ORDER = 30  # from here on, the Gram matrix's eigenvectors are much cheaper than an SVD
MIN_GRAM_SHARE = 1e-3  # of the largest singular value; smaller ones lose too many digits when squared


class Decomposition(NamedTuple):
    """left·diag(spectrum)·right is the matrix that v holds, or the part of it that the atom sees."""

    v: Vector
    left: Vector
    spectrum: Vector
    right: Vector
    by_gram: bool = False
    suits_gram: bool = False  # whether the prox kept only large singular values, as the next one then may


class Spectral(Compound):
    """profile(spectrum of the matrix), for a profile that ignores the order of its entries."""

    def __init__(self, name: str, shape: tuple[int, int], profile: Prox, lift: Lift | None = None) -> None:
        self._lift = lift
        self.name, self.shape, self.profile, self.size = name, shape, profile, shape[0] * shape[1]

    @abstractmethod
    def _decompose(self, v: Vector, last: Decomposition | None) -> Decomposition: ...

    @abstractmethod
    def _spectrum(self, matrix: Vector) -> Vector: ...

    def _matrix(self, v: Vector) -> Vector:
        """The transpose of the matrix that v holds by columns: it has the same spectrum and needs no copy."""
        return v.reshape(*v.shape[:-1], *self.shape[::-1])

    @abstractmethod
    def _powers(self, matrix: Vector) -> list[Vector]:
        """A subspace that has these for each of its matrices also has their proxes."""

    def keeps(self, index: Vector, unit: Vector, offset: Vector) -> bool:
        """Whether the prox keeps the matrices unit·x[index] + offset among themselves.

        The powers are polynomials, so one generic matrix speaks for all.
        """
        generic = unit * np.random.default_rng(0).standard_normal(index.max() + 1)[index]
        seen = (constant := self._matrix(offset)) - self._unseen(constant)
        for z in map(np.ravel, [seen, *self._powers(self._matrix(generic))]):
            if np.abs(z - unit * np.bincount(index, unit * z)[index]).max() > DUST * np.linalg.norm(z):
                return False
        return True

    def _shrink(self, v: Vector, step: float, near: ProxPoint | None) -> tuple[Decomposition, ProxPoint]:
        """The profile's prox. The search of a level set comes back to the same matrix with other steps."""
        found = near.decompositions.get(self) if near else None
        if found is None or not np.array_equal(v, found.v):
            found = self._decompose(v, found)
        return found, self.profile.evaluate(found.spectrum, step, near)

    def value(self, x: Vector) -> float:
        if isinstance(self.profile, Separable) and self.profile.is_box:
            return 0.0
        spectrum = self._spectrum(_finite(self._matrix(x))) if x.any() else np.zeros(min(self.shape))
        return self.profile.value(spectrum)

    def evaluate(self, v: Vector, t: Steps, near: ProxPoint | None = None) -> CompoundPoint:
        found, shrunk = self._shrink(v, np.ravel(t)[0], near)
        if np.array_equal(shrunk.x, found.spectrum):  # an idle set must exert no force, not even by rounding
            return CompoundPoint(self, v, t, v.copy(), [shrunk], decompositions={self: found})
        kept = shrunk.x != 0
        x = (found.left[:, kept] * shrunk.x[kept]) @ found.right[kept] + self._unseen(self._matrix(v))
        return CompoundPoint(self, v, t, x.ravel(), [shrunk], decompositions={self: found})

    def _unseen(self, matrix: Vector) -> Any:
        return 0.0

    def recession(self, direction: Vector) -> float:
        spectrum = self._spectrum(_finite(self._matrix(direction)))
        return self.profile.recession(spectrum * (np.abs(spectrum) > DUST * np.abs(direction).max()))

    def lift(self, z: Affine, lifting: Lifting) -> None:
        (self._lift or super().lift)(z, lifting)

    @property
    def may_not_attain(self) -> bool:
        return self.profile.may_not_attain

    @property
    def cost(self) -> float:
        return 6.0 * self.size * min(self.shape) + 500 * self.size + 1e5


def _finite(matrix: Vector) -> Vector:
    """LAPACK raises on a trial point that has overflowed, where the solver would only turn it down."""
    return matrix if np.abs(matrix).max() <= 1e150 else np.nan_to_num(matrix).clip(-1e150, 1e150)


def _profile_jacobian(inner: ProxPoint) -> Vector:
    jacobian = inner.jacobian()
    assert jacobian is not None
    return jacobian.dense()


def _differences(inner: ProxPoint, among: Vector, rows: Vector) -> Vector:
    """These rows of the new spectrum's divided differences. Ties take the profile's Jacobian, `among`."""
    spectrum, shrunk, slopes = inner.v, inner.x, among.diagonal()
    apart = spectrum[rows, None] - spectrum
    tied = np.abs(apart) <= 1e-12 * np.abs(spectrum).max()
    quotients = (shrunk[rows, None] - shrunk) / np.where(tied, 1, apart)
    return np.where(tied, (slopes[rows, None] + slopes) / 2 - among[rows], quotients).clip(0, 1)


def _with_diagonal(block: Vector, source: Vector, among: Vector, columns: Vector) -> Vector:
    """Row i has its diagonal entry in `columns[i]`."""
    rows = np.arange(len(among))
    block[..., rows, columns] = source[..., rows, columns] @ among
    return block


class OfEigenvalues(Spectral):
    """As in CVXPY, it sees the symmetric part of the matrix and leaves the skew part free."""

    @property
    def has_barrier(self) -> bool:
        """Whether its slope is infinite at a singular matrix, which makes a PSD cone beside it idle."""
        return isinstance(self.profile, Separable) and self.profile.bend is not None

    def _decompose(self, v: Vector, last: Decomposition | None) -> Decomposition:
        matrix = _finite(self._matrix(v))
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        return Decomposition(v, vectors, values, vectors.T)

    def _spectrum(self, matrix: Vector) -> Vector:
        return np.linalg.eigvalsh((matrix + matrix.T) / 2)

    def _powers(self, matrix: Vector) -> list[Vector]:
        seen = (matrix + matrix.T) / 2
        return [np.eye(len(matrix)), seen, seen @ seen]

    def _unseen(self, matrix: Vector) -> Vector:
        return (matrix - matrix.mT) / 2

    def jacobian_at(self, point: CompoundPoint) -> Implicit:
        (inner,), basis = point.inner, point.decompositions[self].left
        among, every = _profile_jacobian(inner), np.arange(len(basis))
        quotients = _differences(inner, among, every)

        def apply(d: Vector) -> Vector:
            skew = self._unseen(self._matrix(d))
            rotated = basis.T @ (self._matrix(d) - skew) @ basis
            passed = _with_diagonal(quotients * rotated, rotated, among, every)
            return (basis @ passed @ basis.T + skew).reshape(d.shape)

        return Implicit(apply, self.size, self.cost / 15, nullity=int((quotients == 0).sum()))

    def domain(self) -> Prox | None:
        domain = self.profile.domain()
        return domain and OfEigenvalues("PSD cone", self.shape, domain)

    def lift(self, z: Affine, lifting: Lifting) -> None:
        profile = self.profile
        if isinstance(profile, Separable) and profile.is_box and profile.is_cone_like().all():
            lifting.in_semidefinite_cone(z, self.shape[0])
        else:
            super().lift(z, lifting)


def _svd_by_gram(matrix: Vector) -> tuple[Vector, Vector, Vector]:
    """The singular vectors on the longer side are accurate only for the large singular values."""
    if len(matrix) < matrix.shape[1]:
        left, spectrum, right = _svd_by_gram(matrix.T)
        return right.T, spectrum, left.T
    unit = matrix / (np.abs(matrix).max() or 1.0)
    basis = np.linalg.eigh(unit.T @ unit)[1]
    image = matrix @ basis
    spectrum = np.linalg.norm(image, axis=0)
    return image / np.maximum(spectrum, 1e-300), spectrum, basis.T


class OfSingularValues(Spectral):
    def _shrink(self, v: Vector, step: float, near: ProxPoint | None) -> tuple[Decomposition, ProxPoint]:
        found, shrunk = super()._shrink(v, step, near)
        is_large = found.spectrum > MIN_GRAM_SHARE * found.spectrum.max()
        found = found._replace(suits_gram=bool(is_large[shrunk.x != 0].all()))
        if found.by_gram and not found.suits_gram:
            found = self._decompose(v, found)
            shrunk = self.profile.evaluate(found.spectrum, step, shrunk)
        return found, shrunk

    def _decompose(self, v: Vector, last: Decomposition | None) -> Decomposition:
        matrix = _finite(self._matrix(v))
        if min(self.shape) > MIN_GRAM_ORDER and (last is None or last.suits_gram):
            return Decomposition(v, *_svd_by_gram(matrix), by_gram=True)
        try:
            return Decomposition(v, *np.linalg.svd(matrix, full_matrices=False))
        except np.linalg.LinAlgError:  # the fast driver fails on rare input
            return Decomposition(v, *scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd"))

    def _spectrum(self, matrix: Vector) -> Vector:
        return np.linalg.svd(matrix, compute_uv=False)

    def growth(self, x: Vector) -> Growth | None:
        """The nuclear norm is at least the 2-norm of the entries."""
        if not isinstance(self.profile, Separable) or not self.profile.is_cone_like().all():
            return None
        slope = self.profile.recession(np.eye(1, self.profile.size)[0])
        return Growth(np.abs(x), np.full(self.size, slope), self.groups())

    def _powers(self, matrix: Vector) -> list[Vector]:
        return [np.linalg.multi_dot([matrix, matrix.T, matrix])]

    def jacobian_at(self, point: CompoundPoint) -> Implicit:
        """In the singular bases, only the rows and columns of the kept values are nonzero."""
        (inner,) = point.inner
        shrunk, among = inner.x, _profile_jacobian(inner)
        _, left, spectrum, right, *_ = point.decompositions[self]
        is_tall = len(left) >= right.shape[1]
        left, right = (left, right) if is_tall else (right.T, left.T)
        spectrum = np.maximum(spectrum, 1e-300)
        is_kept = (shrunk != 0) | (among.diagonal() != 0)
        kept = np.flatnonzero(is_kept)
        quotients = _differences(inner, among, kept)
        turning = (shrunk[kept, None] + shrunk) / (spectrum[kept, None] + spectrum)
        same, mirrored = (quotients + turning) / 2, (quotients - turning) / 2
        ratios, among, count = (shrunk / spectrum)[kept], among[np.ix_(kept, kept)], len(kept)
        kept_left, kept_right = left[:, kept], right[kept]

        def apply(d: Vector) -> Vector:
            matrix = self._matrix(d) if is_tall else self._matrix(d).mT
            from_right = matrix @ kept_right.T
            rows, columns = kept_left.T @ matrix @ right.T, from_right.mT @ left  # columns: transposed
            top = _with_diagonal(same * rows + mirrored * columns, rows, among, kept)
            side = same * columns + mirrored * rows
            side[..., kept] = 0.0  # the corner is in `top`
            outside = left @ (side - ratios[:, None] * columns).mT + from_right * ratios
            whole = kept_left @ (top @ right) + outside @ kept_right
            return (whole if is_tall else whole.mT).reshape(d.shape)

        cost = self.cost / 15 * max(count / len(shrunk), 0.2)
        return Implicit(apply, self.size, cost, nullity=(len(left) - count) * (len(shrunk) - count))


def psd_cone(order: int) -> OfEigenvalues:
    return OfEigenvalues("PSD cone", (order, order), Separable.box(order, 0.0))


@constrains(cp.constraints.PSD)
class SemidefiniteRule(OnOneExpression):
    def read(self, reader: Reader) -> None:
        (matrix,) = self.expressions
        require_semidefinite(reader.affine(matrix), matrix.shape[-1], reader)

    def shape_dual(self, dual: Vector) -> Vector:
        (matrix,) = self.expressions
        shaped = dual.reshape(matrix.shape, order="F")
        return (shaped + shaped.mT) / 2 + 0.0


def require_semidefinite(matrices: Affine, order: int, reader: Reader) -> None:
    """Each matrix of a stack, whose last two axes are the rows and the columns."""
    for rows in np.arange(matrices.size).reshape(order**2, -1).T:
        dual = partial(_among, rows, matrices.size)
        reader.require(psd_cone(order), matrices.take(rows), dual)


def _among(rows: Vector, size: int, normal: Vector) -> Vector:
    return np.bincount(rows, -normal, size)


def require_symmetric(matrix: Affine, order: int, reader: Reader) -> None:
    """Entries that differ by rounding alone, as those of B @ S @ B.T do, count as equal."""
    row, column = np.triu_indices(order, 1)
    upper = matrix.take(row + order * column)
    skew = upper.minus(matrix.take(column + order * row))
    units = np.ones(matrix.map.support.max(initial=-1) + 1)
    miss, size = (each.map.merged.row_squares(units) + each.offset**2 for each in (skew, upper))
    reader.between(skew.take(np.flatnonzero(miss > 1e-24 * size)), 0.0, 0.0)


@reads(cp.normNuc, cp.sigma_max)
def read_singular(node: Node, weights: Vector, reader: Reader) -> None:
    (inner,), weight = node.args, float(weights[0])
    shape = inner.shape if inner.ndim == 2 else (inner.size, 1)
    argument, each = reader.affine(inner), np.full(min(shape), weight)
    profile: Prox
    if type(node) is cp.normNuc:
        name, profile, lift = "nuclear norm", Separable.kinked("ℓ1", each, each), forms.lift_nuclear_norm
    else:
        name, profile, lift = "spectral norm", largest_magnitude(min(shape), weight), forms.lift_spectral_norm
    if weight:
        reader.add(OfSingularValues(name, shape, profile, partial(lift, shape, weight)), argument)


@reads(cp.lambda_max, cp.lambda_sum_largest)
def read_largest_eigenvalues(node: Node, weights: Vector, reader: Reader) -> None:
    (inner,), weight = node.args, float(weights[0])
    if inner.ndim > 2:
        reader.add_lowered(node, weights)
        return
    order, argument = math.isqrt(inner.size), reader.affine(inner)
    require_symmetric(argument, order, reader)  # as a native solve does
    count = count_of(node, order)
    if weight:
        profile, lift = (
            sum_of_largest(order, count, weight),
            partial(forms.lift_largest_eigenvalues, count, weight),
        )
        reader.add(OfEigenvalues("largest eigenvalues", (order, order), profile, lift), argument)


_CURVES = {
    cp.log_det: ("log det", NegativeLog(), forms.lift_log_det),
    cp.tr_inv: ("trace of the inverse", FractionalPower(-1.0), forms.lift_trace_of_inverse),
    cp.von_neumann_entr: ("von Neumann entropy", NegativeEntropy(), None),
}


@reads(*_CURVES)
def read_curve_of_eigenvalues(node: Node, weights: Vector, reader: Reader) -> None:
    (inner,), (name, curve, lift), weight = node.args, _CURVES[type(node)], abs(float(weights[0]))
    order = math.isqrt(inner.size)
    if inner.ndim > 2 or compat.is_approximated(node):
        reader.add_lowered(node, weights)
    elif weight:
        profile = Separable.curved(curve, np.full(order, weight))
        reader.add(
            OfEigenvalues(name, (order, order), profile, lift and partial(lift, weight)), reader.affine(inner)
        )
    else:
        reader.require(psd_cone(order), reader.affine(inner))
