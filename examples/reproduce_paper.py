"""Repeat the paper's comparison of GeoPG-B with APG-B, and add restarted FISTA and memory.

Prints Markdown tables of the iterations from zero to ‖G‖∞ ≤ 1e-8, with products in brackets.
"""

import argparse
from pathlib import Path

import cvxpy as cp
import numpy as np

import geopg_cvx

ALPHAS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10)
MEMORY_SIZES = (5, 20, 50)
MAX_ITER = 100_000

# For each μ, the iterations of GeoPG-B and of APG-B over ALPHAS, from the paper's appendix.
PUBLISHED_SYNTHETIC = {
    1e-3: ((156, 95, 94, 95, 95), (172, 538, 905, 1040, 964)),
    1e-4: ((168, 145, 140, 143, 143), (175, 687, 999, 1122, 1142)),
}
PUBLISHED_A9A_SQUARES = {
    1e-3: ((260, 463, 410, 412, 431), (266, 1758, 10790, 23279, 26057)),
    1e-4: ((249, 1587, 4801, 910, 910), (267, 1948, 14954, 63920, 94861)),
}
PUBLISHED_A9A_LOGISTIC = {1e-3: ((96, 676, 187, 188, 200), (99, 676, 2696, 3911, 4324))}


def synthetic(rows, columns):
    """Gaussian data with its smallest singular value set to zero, so that only the ridge gives α."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, columns))
    weakest = np.linalg.eigh(A.T @ A).eigenvectors[:, 0]
    A -= np.outer(A @ weakest, weakest)
    truth = np.zeros(columns)
    truth[rng.choice(columns, columns // 10, replace=False)] = 3 * rng.standard_normal(columns // 10)
    return A, A @ truth + 0.01 * rng.standard_normal(rows)


def read_a9a(file):
    from sklearn.datasets import load_svmlight_file

    return load_svmlight_file(file, n_features=123, zero_based=False)


def squares(A, b, x):
    return cp.sum_squares(A @ x - b) / (2 * len(b))


def logistic(A, b, x):
    return cp.sum(cp.logistic(-cp.multiply(b, A @ x))) / len(b)


def race(loss, A, b, alpha, mu, **options):
    x = cp.Variable(A.shape[1])
    problem = cp.Problem(cp.Minimize(loss(A, b, x) + alpha / 2 * cp.sum_squares(x) + mu * cp.norm1(x)))
    return geopg_cvx.compare(problem, alpha=alpha, max_iter=MAX_ITER, **options)


def counts(trace):
    return f"{trace.iterations} ({trace.products})" if trace.converged else f"over {MAX_ITER}"


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_head(title, *columns):
    print(f"\n### {title}\n")
    print_row(*columns)
    print_row(*["---:"] * len(columns))


def compare_methods(title, loss, A, b, published, mu_unit=1.0):
    print_head(title, "μ", "α", "GeoPG-B", "published", "APG-B", "published", "restarted FISTA")
    for mu, columns in published.items():
        for alpha, their_geopg, their_apg in zip(ALPHAS, *columns):
            result = race(loss, A, b, alpha, mu * mu_unit, baselines=["APG", "FISTA-restart"])
            geopg, apg, fista = map(counts, result.traces.values())
            print_row(f"{mu:.0e}", f"{alpha:.0e}", geopg, their_geopg, apg, their_apg, fista)


def compare_memory(title, loss, A, b, mu):
    print_head(title, "α", *(f"memory={size}" for size in (0, *MEMORY_SIZES)))
    for alpha in (1e-2, 1e-4, 1e-8):
        result = race(loss, A, b, alpha, mu, baselines=[], memory=MEMORY_SIZES)
        print_row(f"{alpha:.0e}", *map(counts, result.traces.values()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--a9a", type=Path, metavar="FILE", help="LIBSVM's a9a, plain or .bz2")
    parser.add_argument("--quick", action="store_true", help="a 200×100 matrix in place of 4000×2000")
    arguments = parser.parse_args()
    if arguments.a9a and not arguments.a9a.is_file():
        parser.error(f"there is no file {arguments.a9a}")

    if arguments.a9a:
        A, b = read_a9a(arguments.a9a)
        compare_methods("a9a, least squares", squares, A, b, PUBLISHED_A9A_SQUARES)
        compare_methods("a9a, logistic", logistic, A, b, PUBLISHED_A9A_LOGISTIC)
        compare_memory("Memory on a9a, least squares, μ = 1e-3", squares, A, b, 1e-3)
        compare_memory("Memory on a9a, logistic, μ = 1e-3", logistic, A, b, 1e-3)

    A, b = synthetic(200, 100) if arguments.quick else synthetic(4000, 2000)
    name, unit = f"synthetic {A.shape[0]}×{A.shape[1]}", np.abs(A.T @ b).max() / len(b)
    unpublished = {1e-3: (["n/a"] * len(ALPHAS),) * 2}
    published = unpublished if arguments.quick else PUBLISHED_SYNTHETIC
    compare_methods(f"Least squares on {name}, μ as a share of ‖Aᵀb‖∞/p", squares, A, b, published, unit)
    compare_memory(f"Memory on {name}, μ share 1e-3", squares, A, b, 1e-3 * unit)


if __name__ == "__main__":
    main()
