"""Race solvers at equal accuracy: each runs at the loosest tolerance that reaches TARGET."""

from functools import partial

from measure import REPEATS, Timing, timing_in_child

TARGET = 1e-8  # relative objective error
TOLERANCES = [10.0**-exponent for exponent in range(15)]
CUTOFF = 3  # a peer this many times slower than the leader is stopped
COLD_START = 0.1  # seconds allowed on top, for a fresh process's first call


def race(entrants, error_of, time_limit):
    """Return {name: Timing} for entrants {name: prepare}, where prepare() returns fit(tolerance)."""
    timings = {}
    for name, prepare in entrants.items():
        timings[name] = timing = timing_in_child(partial(_tune_and_time, prepare, error_of), time_limit)
        if timing.seconds is not None:
            time_limit = min(time_limit, CUTOFF * timing.seconds + COLD_START)
    return timings


def fastest(timings):
    """Return the name and the Timing of the fastest solver that counts."""
    finished = [(name, timing) for name, timing in timings.items() if timing.seconds is not None]
    return min(finished, key=lambda entry: entry[1].seconds, default=("-", Timing(note="-")))


def _tune_and_time(prepare, error_of, timed):
    fit = prepare()

    def attempt(tolerance):
        seconds, solution = timed(partial(fit, tolerance))
        return Timing(seconds, error_of(solution), f"tol {tolerance:.0e}")

    for tolerance in TOLERANCES:
        first = attempt(tolerance)
        if first.error <= TARGET:
            break
    else:
        return Timing(error=first.error, note="inaccurate")
    # Whole decades would make a peer overshoot, so try the half step back as well.
    if (looser := attempt(3 * tolerance)).error <= TARGET:
        first, tolerance = looser, 3 * tolerance
    return min([first, *(attempt(tolerance) for _ in range(REPEATS - 1))], key=lambda run: run.seconds)
