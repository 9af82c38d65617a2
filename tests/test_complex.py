"""Complex variables and data, against closed forms and against the same models written in real parts."""

import gc
import tracemalloc
import weakref

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import geopg_cvx

RNG = np.random.default_rng(0)


def numbers(*shape, rng=RNG):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def solve(objective, *constraints):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(method="geopg")
    assert problem.status == cp.OPTIMAL
    return problem


def shrunk(z, by):
    return z * np.maximum(1 - by / np.abs(z), 0)


C, D, R, V = numbers(4, 3), numbers(2, 5), RNG.standard_normal((5, 3)), numbers(3, 2)
HERMITIAN = (M := numbers(4, 4)) + M.conj().T


@pytest.mark.parametrize(
    "spelling",
    [
        "C @ Z", "Z @ D", "R @ Z", "Z.T @ R.T", "sp.csr_array(C) @ Z", "C @ Z[:, 0]", "Z[0] @ D",
        "cp.multiply(V, Z)", "Z / (2 - 1j)", "1j * Z", "cp.conj(Z)", "Z.H", "Z[::-1, [1, 1, 0]]", "Z + V[0]",
        "cp.sum(Z, axis=0)", "cp.cumsum(Z)", "cp.trace(Z[1:])", "cp.diag(Z[0])", "cp.kron(D, Z)",
        "cp.convolve(V[0], Z[:, 0])", "cp.hstack([Z, cp.real(Z), V])", "C @ cp.imag(Z)",
        "geopg_cvx.linear_map(C) @ Z", "geopg_cvx.linear_map(R) @ Z",
        "geopg_cvx.linear_map(aslinearoperator(C)) @ cp.real(Z)", "cp.Constant(C).H @ (C @ Z)",
        "V[:, 0] @ Z", "geopg_cvx.linear_map(sp.csc_array(C)) @ Z",
    ],
)  # fmt: skip
def test_an_affine_atom_has_the_matrix_that_its_values_give(spelling):
    Z = cp.Variable((3, 2), complex=True)
    expression = eval(spelling, {**globals(), "sp": sp, "aslinearoperator": aslinearoperator, "Z": Z})
    target = numbers(*expression.shape, rng=np.random.default_rng(1))

    def residual(parts):
        Z.value = parts.view(complex).reshape(3, 2)
        return np.concatenate([np.array(expression.value - target, complex).ravel().view(float), parts])

    offset = residual(np.zeros(12))
    matrix = np.column_stack([residual(unit) - offset for unit in np.eye(12)])
    solve(cp.sum_squares(expression - target) + cp.sum_squares(Z))
    assert_allclose(Z.value.ravel(), np.linalg.lstsq(matrix, -offset)[0].view(complex), atol=1e-7)


@pytest.mark.parametrize("penalty", [cp.norm1, lambda z: cp.sum(cp.abs(z))])
@pytest.mark.parametrize(
    "misfit", [cp.sum_squares, lambda e: cp.norm(e) ** 2, lambda e: cp.sum(cp.abs(e) ** 2)]
)
def test_l1_shrinks_moduli_to_exact_zeros(misfit, penalty):
    z = cp.Variable(12, complex=True)
    solve(misfit(z - C.ravel()) + 2.4 * penalty(z))
    expected = shrunk(C.ravel(), 1.2)
    assert_allclose(z.value, expected, atol=1e-9)
    assert 0 < (expected == 0).sum() == (z.value == 0).sum() < 12


def test_a_bound_on_moduli_is_exact_and_has_its_dual():
    z = cp.Variable((4, 3), complex=True)
    solve(cp.sum_squares(z - C), bound := cp.abs(z) <= 1)
    assert_allclose(z.value, C - shrunk(C, 1), atol=1e-12)
    assert_allclose(bound.dual_value, 2 * np.maximum(np.abs(C) - 1, 0), atol=1e-7)


def test_an_equality_has_a_complex_dual():
    z, b = cp.Variable(5, complex=True), np.array([1 + 2j, -3j])
    solve(cp.sum_squares(z), equality := D @ z == b)
    assert_allclose(equality.dual_value, -2 * np.linalg.solve(D @ D.conj().T, b), atol=1e-7)


def test_a_second_order_cone_has_a_complex_dual():
    z, a = cp.Variable(4, complex=True), C[:, 0]
    solve(cp.sum_squares(z - a), cone := cp.SOC(cp.Constant(1.0), z))
    assert_allclose(cone.dual_value[1].ravel(), 2 * (z.value - a), atol=1e-6)
    assert_allclose(z.value, a / np.linalg.norm(a), atol=1e-7)


def test_the_nearest_hermitian_psd_matrix_is_one_prox():
    Z, (values, vectors) = cp.Variable((4, 4), hermitian=True), np.linalg.eigh(HERMITIAN)
    problem = solve(cp.sum_squares(Z - HERMITIAN), cone := Z >> 0)
    assert "multipliers" not in str(geopg_cvx.analyze(problem))
    assert np.array_equal(Z.value, Z.value.conj().T)
    assert_allclose(Z.value, (vectors * values.clip(0)) @ vectors.conj().T, atol=1e-9)
    assert_allclose(cone.dual_value, 2 * (Z.value - HERMITIAN), atol=1e-7)


