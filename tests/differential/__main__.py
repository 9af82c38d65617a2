"""Judge many random models, and print or save a script that reproduces each failure."""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from random import Random

from .judge import LIMIT, OUTCOMES, STRAY, WRONG, judge_script
from .models import write_model


def trial(label):
    source = write_model(Random(label))
    return label, source, judge_script(source)


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m tests.differential", description=__doc__)
    parser.add_argument("--models", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first", type=int, default=0, help="the number of the first model")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--save", type=Path, help="a folder for the scripts, in place of printing them")
    parser.add_argument("--also", nargs="*", default=[], choices=OUTCOMES, help="other outcomes to report")
    return parser.parse_args()


def report(label, source, verdict, folder):
    name = f"{verdict.outcome.replace(' ', '_')}_{label}.py"
    lines = verdict.detail.strip().splitlines() or [""]
    script = "".join(f"# {line}\n" for line in lines) + source
    print(f"{name}: {lines[-1]}", flush=True)
    if folder is None:
        print(script)
    else:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(script)


def main():
    options, counts = parse_arguments(), Counter()
    labels = [f"{options.seed}_{options.first + number}" for number in range(options.models)]
    with ProcessPoolExecutor(options.jobs) as pool:
        for label, source, verdict in (pool.map if options.jobs > 1 else map)(trial, labels):
            counts[verdict.outcome] += 1
            if verdict.outcome in (WRONG, STRAY, LIMIT, *options.also):
                report(label, source, verdict, options.save)
    print(", ".join(f"{outcome}: {counts[outcome]}" for outcome in OUTCOMES))
    return 1 if counts[WRONG] or counts[STRAY] else 0


if __name__ == "__main__":
    sys.exit(main())
