"""How time and memory grow with ten times the rows, and the memory of a matrix-free deblurring.

Times are in seconds, the best of three. The first table's memory is the peak that the solve allocates
(tracemalloc); the second's is the peak resident size of a whole process, imports included.
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cases import ElasticNet
from data import noisy_targets, sparse_truth
from measure import MB, ChildFailed, best_solve, extra_memory, in_child, peak_rss
from models import blocky_image
from options import is_wanted, make_parser
from report import number, print_header, print_row, print_summary
from scipy.fft import irfft2, rfft2
from scipy.sparse.linalg import LinearOperator

GROWTH = 10
COLUMNS = {"dense": 250, "sparse": 2000}
DENSITY = 0.01


def tall_problem(layout, loss, rows):
    rng = np.random.default_rng(0)
    truth = sparse_truth(COLUMNS[layout], rng)  # drawn first, so that both sizes share it
    if layout == "dense":
        A = rng.standard_normal((rows, truth.size))
    else:
        A = sp.random(rows, truth.size, DENSITY, "csr", random_state=rng, data_rvs=rng.standard_normal)
    return ElasticNet(A, noisy_targets(A @ truth, loss, rng), loss, alpha=1e-4, mu=1e-3)


def cost(layout, loss, rows, solver, timed):
    """Return a solve's seconds and peak bytes."""
    net = tall_problem(layout, loss, rows)
    seconds, problem = best_solve(net.problem, timed, solver)
    if problem.status != cp.OPTIMAL:
        return ChildFailed(problem.status)
    return seconds, extra_memory(net.problem(), solver)


def print_growth(cases, solver, options):
    sizes = (options.rows, GROWTH * options.rows)
    columns = [f"{unit}, {rows:,} rows" for unit in ("seconds", "MB") for rows in sizes]
    print_header(f"case ({solver})", *columns, "time ratio", "memory ratio")
    time_ratios, memory_ratios = [], []
    for layout, loss in cases:
        try:
            costs = [
                in_child(partial(cost, layout, loss, rows, solver), options.time_limit) for rows in sizes
            ]
        except ChildFailed as failure:
            cells, time_ratio, memory_ratio = [str(failure), "-", "-", "-"], None, None
        else:
            times, peaks = zip(*costs)
            cells = [*map(number, times), *(number(peak / MB, ".1f") for peak in peaks)]
            time_ratio, memory_ratio = times[1] / times[0], peaks[1] / peaks[0]
        print_row(f"{layout}-{loss}", *cells, number(time_ratio), number(memory_ratio))
        time_ratios.append(time_ratio)
        memory_ratios.append(memory_ratio)
    print_summary("Time ratio", time_ratios)
    print_summary("Memory ratio", memory_ratios)


def gaussian_blur(side, width=2.0):
    """Return the periodic blur of a flattened image. Its kernel is even, so it is its own adjoint."""
    distance = np.minimum(np.arange(side), side - np.arange(side))
    profile = np.exp(-((distance / width) ** 2) / 2)
    transfer = rfft2(np.outer(profile, profile) / profile.sum() ** 2).real

    def blur(pixels):
        return irfft2(transfer * rfft2(pixels.reshape(side, side)), (side, side)).ravel()

    return LinearOperator((side**2, side**2), matvec=blur, rmatvec=blur, dtype=float)


def deblur(side, time_limit):
    """Return the cells of the deblurring row."""
    import geopg_cvx

    rng = np.random.default_rng(0)
    blur = gaussian_blur(side)
    observed = blur @ blocky_image(side, rng).ravel() + 0.01 * rng.standard_normal(side**2)
    x = cp.Variable(side**2, name="x")
    misfit = cp.sum_squares(geopg_cvx.linear_map(blur) @ x - observed)
    problem = cp.Problem(cp.Minimize(misfit + 1e-3 * cp.sum_squares(x)), [x >= 0])
    start = time.perf_counter()
    problem.solve(method="geopg", time_limit=time_limit)
    seconds = time.perf_counter() - start
    return problem.status, f"{problem.value:.11g}", number(seconds), f"{peak_rss() / MB:.0f}"


def print_deblurring(options):
    print_header("case", "status", "objective", "seconds", "peak RSS, MB")
    # A new interpreter: a forked child's resident size leaves out the libraries it has not touched.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        cells = pool.submit(deblur, options.side, options.time_limit).result()
    print_row(f"deblur-{options.side}x{options.side}", *cells)


def main():
    parser = make_parser(__doc__, ["geopg", "clarabel", "scs"], time_limit=120)
    parser.set_defaults(solvers=["geopg"])
    parser.add_argument("--rows", type=int, default=20_000, help="of the smaller size (default: %(default)s)")
    parser.add_argument("--side", type=int, default=512, help="of the blurred image (default: %(default)s)")
    options = parser.parse_args()
    cases = [(layout, loss) for layout in COLUMNS for loss in ("ls", "lr")]
    if cases := [case for case in cases if is_wanted("-".join(case), options)]:
        for solver in options.solvers:
            print_growth(cases, solver, options)
    if "geopg" in options.solvers and is_wanted("deblur", options):
        print_deblurring(options)


if __name__ == "__main__":
    main()
