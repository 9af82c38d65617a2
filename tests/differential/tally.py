"""The outcomes of a run, and whether they are good enough. Giving no wrong answer is not."""

from collections import Counter, defaultdict

from .judge import LIMIT, OUTCOMES, REFUSED, SOLVED, STRAY, UNDECIDED, WRONG

LEAST_SOLVED = 0.85  # about a tenth of the models are outside our scope, or beyond the references
MOST_AT_A_LIMIT = 0.02


class Tally:
    def __init__(self):
        self.total, self.by_disguise = Counter(), defaultdict(Counter)

    def add(self, outcome, disguises=()):
        self.total[outcome] += 1
        for disguise in disguises or ["none"]:
            self.by_disguise[disguise][outcome] += 1

    def complaints(self, least_solved=LEAST_SOLVED, most_at_a_limit=MOST_AT_A_LIMIT):
        counts, models = self.total, self.total.total()
        decided = models - counts[REFUSED] - counts[UNDECIDED]
        found = [f"{outcome}: {counts[outcome]}" for outcome in (WRONG, STRAY) if counts[outcome]]
        if counts[SOLVED] < least_solved * models:
            found.append(f"{counts[SOLVED]} of {models} models are solved, under {least_solved:.1%}")
        if counts[LIMIT] > most_at_a_limit * decided:
            found.append(
                f"{counts[LIMIT]} of {decided} decided models end at a limit, over {most_at_a_limit:.1%}"
            )
        return found

    def table(self):
        """A model counts once for each of its disguises."""
        return "\n".join(f"{name:>16}  {_listed(row)}" for name, row in sorted(self.by_disguise.items()))

    def __str__(self):
        return _listed(self.total)


def _listed(counts):
    return ", ".join(f"{outcome}: {counts[outcome]}" for outcome in OUTCOMES)
