"""Time geopg against scikit-learn, skglm, celer and glum on the elastic-net cases.

Our time is that of solving a fresh Problem at default options, analysis included. Each peer gets its
preferred layout, a warm JIT and the loosest tolerance that reaches a relative objective error of 1e-8.
Times are in seconds, the best of three; ">t" marks a solver that was stopped after t seconds.
"""

from functools import partial

from cases import CASES, EXTRA_CASES
from measure import (
    MB,
    SKIPPED,
    ChildFailed,
    best_solve,
    extra_memory,
    in_child,
    is_installed,
    solve,
    timing_in_child,
)
from options import make_parser, wanted_cases
from peers import PEERS, applies, warm_up
from race import fastest, judged, race
from report import number, print_header, print_row, print_summary, ratio


def find_optimum(net):
    """Return F*, from a peer that solves the exact objective to an optimality residual near rounding."""
    return net.objective(PEERS["skglm" if is_installed("skglm") else "sklearn"](net)(1e-10))


def time_peers(case, net, error_of, options):
    def prepare(peer):
        warm_up(peer, net)
        return PEERS[peer](net)

    peers = [peer for peer in PEERS if peer in options.solvers and applies(peer, net)]
    peers.sort(key=lambda peer: peer != case.favorite)
    return race({peer: partial(prepare, peer) for peer in peers}, error_of, options.time_limit)


def time_ours(net, error_of, timed):
    timed(partial(solve, net.problem()))  # a warm-up, as the search for its tolerance is for a peer
    seconds, problem = best_solve(net.problem, timed)
    return judged(seconds, error_of(problem.variables()[0].value))


def memory_cell(net, time_limit):
    allowed = 2 * net.nbytes + 50 * MB
    try:
        _, used = in_child(lambda timed: timed(partial(extra_memory, net.problem())), time_limit)
    except ChildFailed as failure:
        return str(failure)
    return f"{used / MB:.0f} / {allowed / MB:.0f}{' (over)' if used > allowed else ''}"


def run_case(case, options):
    """Print the case's row, and return our time over the fastest peer's."""
    net = case.load(options.data)
    if "skglm" in options.solvers and is_installed("skglm"):
        warm_up("skglm", net)  # compiled once here, for every child to inherit
    optimum = case.optimum or find_optimum(net)

    def error_of(x):
        return (net.objective(x) - optimum) / optimum

    peers = time_peers(case, net, error_of, options)
    ours = SKIPPED
    if "geopg" in options.solvers:
        ours = timing_in_child(partial(time_ours, net, error_of), options.time_limit)
    winner, best = fastest(peers)
    time_ratio = ratio(ours.seconds, best.seconds)
    print_row(
        case.name,
        f"{optimum:.11g}",
        *(str(peers.get(peer, SKIPPED)) for peer in PEERS),
        winner if best.seconds is None else f"{winner}, {best.note}",
        str(ours),
        number(ours.error, ".0e"),
        number(time_ratio),
        "-" if ours.error is None else memory_cell(net, options.time_limit),
    )
    return time_ratio


def main():
    parser = make_parser(__doc__, ["geopg", *PEERS], time_limit=30)
    parser.add_argument("--extra", action="store_true", help="add correlated, scattered and small data")
    options = parser.parse_args()
    for group in (CASES, EXTRA_CASES) if options.extra else (CASES,):
        if cases := wanted_cases(group, options):
            print_header("case", "F*", *PEERS, "fastest", "geopg", "our error", "ratio", "extra MB / limit")
            print_summary("Our time ÷ the fastest peer's", [run_case(case, options) for case in cases])


if __name__ == "__main__":
    main()
