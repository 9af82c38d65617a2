"""Solve elastic nets on data read from disk by two local Dask workers of 1 GB each, beside dask-glm.

The default data set takes 4 GB in the temporary folder (set TMPDIR to move it). Passes are counted where
the blocks are read, not by the solvers. Errors are relative to the best objective found.
"""

import signal
import tempfile
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import dask
import dask.array as da
import numpy as np
import psutil
from cases import ElasticNet
from disk_data import DiskData
from distributed import Client, LocalCluster
from measure import MB
from options import is_wanted, make_parser
from report import number, print_header, print_row, print_summary, ratio

ALPHA, MU = 1e-4, 1e-3


def fit_geopg(A, b, loss):
    import geopg_cvx

    problem = ElasticNet(geopg_cvx.linear_map(A), b, loss, ALPHA, MU).problem()
    problem.solve(method="geopg")
    return problem.variables()[0].value


def fit_dask_glm(algorithm, A, b, loss):
    from dask_glm import algorithms, families, regularizers

    # dask-glm 0.4's own elastic-net prox returns its argument unchanged, which drops the penalty.
    class Penalty(regularizers.Regularizer):
        name = "shrinking_elastic_net"

        def proximal_operator(self, beta, t):
            return regularizers.L1().proximal_operator(beta, t * MU) / (1 + t * ALPHA)

    # Its losses are sums, without the half: `scale` times ours.
    if loss == "ls":
        family, targets, scale, curvature = families.Normal, b, 2 * b.size, 2.0
    else:
        family, targets, scale, curvature = families.Logistic, (b + 1) / 2, b.size, 0.01
    settings = {"regularizer": Penalty(), "lamduh": scale, "family": family, "normalize": False}
    if algorithm == "admm":
        # The default rho = 1 is far below a block's curvature, and ADMM would crawl.
        settings["rho"] = curvature * A.chunksize[0]
    x = getattr(algorithms, algorithm)(A, da.from_array(targets, chunks=A.chunks[:1]), **settings)
    return np.asarray(dask.compute(x)[0])


SOLVERS = {
    "geopg": fit_geopg,
    "dask-glm-admm": partial(fit_dask_glm, "admm"),
    "dask-glm-proximal": partial(fit_dask_glm, "proximal_grad"),
}


@dataclass(frozen=True)
class Run:
    seconds: float | None  # None, like the objective, if it hit the time limit
    objective: float | None
    passes: float
    client_bytes: int


class OutOfTime(BaseException):
    """Not an Exception, so that no solver's error handling swallows it."""


@contextmanager
def deadline(seconds):
    def expire(*_):
        raise OutOfTime

    signal.signal(signal.SIGALRM, expire)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


@contextmanager
def rss_samples():
    """Collect this process's resident size every 10 ms; the system's own peak cannot be reset per run."""
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def sample():
        while not done.wait(0.01):
            samples.append(process.memory_info().rss)

    threading.Thread(target=sample, daemon=True).start()
    try:
        yield samples
    finally:
        done.set()


def run(solver, data, loss, time_limit):
    """Solve on a cluster of its own, so that nothing is left in the workers from the run before."""
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}
    network = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        # The scheduler serves health checks even without a dashboard, by default on every interface.
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(**workers, **network) as cluster, Client(cluster), rss_samples() as samples:
        A = data.open()
        start = time.perf_counter()
        try:
            with deadline(time_limit):
                x = SOLVERS[solver](A, data.targets[loss], loss)
        except OutOfTime:
            return Run(None, None, data.passes, max(samples))
        seconds, peak = time.perf_counter() - start, max(samples)
    return Run(seconds, data.objective(x, loss, ALPHA, MU), data.passes, peak)


def run_case(data, loss, options):
    """Print a row for each solver, and return our time over dask-glm's best."""
    runs = {name: run(name, data, loss, options.time_limit) for name in SOLVERS if name in options.solvers}
    finished = {name: result for name, result in runs.items() if result.seconds is not None}
    optimum = min((result.objective for result in finished.values()), default=None)
    for name, result in runs.items():
        print_row(
            loss,
            name,
            number(result.seconds) if name in finished else f">{options.time_limit:g}",
            f"{result.passes:.1f}",
            f"{result.client_bytes / MB:.0f}",
            number(result.objective, ".11g"),
            f"{result.objective / optimum - 1:.0e}" if name in finished else "-",
        )
    times = {name: result.seconds for name, result in finished.items()}
    ours = times.pop("geopg", None)
    return ratio(ours, min(times.values(), default=None))


def main():
    parser = make_parser(__doc__, SOLVERS, time_limit=300)
    parser.add_argument("--rows", type=int, default=2_000_000, help="(default: %(default)s)")
    parser.add_argument("--columns", type=int, default=250, help="(default: %(default)s)")
    parser.add_argument("--block-rows", type=int, default=25_000, help="(default: %(default)s)")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        data = DiskData(folder, options.rows, options.columns, options.block_rows)
        print_header("loss", "solver", "seconds", "passes", "client peak RSS, MB", "objective", "error")
        ratios = [run_case(data, loss, options) for loss in data.targets if is_wanted(loss, options)]
    print_summary("Our time ÷ dask-glm's best", ratios)


if __name__ == "__main__":
    main()
