"""Realistic models, spelled as people spell them. Each must be solved, and many by an exact prox alone."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from geopg_cvx import analyze
from geopg_cvx.analysis.expressions import Expressions
from geopg_cvx.analysis.split import Split

from .differential.judge import assert_solved
from .test_traps import calls_during, recent

RNG = np.random.default_rng(7)
ROWS, N = 30, 8
A = RNG.normal(size=(ROWS, N))
b = A @ (RNG.normal(size=N) * (np.arange(N) % 2)) + 0.3 * RNG.normal(size=ROWS)
labels = np.sign(b + RNG.normal(size=ROWS))
counts = RNG.poisson(2.0, ROWS)
returns = 0.01 * RNG.normal(size=(ROWS, N)) + np.linspace(0, 0.004, N)
mu, cov = returns.mean(axis=0), np.cov(returns.T)
Y = RNG.normal(size=(ROWS, 3))
signal = np.repeat([0.0, 2.0, -1.0], 10) + 0.3 * RNG.normal(size=ROWS)
cost = RNG.uniform(0.5, 2.0, N)

MODELS = []


def model(direct=False, marks=()):
    """A direct model needs neither multipliers nor epigraph variables."""

    def register(build):
        MODELS.append(pytest.param(build, direct, id=build.__name__, marks=marks))
        return build

    return register


def minimise(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def maximise(objective, *constraints):
    return cp.Problem(cp.Maximize(objective), list(constraints))


@model(direct=True)
def column_lasso_with_induced_norm():
    w = cp.Variable((N, 1))
    return minimise(cp.norm(A @ w - b[:, None], "fro") ** 2 / 2 + 3 * cp.norm(w[1:], 1))


@model(direct=True)
def column_fit_in_induced_balls():
    w = cp.Variable((N, 1))
    return minimise(cp.sum((A @ w - b[:, None]) ** 2), cp.norm(w, 1) <= 1.5, cp.norm(w, "inf") <= 0.6)


@model(direct=True)
def weighted_rows_in_a_loop():
    w, bias = cp.Variable(N), cp.Variable()
    loss = 0
    for i in range(ROWS):
        loss += 0.95**i * (w.T @ A[i] + bias - b[i]) ** 2
    return minimise(loss / ROWS + sum(0.05 * cp.abs(w[j]) for j in range(N)))


@model(direct=True)
def elastic_net_with_mixing_parameter():
    w, strength, mix = cp.Variable(N), cp.Parameter(nonneg=True, value=0.3), 0.7
    penalty = mix * cp.norm(w, 1) + (1 - mix) / 2 * cp.power(cp.norm(w, 2), 2)
    return minimise(cp.mean(cp.square(b - A @ w)) + strength * penalty)


@model(direct=True)
def sorted_l1_regression():
    w = cp.Variable(N)
    return minimise(cp.sum_squares(A @ w - b) + cp.dotsort(cp.abs(w), np.linspace(12, 2, N)))


@model(direct=True)
def bridge_regression():
    w = cp.Variable(N)
    return minimise(cp.sum_squares(A @ w - b) + 4 * cp.norm(w, 1.5))


@model(direct=True)
def fit_in_a_p_norm_ball():
    w = cp.Variable(N)
    return minimise(cp.sum_squares(A @ w - b), cp.pnorm(w, 3) <= 0.5)


@model(direct=True)
def sparse_group_lasso_by_index_lists():
    w, groups = cp.Variable(N), [[0, 3], [1, 2, 7], [4, 5, 6]]
    penalty = cp.sum([np.sqrt(len(group)) * cp.norm2(w[group]) for group in groups])
    return minimise(cp.quad_over_lin(A @ w - b, 2 * ROWS) + 0.1 * (penalty + cp.sum(cp.abs(w))))


@model(direct=True)
def poisson_regression():
    w = cp.Variable(N)
    return maximise(counts @ (A @ w) - cp.sum(cp.exp(A @ w)) - cp.norm1(w))


@model(direct=True)
def logistic_likelihood_with_bounded_odds_ratios():
    w = cp.Variable(N)
    likelihood = cp.sum(cp.multiply(labels > 0, A @ w) - cp.logistic(A @ w))
    return maximise(likelihood, cp.exp(w) <= 1.5, cp.exp(-w) <= 2)


@model(direct=True)
def squared_insensitive_regression():
    w = cp.Variable(N)
    return minimise(cp.sum_squares(cp.pos(cp.abs(A @ w - b) - 0.2)) + cp.sum_squares(w))


@model(direct=True)
def free_band_around_holdings():
    w = cp.Variable(N)
    fee = 1e-3 * cp.sum(cp.maximum(cp.abs(w - 1 / N) - 0.05, 0))
    return maximise(w @ mu - 10 * cp.quad_form(w, cov) - fee, 1 == sum(w), -w <= 0)  # noqa: SIM300


@model(direct=True)
def asymmetric_least_squares():
    w = cp.Variable(N)
    residual = b - A @ w
    return minimise(0.9 * cp.sum_squares(cp.pos(residual)) + 0.1 * cp.sum_squares(cp.neg(residual)))


@model(direct=True)
def tasks_weighted_by_axis():
    W = cp.Variable((N, 3))
    return minimise(cp.sum(cp.square(A @ W - Y), axis=0) @ np.array([1, 2, 0.5]) + 5 * cp.mixed_norm(W, 2, 1))


@model(direct=True, marks=recent)
def squares_along_an_axis():
    W = cp.Variable((N, 3))
    return minimise(cp.mean(cp.sum_squares(A @ W - Y, axis=1)), cp.sum_squares(W, axis=0) <= 0.05)


@model(direct=True)
def risk_parity():
    w = cp.Variable(N)
    return minimise(0.5 * cp.quad_form(w, 1e4 * cov) - cp.sum(cp.log(w)) / N)


@model(direct=True)
def congestion_costs():
    load = cp.Variable(N, nonneg=True)
    return minimise(cost @ cp.xexp(load), cp.sum(load) >= 3)


@model(direct=True)
def allocation_with_guaranteed_utility():
    share = cp.Variable(N)
    return maximise(cost @ cp.sqrt(share), cp.sum(share) / 4 <= 1, 2 * cp.log(share) + 3 >= 0)


@model(direct=True)
def lot_sizes():
    size = cp.Variable(N)
    return minimise(cp.sum(cp.multiply(cost, cp.inv_pos(size)) + size / 2), cost @ size <= 8)


@model(direct=True)
def scaled_position_limits():
    w = cp.Variable(N)
    return minimise(cp.norm(A @ w - b), 100 * cp.abs(w) - 40 <= 0, w[:2] ** 2 <= 0.01)


@model(direct=True, marks=recent)
def empty_group_of_penalised_features():
    w, penalised = cp.Variable(N), np.zeros(N, bool)
    return minimise(cp.sum_squares(A @ w - b) + cp.sum(cp.abs(w[penalised])), w[penalised] >= 0, w >= -0.1)


@model(direct=True)
def density_matrix():
    rho = cp.Variable((N, N), symmetric=True)
    return minimise(cp.norm(rho - 1e4 * cov, "fro"), rho >> 0, cp.trace(rho) == 1)


@model(direct=True)
def generalised_least_squares():
    w, noise = cp.Variable(N), cp.Constant(np.eye(ROWS) + 0.3)
    return minimise(cp.matrix_frac(A @ w - b, noise), w >= 0)


@model(direct=True)
def smoothing_by_increments():
    steps = cp.Variable(ROWS)
    return minimise(cp.sum(cp.huber(cp.cumsum(steps) - signal, 0.5)) + cp.norm1(steps[1:]))


@model()
def support_vector_regression():
    w, bias = cp.Variable(N), cp.Variable()
    return minimise(cp.sum(cp.pos(cp.abs(A @ w + bias - b) - 0.2)) + cp.sum_squares(w) / 2)


@model()
def svm_with_slack_variables():
    w, bias, slack = cp.Variable(N), cp.Variable(), cp.Variable(ROWS)
    margins = [labels[i] * (A[i] @ w + bias) >= 1 - slack[i] for i in range(ROWS)]
    return minimise(0.5 * cp.norm(w) ** 2 + cp.sum(slack), slack >= 0, *margins)


@model()
def quantile_regression():
    w = cp.Variable(N)
    residual = b - A @ w
    return minimise(cp.sum(0.5 * cp.abs(residual) + 0.4 * residual))


@model()
def chebyshev_fit():
    w = cp.Variable(N)
    return minimise(cp.max(cp.abs(A @ w - b)))


@model()
def square_root_lasso():
    w = cp.Variable(N)
    return minimise(cp.norm(sp.csr_matrix(A) @ w - b) + 0.5 * cp.norm(w, 1))


@model()
def isotonic_fit():
    z = cp.Variable(ROWS)
    return minimise(cp.sum_squares(z - signal), *(z[i] <= z[i + 1] for i in range(ROWS - 1)))


@model()
def trend_with_limited_range():
    z = cp.Variable(ROWS)
    return minimise(cp.sum_squares(z - signal) + cp.norm1(cp.diff(z, 2)), cp.ptp(z) <= 2)


@model()
def conditional_value_at_risk():
    w = cp.Variable(N, nonneg=True)
    return minimise(cp.cvar(-100 * returns @ w, 0.9), cp.sum(w) == 1, mu @ w >= mu.mean())


@model()
def mean_less_deviation():
    w = cp.Variable(N, bounds=[0, 0.4])
    return maximise(100 * (cp.mean(returns @ w) - cp.std(returns @ w)), cp.sum(w) == 1)


@model()
def limited_drawdown():
    w = cp.Variable(N, nonneg=True)
    wealth = cp.cumsum(100 * returns @ w)
    return maximise(wealth[-1], cp.cummax(wealth) - wealth <= 1.5, cp.sum(w) == 1)


@model()
def risk_turnover_and_concentration_limits():
    w = cp.Variable(N, nonneg=True)
    limits = cp.quad_form(w, cov) <= 0.005**2, cp.norm1(w - 1 / N) / 2 <= 0.4, cp.sum_largest(w, 2) <= 0.55
    return maximise(100 * mu @ w, cp.sum(w) == 1, *limits)


@model()
def robust_linear_program():
    x = cp.Variable(N)
    return maximise(cost @ x, *(row @ x + 0.3 * cp.norm(x) <= 1 for row in A))


@model()
def geometric_program_in_logarithms():
    y = cp.Variable(N)
    return minimise(cp.log_sum_exp(A[:20] @ y), cp.log_sum_exp(A[20:] @ y - 2.5) <= 0, cp.abs(y) <= 1)


@model()
def rates_under_capacity():
    rate, power = cp.Variable(N), cp.Variable(N, nonneg=True)
    return maximise(
        cp.min(rate) + cp.mean(rate), rate <= cp.log(1 + cp.multiply(cost, power)), sum(power) <= 5
    )


@model()
def nearest_correlation_matrix():
    R = cp.Variable((N, N), PSD=True)
    return minimise(cp.sum_squares(R - np.sign(cov)), cp.diag(R) == 1)


@model()
def transport_with_entropy():
    plan = cp.Variable((N, 3))
    sums = cp.sum(plan, axis=1) == 1 / N, np.ones(N) @ plan == 1 / 3
    return minimise(cp.sum(cp.multiply(Y[:N] ** 2, plan) - 0.5 * cp.entr(plan)), *sums)


@model()
def battery_schedule():
    charge, level = cp.Variable(ROWS), cp.Variable(ROWS + 1)
    bill = cp.sum(cp.maximum(signal + charge, 0.3 * (signal + charge))) + 2 * cp.max(signal + charge)
    dynamics = level[1:] == 0.99 * level[:-1] + charge
    return minimise(bill, dynamics, level[0] == 1, level >= 0, level <= 4, cp.abs(charge) <= 0.8)


@model()
def smallest_enclosing_ball():
    centre = cp.Variable(3)
    return minimise(cp.max(cp.hstack([cp.norm(point - centre) for point in Y])))


@pytest.mark.parametrize(("build", "direct"), MODELS)
def test_model_is_solved(build, direct):
    split = str(analyze(assert_solved(build)))
    assert not (direct and ("multipliers" in split or "epigraph variables" in split)), split


def terms_in_a_loop(x):
    return minimise(cp.sum([cp.square(x[i] - i) + cp.abs(x[i]) for i in range(x.size)]))


def entries_of_one_atom(x):
    losses = cp.huber(x - 1)
    return minimise(cp.sum(cp.hstack([losses[i] for i in range(x.size)])))


def constraints_in_a_loop(x):
    rows = [k for i in range(1, x.size) for k in (x[i - 1] + 1 <= x[i], cp.norm(x[i - 1 : i + 1]) <= i)]
    return minimise(cp.sum_squares(x), *rows)


def bounds_on_entries_of_one_atom(x):
    sizes = cp.abs(x - 1)
    return minimise(cp.sum_squares(x), *(sizes[i] <= i for i in range(x.size)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
@pytest.mark.parametrize(
    "build", [terms_in_a_loop, entries_of_one_atom, constraints_in_a_loop, bounds_on_entries_of_one_atom]
)
def test_loops_are_read_in_linear_time_into_few_terms(build):
    def work(size):
        expressions = Expressions(build(cp.Variable(size)))
        splits = []
        calls = calls_during(lambda: (expressions.refresh(), splits.append(Split(expressions))))
        assert len(splits[0].composite.f.terms) + len(splits[0].composite.coupled) <= 3
        return calls

    assert work(400) < 4.4 * work(100)
