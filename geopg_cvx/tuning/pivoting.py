"""The start by block pivoting. Costs are in the operations of `machine.py`."""

LARGEST_ROUND = 2e7  # about 450 rows. Up to there it takes 0.5 to 0.9 of the descent's time, and more beyond
PIECE_STEP = 1e-3  # of the longest step: x stays on its pieces, and 13 digits of their slopes show
MAX_ROUNDS = 30  # a lasso that fills its 50, 150 or 300 rows takes about 11, 17 or 30
PATIENCE = 3  # pivots that leave no fewer entries misplaced; with 1, one model in five fails needlessly
FIRM_RIDGE = 1e-2  # of its typical curvature: an entry with such a ridge adds to the rank that pivoting sees
LAST_GAIN = 1e-12  # of all that was gained: the next Newton step would change no digit that the test reads
FLATTEST = 1e-10  # curvature along a step, in typical units, below which the descent's damping is needed
