"""The shared tests of the registry. Enrolling a spelling runs it through all that apply to its kind."""

import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import geopg_cvx
from geopg_cvx.atoms import registry
from geopg_cvx.plugin import cache

from .differential.cones import cone_miss, is_curved_cone
from .helpers import assert_matches_clarabel, clarabel

P = np.eye(6) + np.corrcoef(np.random.default_rng(0).standard_normal((6, 8)))
P = (P + P.T) / 2

pytestmark = pytest.mark.filterwarnings("ignore:.*(SOC constraints|backend)")


def spellings(*kinds):
    found = [spelling for entry in registry.TABLE if entry.kind in kinds for spelling in entry.spellings]
    return pytest.mark.parametrize("spelling", found)


@pytest.fixture(autouse=True)
def as_inside_a_solve():
    with np.errstate(all="ignore"):
        yield


class Spelling:
    """A spelling as CVXPY sees it."""

    def __init__(self, source):
        for nonneg in False, True:  # CVXPY calls a few atoms convex only for a nonnegative argument
            x, X = cp.Variable(6, nonneg=nonneg), cp.Variable((3, 4), nonneg=nonneg)
            names = {"cp": cp, "np": np, "P": P, "x": x, "X": X, "S": cp.Variable((3, 3), symmetric=True)}
            if (written := eval(source, names)).is_dcp():
                break
        (self.variable,) = written.variables()
        is_set = isinstance(written, cp.Constraint)
        self.term, self.constraints = (cp.Constant(0), [written]) if is_set else (written, [])

    def problem(self, extra):
        return cp.Problem(cp.Minimize(self.term + extra), self.constraints)


class Atom(Spelling):
    """A spelling, beside the functions of the flat vector that we make of it."""

    def __init__(self, source):
        super().__init__(source)
        # The squares keep a lone norm from being read as a bare norm, and are taken off again below.
        self.split = cache.fresh(self.problem(cp.sum_squares(self.variable)))
        self.f, self.h, self.size = self.split.composite.f, self.split.composite.h, self.split.size
        if self.size > self.variable.size:
            pytest.skip("it is rewritten with new variables, and has no prox or gradient of its own")
        assert not self.split.composite.coupled
        basis = np.array([self.shaped(unit).ravel(order="F") for unit in np.eye(self.size)])
        self.flat = basis @ cp.vec(self.variable, order="F")

    def in_domain(self, x):
        return np.abs(x) if self.variable.is_nonneg() else x

    def shaped(self, x):
        return self.split.primal_values(x)[self.variable.id]

    def cvxpy_value(self, x):
        self.variable.value = self.shaped(x)
        return float(np.sum(self.term.value))

    def violation(self, x):
        self.variable.value = self.shaped(x)
        misses = (
            cone_miss(each, [side.value for side in each.args]) if is_curved_cone(each) else each.violation()
            for each in self.constraints
        )
        return max(map(np.max, misses), default=0.0)

    def value(self, x):
        return self.split.composite.objective(x) - x @ x

    def gradient(self, x):
        return self.f.at(x).gradient - 2 * x

    def hessian(self, x):
        point = self.f.at(x)
        return np.array([point.hessian_times(d, self.f.image(d)) - 2 * d for d in np.eye(self.size)])

    def prox(self, v, t):
        """Some atoms leave a linear part in f, which shifts the argument."""
        return self.h.prox(v - t * self.gradient(np.zeros(self.size)), t)

    def uneven_steps(self, rng):
        return self.h.even_out(10 ** rng.uniform(-1, 1, self.size))

    def points(self, rng):
        """A plain point, zero, ties in value and in size, a tiny point and a far one."""
        plain, ones = rng.standard_normal(self.size), np.ones(self.size)
        return [
            2 * plain,
            0 * ones,
            ones,
            -ones,
            np.resize([2.0, -2, 0], self.size),
            1e-9 * plain,
            30 * plain,
        ]


def differences(function, x, step=1e-6):
    return np.array([(function(x + d) - function(x - d)) / (2 * step) for d in step * np.eye(len(x))]).T


@spellings("smooth", "prox", "set")
def test_a_regression_with_the_atom_matches_clarabel(spelling, rng):
    atom = Spelling(spelling)
    prediction = rng.standard_normal((15, atom.variable.size)) @ cp.vec(atom.variable, order="F")
    assert_matches_clarabel(atom.problem(cp.sum_squares(prediction - 3 * rng.standard_normal(15))))


@spellings("prox", "set")
def test_prox_matches_clarabel(spelling, rng):
    atom = Atom(spelling)
    plain, zero, ties, *_ = atom.points(rng)
    for v, t in (plain, 0.4), (plain, atom.uneven_steps(rng)), (zero, 1.0), (ties, 0.7):
        x = atom.prox(v, t)
        best = clarabel(atom.problem(cp.sum_squares(cp.multiply((2 * t) ** -0.5, atom.flat - v))))
        assert_allclose(x, atom.flat.value, atol=1e-4)
        assert atom.cvxpy_value(x) + np.sum((x - v) ** 2 / (2 * t)) == pytest.approx(best, rel=1e-7, abs=1e-7)