def test_the_nuclear_norm_shrinks_complex_singular_values():
    Z, (left, values, right) = cp.Variable((4, 3), complex=True), np.linalg.svd(C, full_matrices=False)
    solve(cp.sum_squares(Z - C) + 2 * values[1] * cp.normNuc(Z))
    assert_allclose(Z.value, (left * (values - values[1]).clip(0)) @ right, atol=1e-9)


def test_a_gibbs_state_has_the_least_free_energy():
    state = cp.Variable((4, 4), hermitian=True)
    energy = cp.real(cp.trace(HERMITIAN @ state))
    problem = solve(energy - cp.von_neumann_entr(state), cp.real(cp.trace(state)) == 1, state >> 0)
    assert problem.value == pytest.approx(-np.log(np.exp(-np.linalg.eigvalsh(HERMITIAN)).sum()), rel=1e-8)


def test_rounding_in_hermitian_data_is_no_constraint():
    Z, rounded = cp.Variable((4, 4), hermitian=True), HERMITIAN + 1e-16j * np.abs(HERMITIAN) * np.eye(4)
    solve(cp.sum_squares(Z - np.eye(4)), cp.sum(cp.multiply(rounded.T, Z)) == 30)
    share = (30 - np.trace(HERMITIAN).real) / np.linalg.norm(HERMITIAN) ** 2
    assert_allclose(Z.value, np.eye(4) + share * HERMITIAN, atol=1e-7)


def test_a_hermitian_quadratic_form_and_an_imaginary_variable():
    z, y, gram, c = cp.Variable(3, complex=True), cp.Variable(3, imag=True), C.conj().T @ C, V[:, 0]
    solve(cp.real(cp.quad_form(z, gram)) - 2 * cp.real(c.conj() @ z) + cp.sum_squares(y - c))
    assert_allclose(z.value, np.linalg.solve(gram, c), atol=1e-7)
    assert_allclose(y.value, 1j * c.imag, atol=1e-9)


def test_complex_parameters_and_paths():
    z, data, weight = cp.Variable(3, complex=True), cp.Parameter(3, complex=True), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - data) + 2 * weight * cp.norm1(z)))
    for data.value in V.T:
        path = geopg_cvx.solve_path(problem, weight, weights := [1.5, 1.0, 0.5, 0.1])
        assert_allclose(path[z], [shrunk(data.value, each) for each in weights], atol=1e-8)


def test_spikes_are_recovered_from_a_few_fourier_coefficients():
    size, rng = 4096, np.random.default_rng(2)
    seen, spikes = rng.choice(size, 600, replace=False), np.zeros(size, complex)
    spikes[rng.choice(size, 12, replace=False)] = 3 * np.exp(6j * rng.random(12))
    fft = LinearOperator((size, size), np.fft.fft, lambda y: size * np.fft.ifft(y), dtype=complex)
    z = cp.Variable(size, complex=True)
    solve(cp.sum_squares((geopg_cvx.linear_map(fft) @ z)[seen] - np.fft.fft(spikes)[seen]) + 10 * cp.norm1(z))
    assert np.array_equal(z.value != 0, spikes != 0)
    assert_allclose(z.value, spikes, atol=0.02)


def test_a_filter_with_a_complex_dtype_is_still_a_real_map():
    blur = LinearOperator((4, 4), lambda v: np.fft.ifft(np.fft.fft(v) / 2), lambda v: v / 2, dtype=complex)
    x = cp.Variable(4)
    solve(cp.sum(cp.huber(geopg_cvx.linear_map(blur) @ x - 1)))
    assert_allclose(x.value, 2, atol=1e-7)


@pytest.mark.parametrize("share", [0.3, 0.0])
def test_large_complex_data_meets_its_conditions_and_a_lasso_does_not_copy_it(share):
    rng = np.random.default_rng(3)
    A, z = numbers(900, 600, rng=rng), cp.Variable(600, complex=True)
    b = A[:, :5].sum(axis=1) + numbers(900, rng=rng)
    weight = share * np.abs(A.conj().T @ b).max()
    objective = cp.sum_squares(geopg_cvx.linear_map(A) @ z - b) / 2 + weight * cp.norm1(z)
    tracemalloc.start()
    solve(objective)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    pull = A.conj().T @ (b - A @ z.value) / 900
    assert_allclose(z.value, shrunk(z.value + pull, weight / 900), atol=1e-7)
    assert not share or peak < A.nbytes


def test_a_solved_complex_problem_can_be_freed():
    problem = weakref.ref(solve(cp.sum_squares(cp.Variable(3, complex=True) - V[:, 0])))
    gc.collect()
    assert problem() is None
