"""Time a 50-value lasso path: geopg_cvx.solve_path against celer's and scikit-learn's path functions.

The weights fall geometrically from the largest useful one to 1e-3 of it. Each peer runs at the loosest
tolerance whose worst relative objective error along the path is 1e-8; we run at default options.
Times are in seconds, the best of three; ">t" marks a solver that was stopped after t seconds.
"""

from functools import partial

import cvxpy as cp
import numpy as np
from cases import CASES, ElasticNet, largest_useful_weight
from celer import celer_path
from measure import REPEATS, SKIPPED, Timing, timing_in_child
from options import make_parser, wanted_cases
from peers import MANY, by_columns, dense_by_columns
from race import TARGET, fastest, race
from report import number, print_header, print_row, print_summary, ratio
from sklearn.linear_model import lasso_path

PATH_CASES = ("a9a-ls", "2000x4000-ls")
FAVORITE = "sklearn-gram"  # the likely winner goes first, and at a tight tolerance gives the reference path


def celer_peer(A, b, weights):
    A = by_columns(A)
    return lambda tol: celer_path(A, b, "lasso", alphas=weights, tol=tol, max_iter=1000, prune=True)[1].T


def sklearn_peer(A, b, weights, precompute=False):
    # scikit-learn ignores `precompute` on sparse data.
    A = dense_by_columns(A) if precompute else by_columns(A)
    settings = {"alphas": weights, "precompute": precompute, "max_iter": MANY, "copy_X": False}
    return lambda tol: lasso_path(A, b, tol=tol, **settings)[1].T


PEERS = {"celer": celer_peer, "sklearn": sklearn_peer, "sklearn-gram": partial(sklearn_peer, precompute=True)}


def objectives(A, b, weights, path):
    return np.array([ElasticNet(A, b, "ls", 0.0, weight).objective(x) for weight, x in zip(weights, path)])


def time_ours(A, b, weights, error_of, timed):
    import geopg_cvx

    times = []
    for _ in range(REPEATS):
        x, weight = cp.Variable(A.shape[1], name="x"), cp.Parameter(nonneg=True, name="weight")
        problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / (2 * b.size) + weight * cp.norm1(x)))
        seconds, path = timed(partial(geopg_cvx.solve_path, problem, weight, weights))
        times.append(seconds)
    seconds, error = min(times), error_of(path[x])
    return Timing(seconds, error) if error <= TARGET else Timing(None, error, f"inaccurate ({seconds:.3g})")


def run_case(case, options):
    """Print the case's row, and return our time over the fastest peer's."""
    net = case.load(options.data)
    weights = largest_useful_weight(net.A, net.b) * np.geomspace(1, 1e-3, 50)
    task = (net.A, net.b, weights)
    optima = objectives(*task, PEERS[FAVORITE](*task)(1e-12))

    def error_of(path):
        return np.max((objectives(*task, path) - optima) / optima)

    names = sorted((peer for peer in PEERS if peer in options.solvers), key=lambda peer: peer != FAVORITE)
    peers = race({peer: partial(PEERS[peer], *task) for peer in names}, error_of, options.time_limit)
    ours = SKIPPED
    if "geopg" in options.solvers:
        ours = timing_in_child(partial(time_ours, *task, error_of), options.time_limit)
    winner, best = fastest(peers)
    time_ratio = ratio(ours.seconds, best.seconds)
    print_row(
        case.name,
        f"{optima[-1]:.11g}",
        *(str(peers.get(peer, SKIPPED)) for peer in PEERS),
        winner if best.seconds is None else f"{winner}, {best.note}",
        str(ours),
        number(ours.error, ".0e"),
        number(time_ratio),
    )
    return time_ratio


def main():
    options = make_parser(__doc__, ["geopg", *PEERS], time_limit=60).parse_args()
    cases = [case for case in wanted_cases(CASES, options) if case.name in PATH_CASES]
    print_header("case", "last F*", *PEERS, "fastest", "geopg", "our worst error", "ratio")
    print_summary("Our time ÷ the fastest peer's", [run_case(case, options) for case in cases])


if __name__ == "__main__":
    main()
