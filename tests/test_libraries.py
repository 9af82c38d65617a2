"""A documented workflow of each library runs on us, offline, and agrees with the library's default solver."""

from contextlib import contextmanager

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from joblib.externals.loky import get_reusable_executor
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator
from sklearn.datasets import make_regression
from sklearn.model_selection import GridSearchCV, cross_validate

import geopg_cvx

from .test_by_name import undo_registration  # noqa: F401  (a fixture for every test)

_rng = np.random.default_rng(0)
RETURNS = pd.DataFrame(
    _rng.normal(0.0006, 0.012, (400, 12)) + _rng.normal(0, 0.006, (400, 1)),
    index=pd.bdate_range("2020-01-01", periods=400, tz="UTC"),
    columns=list("ABCDEFGHIJKL"),
)
X, Y = make_regression(n_samples=90, n_features=20, n_informative=6, noise=5, random_state=0)
Y /= Y.std()
GROUPS = np.repeat(np.arange(5), 4)


@contextmanager
def solved_by_us():
    """Libraries catch a failure and try another solver, so every convex solve is watched."""
    endings, solve = [], cp.Problem.solve

    def watched(problem, *args, **keywords):
        if keywords.get("method") == "dccp":
            return solve(problem, *args, **keywords)
        endings.append("raised")
        value = solve(problem, *args, **keywords)
        endings[-1] = (problem.solver_stats.solver_name, problem.status)
        return value

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cp.Problem, "solve", watched)
        yield
    assert set(endings) == {("GEOPG", cp.OPTIMAL)}


def assert_agrees(workflow, atol):
    """`workflow` takes the keyword `solver`, and without it leaves the choice to the library."""
    theirs = workflow()
    with solved_by_us():
        ours = workflow(solver=geopg_cvx.register_solver())
    assert_allclose(ours, theirs, rtol=0, atol=atol)


@pytest.fixture
def fresh_workers():
    """A worker that an earlier test has left would know the name already."""
    yield
    get_reusable_executor().shutdown()


def test_the_watch_sees_a_silent_change_of_solver():
    asgl = pytest.importorskip("asgl")
    with pytest.raises(AssertionError), pytest.warns(RuntimeWarning), solved_by_us():
        asgl.Regressor(solver=["SCIPY", geopg_cvx.register_solver()]).fit(X, Y)


@pytest.mark.parametrize("goal", ["max_sharpe", "min_volatility"])
def test_pyportfolioopt(goal):
    pypfopt = pytest.importorskip("pypfopt")
    prices = (1 + RETURNS).cumprod()
    mean = pypfopt.expected_returns.mean_historical_return(prices)
    covariance = pypfopt.risk_models.sample_cov(prices)

    def weights(**solver):
        return list(getattr(pypfopt.EfficientFrontier(mean, covariance, **solver), goal)().values())

    assert_agrees(weights, 1e-4)


@pytest.mark.parametrize("objective", ["MINIMIZE_RISK", "MAXIMIZE_RATIO"])
@pytest.mark.parametrize("risk", ["VARIANCE", "SEMI_VARIANCE", "CVAR"])
def test_skfolio_mean_risk(risk, objective):
    skfolio = pytest.importorskip("skfolio")
    from skfolio.optimization import MeanRisk, ObjectiveFunction

    goal = {"risk_measure": skfolio.RiskMeasure[risk], "objective_function": ObjectiveFunction[objective]}
    # At skfolio's settings, Clarabel's weights for the variance are off by 1e-4.
    assert_agrees(lambda **solver: MeanRisk(**goal, **solver).fit(RETURNS).weights_, 5e-4)


def test_skfolio_risk_parity():
    optimization = pytest.importorskip("skfolio.optimization")
    assert_agrees(lambda **solver: optimization.RiskBudgeting(**solver).fit(RETURNS).weights_, 1e-4)


def test_skfolio_walks_forward_in_two_processes(fresh_workers):
    pytest.importorskip("skfolio")
    from skfolio.model_selection import WalkForward, cross_val_predict
    from skfolio.optimization import MeanRisk

    folds = WalkForward(train_size=200, test_size=50)
    model = MeanRisk(solver=geopg_cvx.register_solver(), save_problem=True)
    ours = cross_val_predict(model, RETURNS, cv=folds, n_jobs=2)
    assert_allclose(ours.returns, cross_val_predict(MeanRisk(), RETURNS, cv=folds).returns, atol=1e-5)
    fitted = cross_validate(model, RETURNS, cv=folds, n_jobs=2, return_estimator=True)["estimator"]
    assert [each.problem_.solver_stats.solver_name for each in fitted] == ["GEOPG"] * 4