@spellings("prox", "set")
def test_prox_meets_its_optimality_condition(spelling, rng):
    """(v − x)/t is a subgradient at x: its plane lies below the function, both near x and far from it."""
    atom = Atom(spelling)
    samples = np.array([atom.prox(3 * rng.standard_normal(atom.size), 0.5) for _ in range(4)])
    for v in atom.points(rng):
        for t in 1e-9, 1.0, 1e6, atom.uneven_steps(rng):
            given = v.copy()
            x = atom.prox(given, t)
            assert (given == v).all() and np.isfinite(x).all()
            assert atom.violation(x) <= 1e-10 * (1 + np.abs(v).max())
            here, slope = atom.cvxpy_value(x), (v - x) / t
            if not np.isfinite(here):  # a tiny step leaves x within rounding of the domain's edge
                assert np.max(t) == 1e-9
                continue
            noise = 1e-12 * (np.abs(v).max() + np.abs(x).max() + np.max(t) + 1e-3) / np.min(t)
            for y in [*samples, *(x + 1e-3 * (samples - x))]:
                slack = (noise + 1e-9 * np.abs(slope).max()) * (1e-3 + np.abs(y - x).sum())
                assert atom.cvxpy_value(y) >= here + slope @ (y - x) - slack - 1e-9 * (1 + abs(here)), (v, t)


@spellings("prox", "set")
def test_jacobian_matches_differences(spelling, rng):
    atom = Atom(spelling)
    for scale, t in (2.0, 0.3), (0.3, 0.3), (2.0, atom.uneven_steps(rng)):
        v, root = scale * rng.standard_normal(atom.size), np.sqrt(t * np.ones(atom.size))
        jacobian = atom.h.jacobian(v, t, atom.h.prox(v, t))
        expected = differences(lambda u, t=t: atom.h.prox(u, t), v) * root / root[:, None]
        assert_allclose([jacobian @ d for d in np.eye(atom.size)], expected, atol=1e-6)


@spellings("prox", "set")
def test_an_evaluation_depends_on_no_other(spelling, rng):
    h = Atom(spelling).h
    v, other, direction = 2 * rng.standard_normal((3, h.size))

    def findings(point):
        return np.r_[point.x, point.value(), point.jacobian() @ direction]

    expected = findings(first := h.evaluate(v, 0.3))
    near = h.evaluate(other, 2.0, first)
    assert (findings(first) == expected).all() and (findings(h.evaluate(v, 0.3)) == expected).all()
    assert_allclose(findings(h.evaluate(v, 0.3, near)), expected, atol=1e-9)
    assert first.value() == pytest.approx(h.value(first.x), abs=1e-9)


@spellings("smooth", "prox", "set")
def test_value_matches_cvxpy(spelling, rng):
    atom = Atom(spelling)
    points = [atom.h.prox(2 * rng.standard_normal(atom.size), 0.3) for _ in range(4)]
    assert_allclose([*map(atom.value, points)], [*map(atom.cvxpy_value, points)], rtol=1e-9, atol=1e-10)


@spellings("smooth")
def test_gradient_and_hessian_match_differences(spelling, rng):
    atom = Atom(spelling)
    for scale in 0.1, 2.0:
        x = atom.in_domain(scale * rng.standard_normal(atom.size))
        assert_allclose(atom.gradient(x), differences(atom.cvxpy_value, x), rtol=1e-6, atol=1e-6)
        assert_allclose(atom.hessian(x), differences(atom.gradient, x), rtol=1e-6, atol=1e-6)
    for x in map(atom.in_domain, atom.points(rng)):
        assert np.isfinite(atom.gradient(x)).all() and np.isfinite(atom.hessian(x)).all()


@spellings("smooth")
def test_constants_bound_the_curvature_at_samples(spelling, rng):
    atom = Atom(spelling)
    analysis = geopg_cvx.analyze(atom.problem(0))
    for x in map(atom.in_domain, atom.points(rng)):
        lowest, *_, highest = np.linalg.eigvalsh(atom.hessian(x))
        assert analysis.alpha <= lowest + 1e-9 * (1 + highest)
        assert analysis.beta is None or highest <= analysis.beta * (1 + 1e-9)


def test_every_reader_is_reached_by_a_spelling(monkeypatch):
    # Newer CVXPY releases have an exact twin of the power and the p-norm, which shares their reader.
    missed = dict(registry.READERS)

    def watched(read):
        def watching(node, *arguments):
            for kind in type(node).__mro__:
                if kind is type(node) or type(node).__name__ == f"{kind.__name__}Approx":
                    missed.pop(kind, None)
            return read(node, *arguments)

        return watching

    for kind, read in registry.READERS.items():
        monkeypatch.setitem(registry.READERS, kind, watched(read))
    for entry in registry.TABLE:
        for spelling in entry.spellings:
            cache.fresh(Spelling(spelling).problem(0))
    assert not [kind.__name__ for kind in missed]


def test_the_table_in_the_docs_is_the_registry():
    page = (Path(__file__).parents[1] / "docs" / "atoms.md").read_text(encoding="utf-8")
    documented = re.findall(r"^\| .+ \| (?:smooth|prox|set) \| .+ \|$", page, re.MULTILINE)
    enrolled = [f"| {e.name} | {e.kind} | `{'`, `'.join(e.spellings)}` |" for e in registry.TABLE]
    assert set(documented) == set(enrolled)
