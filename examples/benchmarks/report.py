"""Markdown tables, printed row by row because a run takes minutes."""

from statistics import geometric_mean


def print_header(*columns):
    print()
    print_row(*columns)
    print("|---" * len(columns) + "|")


def print_row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def number(value, spec=".3g"):
    return "-" if value is None else format(value, spec)


def ratio(numerator, denominator):
    return None if numerator is None or denominator is None else numerator / denominator


def print_summary(label, ratios):
    """Print the geometric mean, and how many cases it covers: a failure must not pass for a gain."""
    known = [value for value in ratios if value is not None]
    if known:
        print(
            f"\n{label}: geometric mean {geometric_mean(known):.3g}, "
            f"from {min(known):.3g} to {max(known):.3g}, over {len(known)} of {len(ratios)} cases."
        )
