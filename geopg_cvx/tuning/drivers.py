"""The policies of the loops around a solve: over frames, and over passes through the data."""

# Frames

MAX_MOVES = 4  # of the origin, in one basis; each gains three digits or more
CENTRED = 1e-3  # a point this much nearer to our origin than to the user's gains nothing from another move
FIT_TOLERANCE, FIT_ITERATIONS = 1e-4, 200  # for a fit of the data's level, which is only a start
LARGEST_START = 1e50  # products of a few larger numbers overflow
FIRMEST_STEP = 1e12  # times the usual one, when duals are read back through a prox

# Batches of independent columns

BATCH = 50_000  # entries of x: some 40 MB in all
FEWEST_BATCHES = 4  # fewer save little memory, and each pays for its own set-up

# Passes over row blocks

MAX_PASSES = 100  # a Newton method that needs more will not finish
DOUBTS = 3  # rounds in which the model is right, yet the point drifts on or the local solve stalls
TRUSTED_MODEL = 1e-3  # a model that misses the gradient by more is no guide to a new origin
FIRST_DAMPING = 1e-10  # the share of a row's typical curvature that is added to its own, which may be zero
ALLOWED_RISE = 1e-9  # of the objective: sums over blocks round differently from the model
DAMPING_FALL = 4  # after a step that held; a short one raises the damping in proportion
# Of a risky step, at which its pass finds values too. A Poisson fit takes 9 passes, and 22 by backtracking.
SHARES = tuple(3.0**-k for k in range(1, 17))
SHORTEST_STEP = 1e-30
DRIFTING_MOVE = 0.1  # the squared move of the losses' arguments that counts as still running

# The start from a sample of row blocks

SAMPLE = 1 / 16  # of the rows: its Newton steps cost a third of a pass, and save two to five
SAMPLE_ASPECT = 20  # rows for each column; with fewer, the sample's optimum is mostly noise
FEWEST_BLOCKS = 2  # one block of sorted rows has one class
LARGEST_SAMPLE = 1 / 4  # with 8 blocks the steps cost one pass and save three
SAMPLE_BUDGET = 1.5  # passes, for its Newton steps
SAMPLE_ITERATIONS = 2000  # for all of their models, which mostly take under 100
PRIOR_ROWS = 1.0  # a logistic fit with rare one-hot columns takes 5 passes, and 13 without the pull

# Head starts before the interior path, in operations

NOT_WORTH_WAITING = 2e8  # about 50 ms, or what the augmented Lagrangian needs for its first ten rounds
WARM_HEAD_START = 1e7  # five Newton steps on a small model, which is what a small change of the data takes
BUILDINGS = 3  # times the cost of copying the data: about what the whole path then costs, factors apart
DENSE_HEAD_START = 0.5  # of the whole path. On dense data, working sets often make the multipliers faster
LARGEST_FACTOR = 2e11  # a dense core of order 7000, whose factor takes 300 MB

# The dual

DUAL_ASPECT = 2  # with so many times fewer variables, it goes first,
DUAL_PRODUCTS, DUAL_COST = 3000, 5e7  # for so many products (an SVM on text takes 700), and 20 small rounds
NO_RIDGE_STEP = 1e40  # with which a prox maximises ⟨s, x⟩ − h(x), and still keeps 14 digits of an exponential
FIRST_DUAL_TOLERANCE, DUAL_FALL = 1e-2, 30  # the gap is looked at whenever the residual has fallen so far
DUAL_ROUNDS = 100  # for each such fall
DUAL_RESIDUAL, DUAL_GAP = 1e-5, 0.3  # times tol: either ends it. The residual's are the rows' own digits
