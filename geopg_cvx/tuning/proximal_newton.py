"""The policies of the proximal Newton method and its parts. Costs are in the operations of `machine.py`.

A figure in brackets is measured: how many times slower the most affected benchmark or sample model is with
that heuristic switched off. Without working sets it is 20, without float32 2.4.
"""

# When rounds stop paying

PATIENCE = 5  # rounds without progress
VALUE_PROGRESS = 1e-14  # the share of the objective that counts as progress: just above its rounding,
RESIDUAL_PROGRESS = 0.05  # and the share of the residual
MAX_ITERATIONS, MAX_NEWTON_STEPS = 3000, 40  # on one model, before we look at the whole problem again

# The diagonal metric

LONGEST_GRADIENT_STEP = 1e3  # times the size of x; a far longer one would round x away
LONGEST_INNER_STEP = 10  # the same for forces that cancel inside a prox, as a kink's and a budget's do
FLATTEST = 1e-10  # times the other entries' curvature; a prox with a search loses x in longer steps
GOLDEN_ANGLE = 2.4  # its multiples scatter a trial move evenly, and the same in every run
LEAST_VARIATION = 1e-6  # a smaller relative change of an atom may be rounding

# The working set

LEAST_ENTRIES, LEAST_PRODUCT = 100, 1e6  # on a problem below both, choosing costs more than it saves
NARROW_ENTRIES, NARROW_ASPECT = 250, 4  # so few entries, with so many rows each, share a Gram matrix [1.6]
FIRST_ROOM = 40  # entries let in at once, or else
ROOM_DIVISOR, ROOM_LIMIT = 12, 4000  # the smaller side of the data, up to a limit, over this [2.0]
GROWTH = 0.6  # of the nonzero entries; geometric growth bounds the number of rounds
SATURATED = 1.2  # times the rows: a lasso's set stays below, but for a round
BEYOND_RANK = 10  # entries that may enter a full set under pivoting; 40 take up to twice the time
EXPECTED_FALL = 0.8  # if the violation does not fall to this share, the room doubles
KEPT_FACTOR, KEPT_EXTRA = 1.5, 20  # a set that is no more too large stays, with its Hessian [1.3]
VERTEX_STEP = 1e3  # times the size of a simplex: entries whose slopes differ by a thousandth do not tie
SHRINKING = 1 / 4  # with this share of the set on kinks, the next set will differ [1.7]

# Continuation in the weight of h, from a cold start [2.4]

WEIGHT_SHARE = 0.5  # of the weight that would just hold the last newcomer back
WEIGHT_FALL = 1.8  # at least, in each round
LAST_WEIGHT = 1.4  # a smaller multiple of the true weight is not worth a round
WEIGHT_PROGRESS = 1e-9  # a round that gains a smaller share of f ends the continuation
LEAST_HOLD = 1e-12  # of the gradient; an entry that h holds by less gives no weight

# How accurately a model is solved, as shares of its first residual (the forcing terms)

AIM = 0.3  # of what would just meet the tolerance, so that one round is likely to do
LOOSEST = 0.1
LOOSEST_CURVED = 0.15  # for a model that is not f itself. Near the end it is the root of the error
LOOSEST_UNSETTLED = 0.05  # while the working set or the weight is still changing [1.3]
LEFT_OUT = 0.2  # times the violation outside the working set, which would swamp more accuracy [1.4]
SINGLE_FINEST = 1e-6  # what float32 resolves
FINER = 8  # on a partial model, cheap accuracy up to this factor makes the next choice better [1.6]
LASTING = 0.1  # with less violation left out, the Hessian is expected to serve to the end [1.2]
ROUND_ENTRY, ROUND_COST = 200, 2e6  # a look at the whole problem beside its product: per entry, fixed [1.5]
PROOF_SHARE, PROOF_COST = 1 / 4, 1e8  # evidence may cost this share of the solve so far, or else this

# Iterate, assemble or factorise

ITERATION_CALLS, ITERATION_ENTRY = 100, 100  # one GeoPG iteration: NumPy calls, and operations per entry,
ITERATION_PROXES, ITERATION_PRODUCTS = 2.5, 1.2  # proxes in the root search, and products with backtracking
FIRST_STEP = 0.5  # in scaled variables, where the Hessian has a unit diagonal
MAX_STEP = 1e4  # far longer steps would round x away inside the prox
ROOT_TOLERANCE = 0.1  # a rough root of the line search costs no iterations here, and saves proxes
COSTLY_PROX = 100  # products, as a spectral prox is worth: there no search at all is faster still [1.15]
PRIOR_ITERATIONS = 3  # the weight of the last model's rate of convergence, and the first to be left out
SLOWEST_RATE = 1e-6  # keeps forecasts finite
DECISION_SPACING = 1.3  # deciding needs a Jacobian, so it is done ever more rarely [1.5]
MAX_DELAY = 1000  # iterations; fill-in is only estimated, so it may put a step off but not forbid it
BACK_OFF = 3  # after a rejected Newton step, the next must save this many times more [1.8]

# Conjugate gradients

