"""Time a workflow of each library with us and with its default solver, at three sizes.

Times are in seconds, for the whole call of the library. Ours counts only if we ended every solve `optimal`.
The difference is the largest between the two answers, over the largest entry. It needs the `libraries` extra.
"""

import importlib
import tempfile
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
from data import daily_returns
from measure import MISSING, REPEATS, SKIPPED, ChildFailed, Timing, in_child, is_installed
from options import add_quick, is_wanted, make_parser
from report import number, print_header, print_row, print_summary, ratio

import geopg_cvx

SOLVERS = {"default": {}, "geopg": {"solver": geopg_cvx.register_solver()}}
TIME_FOR_REPEATS = 1.5  # seconds, which keeps the whole run within minutes
GROUP = 10  # features


def market(days, assets):
    dates = pd.bdate_range("2015-01-01", periods=days, tz="UTC")
    return pd.DataFrame(daily_returns(days, assets, np.random.default_rng(0)), dates).add_prefix("asset")


def regression(rows, columns):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, columns))
    return X, X[:, :GROUP] @ rng.standard_normal(GROUP) + rng.standard_normal(rows)


def grid(rows, columns):
    """Jittered centres for as many circles."""
    places = np.indices((rows, columns)).reshape(2, -1).T
    return 4 * (places - places.mean(axis=0)) + np.random.default_rng(0).uniform(-0.5, 0.5, places.shape)


def max_sharpe(pypfopt, returns, **solver):
    frontier = pypfopt.EfficientFrontier(252 * returns.mean(), 252 * returns.cov(), **solver)
    return list(frontier.max_sharpe().values())


def mean_risk(risk, skfolio, returns, **solver):
    return (
        skfolio.optimization.MeanRisk(risk_measure=skfolio.RiskMeasure[risk], **solver).fit(returns).weights_
    )


def classic(risk, riskfolio, returns, solver=None):
    portfolio = riskfolio.Portfolio(returns=returns)
    portfolio.assets_stats()
    if solver:
        portfolio.solvers = [solver]
    return portfolio.optimization(rm=risk, obj="Sharpe")


def backtest(cvx, returns, days=20, **solver):
    objective = cvx.ReturnsForecast() - 5 * cvx.FullCovariance() - cvx.TransactionCost(a=1e-4, b=None)
    policy = cvx.SinglePeriodOptimization(objective, [cvx.LongOnly(), cvx.LeverageLimit(1)], **solver)
    with tempfile.TemporaryDirectory() as cache:
        simulator = cvx.MarketSimulator(
            returns=returns.assign(cash=0.0), cash_key="cash", base_location=cache
        )
        return simulator.backtest(policy, start_time=returns.index[-days]).w


def lasso(sparselm, data, **solver):
    return sparselm.model.Lasso(alpha=0.1, fit_intercept=True, **solver).fit(*data).coef_


def sparse_group_lasso(asgl, data, **solver):
    groups = np.arange(data[0].shape[1]) // GROUP
    return asgl.Regressor(penalization="sgl", lambda1=0.1, **solver).fit(*data, group_index=groups).coef_


def circle_packing(dccp, start, **solver):
    count = len(start)
    radii, centres = np.linspace(1, 2, count), cp.Variable(start.shape, value=start)
    apart = [cp.norm(centres[i] - centres[j]) >= radii[i] + radii[j] for i in range(count) for j in range(i)]
    problem = cp.Problem(cp.Minimize(cp.max(cp.max(cp.abs(centres), axis=1) + radii)), apart)
    return problem.solve(method="dccp", seed=0, **solver)


MARKETS = (500, 20), (1000, 200), (2000, 500)
SCENARIOS = (500, 20), (1000, 100), (2000, 300)
TABLES = (100, 20), (500, 200), (1000, 1000)
WORKFLOWS = {  # the module, its workflow, the data, and their sizes
    "PyPortfolioOpt max_sharpe": ("pypfopt", max_sharpe, market, MARKETS),
    "skfolio variance": ("skfolio.optimization", partial(mean_risk, "VARIANCE"), market, MARKETS),
    "skfolio CVaR": ("skfolio.optimization", partial(mean_risk, "CVAR"), market, SCENARIOS),
    "Riskfolio-Lib variance": ("riskfolio", partial(classic, "MV"), market, SCENARIOS),
    "cvxportfolio backtest": ("cvxportfolio", backtest, market, ((500, 20), (500, 100), (1000, 300))),
    "sparse-lm lasso": ("sparselm.model", lasso, regression, TABLES),
    "asgl sparse group lasso": ("asgl", sparse_group_lasso, regression, TABLES),
    "dccp circle packing": ("dccp", circle_packing, grid, ((2, 2), (2, 3), (3, 3))),
}


def watch_endings():
    """Libraries catch a failure and try another solver. This patches CVXPY, so it is for a child."""
    endings, solve = set(), cp.Problem.solve

    def watched(problem, *args, **keywords):
        value = solve(problem, *args, **keywords)
        if "method" not in keywords:  # dccp's outer loop has no solver
            endings.add((problem.solver_stats.solver_name, problem.status))
        return value

    cp.Problem.solve = watched
    return endings


def time_workflow(workflow, solver, timed):
    """Return the Timing, and the answer."""
    endings, times = watch_endings(), []
    while len(times) < REPEATS and sum(times) < TIME_FOR_REPEATS:
        seconds, answer = timed(partial(workflow, **SOLVERS[solver]))
        times.append(seconds)
    if answer is None or (solver == "geopg" and endings != {("GEOPG", cp.OPTIMAL)}):
        return Timing(note=f"unfinished ({min(times):.3g})"), None
    return Timing(min(times)), np.asarray(answer, float)


def run_case(name, size, workflow, options):
    """Print the case's row, and return our time over the default solver's."""
    results = dict.fromkeys(SOLVERS, (SKIPPED, None))
    for solver in options.solvers:
        try:
            results[solver] = in_child(partial(time_workflow, workflow, solver), options.time_limit)
        except ChildFailed as failure:
            results[solver] = Timing(note=str(failure)), None
    (default, theirs), (geopg, ours) = results.values()
    time_ratio = ratio(geopg.seconds, default.seconds)
    difference = time_ratio and np.abs(ours - theirs).max() / np.abs(theirs).max()
    print_row(
        name,
        "{}×{}".format(*size),
        str(default),
        str(geopg),
        number(difference, ".0e"),
        number(time_ratio, ".2g"),
    )
    return time_ratio


def main():
    options = add_quick(make_parser(__doc__, SOLVERS, time_limit=20)).parse_args()
    print_header("workflow", "size", *SOLVERS, "difference", "ratio")
    ratios = []
    for name, (module, workflow, make_data, sizes) in WORKFLOWS.items():
        if not is_wanted(name, options):
            continue
        if not is_installed(package := module.partition(".")[0]):
            print_row(name, "-", MISSING, MISSING, "-", "-")
            continue
        importlib.import_module(module)  # here, so that no child's time includes it
        library = importlib.import_module(package)
        for size in sizes[: 1 if options.quick else None]:
            ratios.append(run_case(name, size, partial(workflow, library, make_data(*size)), options))
    print_summary("Our time ÷ the default solver's", ratios)


if __name__ == "__main__":
    main()
