"""What a solve on row blocks costs: the rows that it reads, and the bytes that it holds."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import expit

from geopg_cvx import linear_map
from geopg_cvx.model.maps import row_blocks
from geopg_cvx.tuning import drivers as tuning

from .helpers import clarabel, solve, solve_quietly

ROWS, COLUMNS, BLOCKS = 4800, 6, 32
RANDOM = np.random.default_rng(0)
A = RANDOM.standard_normal((ROWS, COLUMNS)).astype(np.float32).astype(float)
TRUTH, CHANCE, NOISE = np.linspace(-2, 2, COLUMNS), RANDOM.random(ROWS), RANDOM.standard_t(2, ROWS)
IS_SAMPLED = np.isin(np.arange(ROWS) * BLOCKS // ROWS, [8, 24])


def labels(scores):
    return np.where(expit(scores) > CHANCE, 1.0, -1.0)


def logistic(z, y):
    return cp.sum(cp.logistic(-cp.multiply(y, z))) / len(y)


def likelihood(z, y):
    return cp.sum(cp.logistic(z) - cp.multiply((y + 1) / 2, z)) / len(y)


def poisson(z, counts):
    return cp.sum(cp.exp(z) - cp.multiply(counts, z)) / len(counts)


def huber(z, b):
    return cp.sum(cp.huber(z - b)) / len(b)


LOSSES = {
    logistic: labels,
    likelihood: labels,
    poisson: lambda scores: np.random.default_rng(1).poisson(np.exp(scores / 3 + 1)).astype(float),
    huber: lambda scores: 3 * scores + NOISE,
}


def fit(matrix, loss, targets, constrain=lambda x: []):
    x = cp.Variable(COLUMNS)
    return cp.Problem(cp.Minimize(loss(matrix @ x + cp.Variable(), targets)), constrain(x))


@pytest.fixture
def counted(monkeypatch):
    """Makes a matrix in row blocks, and a list of the shares of a pass that have been read from it."""

    def make(matrix, blocks=BLOCKS):
        monkeypatch.setattr(row_blocks, "ROW_BLOCK", matrix.size // blocks)
        reads = []

        class Counted(np.ndarray):
            def __getitem__(self, rows):
                reads.append((rows.stop - rows.start) / len(matrix))
                return np.asarray(self)[rows]

        return linear_map(np.repeat(matrix, 2, axis=1)[:, ::2].view(Counted)), reads

    return make


@pytest.fixture
def passes(counted, monkeypatch):
    """Those with a start from a sample, and without. Both must end at the reference's value."""

    def count(matrix, *model, blocks=BLOCKS, reference=solve):
        best, found = reference(fit(matrix, *model)), []
        for largest in tuning.LARGEST_SAMPLE, 0:
            monkeypatch.setattr(tuning, "LARGEST_SAMPLE", largest)
            mapped, reads = counted(matrix, blocks)
            assert solve(fit(mapped, *model)) == pytest.approx(best, rel=1e-7)
            found.append(round(sum(reads), 6))
        return found

    return count


@pytest.mark.slow
@pytest.mark.parametrize("loss, most", [(logistic, 6), (likelihood, 8), (poisson, 7), (huber, 6)])
def test_a_sample_saves_passes(loss, most, passes):
    sampled, plain = passes(A, loss, LOSSES[loss](A @ TRUTH), reference=clarabel)
    assert sampled <= most and sampled < plain


@pytest.mark.parametrize(
    "constrain",
    [lambda x: [x >= 0, cp.sum(x) == 3], lambda x: [A[:3] @ x >= 2, cp.diff(x[:3]) == 0]],
    ids=["simplex", "behind a map"],
)
def test_a_sample_keeps_the_constraints(constrain, passes):
    sampled, plain = passes(A, logistic, labels(A @ TRUTH), constrain)
    assert sampled < plain + 0.5


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("level", [0, -6], ids=["even", "rare class"])
def test_sorted_targets_do_no_harm(loss, level, passes):
    targets = LOSSES[loss](A @ TRUTH / 2 + level)
    order = np.argsort(targets, kind="stable")
    sampled, plain = passes(A[order], loss, targets[order])
    assert sampled <= plain + 1