@pytest.mark.filterwarnings("ignore:(?s).*resulted in matrix multiplication")
@pytest.mark.parametrize("objective", ["MinRisk", "Sharpe"])
@pytest.mark.parametrize("risk", ["MV", "MAD", "CVaR"])
def test_riskfolio(risk, objective):
    riskfolio = pytest.importorskip("riskfolio")

    def weights(solver=None):
        portfolio = riskfolio.Portfolio(returns=RETURNS)
        portfolio.assets_stats(method_mu="hist", method_cov="hist")
        if solver:
            portfolio.solvers = [solver]
            portfolio.sol_params = {solver: {"eps_abs": 1e-8, "max_iters": 100_000}}
        return portfolio.optimization(model="Classic", rm=risk, obj=objective)

    assert_agrees(weights, 1e-4)


@pytest.mark.parametrize("horizon", [1, 2])
def test_cvxportfolio_backtest(horizon, tmp_path):
    cvx = pytest.importorskip("cvxportfolio")

    def weights(**solver):
        objective = cvx.ReturnsForecast() - 5 * cvx.FullCovariance() - cvx.TransactionCost(a=1e-4, b=None)
        constraints = [cvx.LongOnly(), cvx.LeverageLimit(1)]
        policy = cvx.MultiPeriodOptimization(objective, constraints, planning_horizon=horizon, **solver)
        # With a column for cash, it downloads no interest rates.
        market = cvx.MarketSimulator(
            returns=RETURNS.assign(cash=0.0), cash_key="cash", base_location=tmp_path
        )
        return market.backtest(policy, start_time=RETURNS.index[-20]).w

    assert_agrees(weights, 1e-4)


@pytest.fixture
def sparselm():
    models = pytest.importorskip("sparselm.model")
    if not hasattr(BaseEstimator, "_validate_data"):
        pytest.skip("sparse-lm needs scikit-learn 1.6 or older, whatever the solver.")
    return models


@pytest.mark.parametrize("kind", ["Lasso", "AdaptiveLasso", "GroupLasso", "SparseGroupLasso"])
def test_sparse_lm_grid_search(sparselm, kind):
    def coefficients(**solver):
        groups = {"groups": GROUPS} if "Group" in kind else {}
        model = getattr(sparselm, kind)(fit_intercept=True, **groups, **solver)
        search = GridSearchCV(model, {"alpha": [0.01, 0.1]}, cv=3, error_score="raise")
        return search.fit(X, Y).best_estimator_.coef_

    assert_agrees(coefficients, 1e-4)


def test_sparse_lm_in_two_processes(sparselm, fresh_workers):
    model = sparselm.Lasso(alpha=0.1, solver=geopg_cvx.register_solver())
    fitted = cross_validate(model, X, Y, cv=2, n_jobs=2, return_estimator=True)["estimator"]
    assert [each.canonicals_.problem.solver_stats.solver_name for each in fitted] == ["GEOPG"] * 2


@pytest.mark.parametrize("loss, penalty", [("lm", "lasso"), ("lm", "sgl"), ("qr", "asgl"), ("logit", "gl")])
def test_asgl(loss, penalty):
    asgl = pytest.importorskip("asgl")

    def coefficients(**solver):
        model = asgl.Regressor(model=loss, penalization=penalty, lambda1=0.02, **solver)
        return model.fit(X, (Y > 0).astype(int) if loss == "logit" else Y, group_index=GROUPS).coef_

    assert_agrees(coefficients, 1e-4)


@pytest.mark.slow
def test_asgl_in_two_processes(fresh_workers):
    model = pytest.importorskip("asgl").Regressor(solver=geopg_cvx.register_solver())
    fitted = cross_validate(model, X, Y, cv=2, n_jobs=2, return_estimator=True)["estimator"]
    assert [each.solver_stats_["solver_name"] for each in fitted] == ["GEOPG"] * 2


def test_dccp_finds_the_farthest_points_of_a_box():
    pytest.importorskip("dccp")

    def points(**solver):
        x, y = cp.Variable(2), cp.Variable(2)
        x.value, y.value = [0.6, 0.3], [0.2, 0.5]
        problem = cp.Problem(cp.Maximize(cp.norm(x - y)), [x >= 0, x <= 1, y >= 0, y <= 1])
        return problem.solve(method="dccp", seed=3, **solver), *x.value, *y.value

    assert_agrees(points, 1e-4)


def test_dccp_packs_circles():
    pytest.importorskip("dccp")

    def side(**solver):
        radii, centres = np.linspace(1, 2, 4), cp.Variable((4, 2))
        centres.value = np.array([[-3.0, -2], [3, -3], [-2, 3], [3, 4]])
        apart = [cp.norm(centres[i] - centres[j]) >= radii[i] + radii[j] for i in range(4) for j in range(i)]
        problem = cp.Problem(cp.Minimize(cp.max(cp.max(cp.abs(centres), axis=1) + radii)), apart)
        return problem.solve(method="dccp", seed=0, **solver)

    assert_agrees(side, 1e-4)
