"""The policies of the augmented Lagrangian method, and of its check for feasibility."""

# The outer loop

PATIENCE, PROGRESS = 30, 0.3  # updates of the multipliers in which the error must lose this share
MAX_ROUNDS = 60  # in one subproblem; a harder one gets a lower penalty
FIRST_TOLERANCE = 1e-2  # of the subproblems; the first multipliers are not worth more
INNER_SHARE = 0.1  # of the primal error, so that the subproblem's error is not what holds the method back
ROW_LEAD = 100  # but within this factor of the rows' own error, when the slack is far larger
LAST_SHARE = 0.3  # of tol, at which the dual error passes with room to spare
FINEST_SHARE = 1e-4  # of tol; beyond it lies rounding
USABLE_RESIDUAL = 1e-3  # an unfinished subproblem with a smaller one still improves the multipliers
STUCK_RATE, STUCK_UPDATES = 0.8, 4  # a violation that falls no faster, so often, may be infeasibility

# The penalties, as multiples of those that balance the objective's curvature

FIRST_PENALTY, LOWEST_PENALTY, HIGHEST_PENALTY = 10, 1e-4, 1e14
PENALTY_FALL = 10
# By the rounds of the last subproblem. Newton steps hardly feel a penalty while the active set holds.
NEWTON_GROWTH = (3, 30.0), (12, 5.0), (MAX_ROUNDS, 2.0)
FIRST_ORDER_RATE, FIRST_ORDER_GROWTH = 0.3, 3.0  # without Newton steps, iterations grow with its root

# The balancing penalties

EQUILIBRATIONS = 3  # rounds of Ruiz's method; only the order of magnitude matters
TOKEN_RIDGE = 1e-2  # a curvature below this share of the flat terms' natural one does not set the scale
MOST_BORROWED = 1e4  # times that natural one, for flat entries; at 1e6, thrice as many mixed units stall
REACH_QUANTILE = 0.75  # of the distances in the data, when nothing curves
SCALE_GAP = 1e5  # between distances in the data, beyond which they belong to different scales
SHORTEST_REACH = 1e-100  # a shorter one is what an iteration leaves of zero, and its square may underflow
TINY_ROW = 1e-4  # a squared length this far below that of its cone or group says nothing of its units
STIFFEST = 1e6  # the most energy that a row's constant may store, as a multiple of the objective's scale
WIDEST_ROOM = 1e50  # stands for no bound, and has a finite square

# When to ask for another origin

LEVEL_FALL = 1e5  # an objective that has fallen by this factor had penalties fit for its level
LEVER = 1e3  # forces times lengths, over the objective: the residual must be so much smaller than tol
SETTLED = 1e-2  # a move of x by less than this share of its length shows that the length is a level

# The check for feasibility

CHECK_PATIENCE = 12  # rounds in which neither the distance nor the residual has lost
CHECK_PROGRESS = 0.01, 0.5  # these shares
MOST_PROOFS = 8  # Newton steps take a first proof to full accuracy in fewer rounds than these