CONJUGATE_CALLS, CONJUGATE_ENTRY = 25, 25  # what one of their iterations costs beside its products
SETTLED_MANIFOLD = 0.01  # they start once GeoPG changes no larger share of the manifold between decisions,
SHORTEST_TRUNCATED = 6  # if it has so many iterations to go. Of the pairs tried, this takes least work
SHORTEST_PROX_BOUND = 2  # the same under a costly prox
LOOSEST_CURVED_STEP = 0.1  # on a curved manifold they cut the residual to this share,
NEWTON_ORDER = 1.5  # or to this power of the last step's fall: superlinear, short of Newton's own 2
KRONECKER_RENEWAL = 3  # times the cost of a new preconditioner, that one model may spend with an old one
FIRST_TRIAL = 8  # so many of them cost about as much as the proxes that try their point

# Projected conjugate gradients, for a piecewise linear h

PROJECTED_CALLS, PROJECTED_ENTRY = 60, 60  # what one of their iterations costs beside its product
SHORTEST_PROJECTED = 4  # they start if GeoPG has so many iterations to go. Starting sooner gains under 3%
PROJECTED_PRODUCTS = 0.5  # of the forecast, for an assembly: secants speed up the later models [1.3]
MAX_CUTS, CUT = 8, 4  # a step that the kinks turn uphill is shortened so often, by this factor
FULL_PROJECTED_STEP = 0.55  # from this best share on, a step goes all the way to its kinks: F still falls
SECANTS = 16  # they spare up to a third of the products (a wide SVM), and 32 no more,
SECANT_PASSES, SECANT_ENTRIES = 4, 4e5  # but each is read so often, and all should stay in the cache

# The lagged Hessian

CHEAP_ASSEMBLY = 2e6  # a Hessian that costs less is assembled at once (1.4 times the products without),
BARGAIN_PRODUCTS = 12  # as is one that costs this many products and makes them cheaper [1.6]
COSTLY_ASSEMBLY = 3  # times a round: a costlier Hessian serves again,
LAGGED_FALL = 0.2  # while each round cuts the error to this share [1.5]
SINGLE_MISS, SINGLE_FALL = 30, 0.01  # float32 has failed if it misses the forecast so far, and gains less,
SINGLE_ERROR = 1e-2  # at an error so small that the model itself is not to blame
SINGLE_ROUNDING = 1e-7  # that a step leaves in the carried image
CARRIED_ERROR = 0.03  # the share of the next residual that this may reach [5.5]

# Damping. A proximal term makes every model strongly convex, and has to outweigh rounding

DAMPING, SINGLE_DAMPING = 1e-13, 1e-6  # of the diagonal, in float64 and float32
SETTLED_BLOCK = 1e-12  # of its x: a residual that is only what the damping has left of a Newton step
RESOLVED = 0.01  # the share of the damping below which curvature is lost in rounding
FLAT = 0.01  # a step may be a ray if damping accounts for this share of its gain
UNDERFLOW = 1e-200  # of the typical curvature: a smaller one is no scale
MAX_MOVE = 1e3  # times the size of x and of a gradient step; rounding would swallow x in a longer step
# Levenberg-Marquardt damping, as a share of the typical diagonal:
SHORT_STEP, LONG_STEP = 0.2, 0.6  # shares of a step that raise it, and that lower it
DAMPING_RISE, DAMPING_FALL, FAILURE_RISE = 4, 10, 100
LEAST_DAMPING, FAILURE_DAMPING = 1e-10, 1e-11  # from zero: after a short step, and after a failed model
MOST_QUADRATIC_DAMPING = 1e-7  # where f is piecewise quadratic, more would only hide the way
SHORTEST_SHARE = 1e-12
RISE_OF_VALUE, RISE_OF_EXTENT = 1e-6, 1e-13  # F has risen if by more than these shares of its terms and of x²

# The line search

SHARE_ACCURACY = 1e-3
NEARLY_FULL = 0.1, 0.3  # the full step stands if the slope at 1 and at ½ is within these shares of that at 0
STILL_STEEP, LONGEST_STRETCH = 0.3, 64  # a step that leaves this share of its slope is doubled, up to this
BRACKET, OVERFLOW_BRACKET = 8, 1e3  # the share falls by these factors until the slope is negative
SMALLEST_SHARE = 1e-290
VALUE_ULPS = 100  # the rounding in a value of h
SLOPE_NOISE = 10  # if rounding shows no descent, the step stands unless the slope grows by this factor
EXTRAPOLATION_ERROR = 0.02  # above this residual the length of x is searched too [1.5],
EXTRAPOLATION_GAIN = 0.005  # if the slope promises this share of f,
EXTRAPOLATION_ACCURACY = 0.1  # and only roughly

# GeoPG on F itself

ROUND_ITERATIONS = 1000  # between two looks at the whole problem,
ROUND_FALL = 1e-2, 0.1  # or until the residual has fallen by a factor in this range
TALL_PRODUCTS = 100  # a Gram matrix may cost this many products, as hundreds of iterations follow
LONGEST_STEP = 1e6  # times that of the flattest entry
FINE_ROOT_TOLERANCE = 0.01  # proxes are cheap beside products with all of the data
JUDGE_ITERATIONS = 5  # on the model that measures what is left to gain
BETA_ROUNDING = 1e-9  # by which a computed α may exceed β