@pytest.mark.parametrize("loss", LOSSES)
def test_rare_columns_do_no_harm(loss, passes):
    """The sample has one row of the first, and none of the second."""
    matrix, outside = A.copy(), np.flatnonzero(~IS_SAMPLED)
    matrix[:, 2:4] = 0
    matrix[[IS_SAMPLED.argmax(), *outside[::300]], 2] = matrix[outside[1::300], 3] = 1
    sampled, plain = passes(matrix, loss, LOSSES[loss](matrix @ TRUTH / 2))
    assert sampled <= plain + 1


@pytest.mark.parametrize("sign", [1, -1], ids=["separable", "and contrary"])
def test_a_misleading_sample_costs_little(sign, passes):
    targets = np.where(IS_SAMPLED, sign * np.sign(A @ TRUTH), labels(A @ TRUTH / 5))
    sampled, plain = passes(A, logistic, targets)
    assert sampled <= plain + 2


@pytest.mark.parametrize("blocks", [1, 3, 8])
def test_few_blocks(blocks, passes):
    sampled, plain = passes(A, logistic, labels(A @ TRUTH), blocks=blocks)
    assert sampled == plain if blocks < 8 else sampled < plain


def test_raw_columns_are_sampled_in_their_new_basis(counted):
    targets, raw = labels(A @ TRUTH), A + 2.0**20 * np.eye(COLUMNS)[0]
    mapped, reads = counted(raw)
    assert solve(fit(mapped, logistic, targets)) == pytest.approx(clarabel(fit(A, logistic, targets)))
    assert sum(reads) <= 10


def test_a_warm_start_takes_no_sample(counted):
    mapped, reads = counted(A)
    solve(problem := fit(mapped, logistic, labels(A @ TRUTH)))
    reads.clear()
    solve(problem)
    assert sum(reads) == pytest.approx(2)


@pytest.mark.slow
def test_a_sample_decides_no_status(counted):
    x, y, targets, (mapped, _) = cp.Variable(COLUMNS), cp.Variable(), labels(A @ TRUTH), counted(A)
    loss = logistic(mapped @ x, targets)
    for objective, constraints, status in [
        (logistic(mapped @ x, np.sign(A @ TRUTH)), [], cp.USER_LIMIT),
        (loss + cp.exp(y), [], cp.USER_LIMIT),
        (loss + y, [], cp.UNBOUNDED),
        (loss, [x[:2] + x[2:4] >= 1, cp.sum(x[:4]) <= 1], cp.INFEASIBLE),
    ]:
        assert solve_quietly(cp.Problem(cp.Minimize(objective), constraints), warm_start=False) == status


def test_steps_that_are_far_too_long_cost_few_passes(counted):
    targets, (mapped, reads) = 1000 * LOSSES[poisson](A @ TRUTH), counted(A, blocks=2)
    assert solve(fit(mapped, poisson, targets)) == pytest.approx(solve(fit(A, poisson, targets)), rel=1e-8)
    assert sum(reads) <= 13


@pytest.mark.slow
@pytest.mark.parametrize("loss, level, most", [(logistic, 0, 64), (huber, 0, 64), (logistic, 1e4, 180)])
def test_the_client_holds_few_bytes_a_row(loss, level, most, monkeypatch):
    monkeypatch.setattr(row_blocks, "ROW_BLOCK", 4 * A.size // 3)
    matrix = np.tile((A + level).astype(np.float32), (60, 1))
    targets = np.tile(LOSSES[loss](A @ TRUTH), 60)
    tracemalloc.start()
    try:
        solve(fit(linear_map(matrix), loss, targets))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < most * len(targets)
