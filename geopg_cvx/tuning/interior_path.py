"""The policies of the interior path. It only gives a start, so no status rests on them.

They were chosen on 120 models: the Maros-Meszaros QPs of moderate size, and portfolios, filters and fits.
"""

# The start

EQUILIBRATIONS = 3  # rounds of balancing rows against columns; with 8, four more models stall
FAR = 1e5  # times the distances that must be covered: a bound further away is left out of the first fit
EXACT_FIT = 1e-6  # a fit that leaves less of those distances says nothing of the slacks
SHORT_STEPS, RESTART = 2, 100  # while rows miss, so many short steps in a row raise μ by this factor at least
RESTARTS = 3  # at most. After them feasibility is checked,
NEAR_SETS = 1e-6  # unless the rows have once missed by less

# A step

BOUNDARY = 0.99, 0.9999  # the share of the way to it that is taken: the predictor's, within these
SHORT = 0.1  # after a shorter predictor its second-order term is noise, and counts only by that share
FASTEST_FALL = 1e-3  # μ is aimed at the cube of what the predictor leaves, and that counts as at least this
LAG = 0.01  # of what the residuals are worth: the least gap to aim at. Three more models converge
REBALANCE = 3  # the most by which the units follow the lengths of x and y in a step; nested curves need it
CURVATURE_RANGE = 1e30  # around its first one, to which a curve's step is held, so that it stays finite

# Exponential and power cones

CENTRAL = 1e-6  # the squared distance from the central path, below which the secant is rounding
HYPOGRAPH_BOUNDARY = 0.99  # a further share of the way to it, which is also how well that way is known
GRID, MOST_GRIDS = 8, 12  # of shares that are tried at once, in the search for that boundary

# The Newton system. Shifts are shares of the balanced units

SHIFT = 1e-8  # with 1e-9, and no second try, a sixth of the models lose a pivot to rounding
SHIFT_RISE, LARGEST_SHIFT = 100, 1e-3  # for another try, and where the step would be all shift
PIVOT_SHARE = 1e-4  # times the shift: a row's pivot, against what its elimination adds to the diagonal
SINGLE_SHIFT = 1e-13  # for a fixed entry, so that refinement can recover its multiplier
BLOCK_SHIFT = 1e-15  # of a cone's own diagonal, which is all that rounding leaves of its small eigenvalues
ACTIVE_SHIFT = 1e-9  # keeps the multipliers of dependent rows where they are; 8 more models finish
TINY_SHIFT = 1e-20  # stands for zero
FORCING = 1e-2  # of the residuals: what a step may miss its equations by
REFINEMENTS = 5  # at most; 10 or 20 solve no more of the degenerate QPs
REFINEMENT_PATIENCE, REFINEMENT_GAIN = 2, 0.5  # the miss must lose this share in so many; 1 solves one less

# The end

# Times tol: the errors at which the barriers are dropped. If that fails, the path goes on to the next.
GOALS = 0.01, 1e-6
# Cones keep their barrier, and are centred at this error instead. At a tenth of it, rounding spoils that.
CONIC_GOAL = 0.1
CENTRING_STEPS = 4  # on 19 conic models they cut all iterations to a third; 7 gain nothing
CENTRING_LOSS = 100  # times the error: a centring step that rounding has spoilt more is not kept
POLISHED = 1e-7  # times tol. Rows are judged one by one, and so need more digits than these norms show
GOOD_POLISH = 1e-5  # times tol, where the steps have stopped gaining
POLISH_PATIENCE, POLISH_STEPS = 2, 5  # the active set method converges at once or not at all
LEAST_LENGTH = 1e-3  # of the first slacks: the length of a v that stays near zero
LEAST_VALUE = 1e-6  # of lengths times forces: the size of an objective that vanishes
PATIENCE, PROGRESS = 8, 0.1  # steps in which a residual or the gap must lose this share
MAX_STEPS = 150  # the slowest of the models takes 95
DIVERGED = 1e12  # x or the multipliers have outgrown the other so far that there is no optimum
USABLE = 1e-3  # from a larger error, the augmented Lagrangian does better from its own start

# What it costs, in the operations of `machine.py`

BUILDING_ENTRY = 300  # for each entry of the data: triplets, a sparse product, and the way back to dense
MAX_ENTRIES = 4e6  # of data and Hessian, of which it holds about five copies
STEP_CALLS, STEP_ENTRY, STEP_PRODUCTS = 350, 600, 6  # beside a factorisation: calls, for each row and column
STEPS = 20  # on a usual model
