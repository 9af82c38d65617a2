"""The policies along a path. Costs are in the operations of `machine.py`.

Counts of steps are measured on 50-value paths: a lasso on the rcv1 sample ("text"), which takes 1100, and a
logistic one on a9a, which takes 300.
"""

MAX_ITERATIONS = 5000  # for one weight. A harder one may need what only the usual solve has
FIRST_STEP = 0.1  # any step finds the active set, and a short one seldom needs backtracking

# The homotopy

MAX_CORRECTIONS = 10  # Newton steps for one weight
SOLVE_PRODUCTS, SOLVE_COST = 10, 2e7  # what a usual warm solve costs: products, and fixed operations
STAKE = 1 / 4  # the share of that which the homotopy may risk before it has paid
LEAST_ROOM = 0.05  # with room for a smaller share of the rows, it soon runs out: on text, after 120 of 5000

# The follower

NEAR_WEIGHT = 2.5  # the ratio of two weights up to which a prediction and a screen are worth having
SEARCH_AHEAD = 2  # entries that this many times the gradient would move are searched for collinear columns

# The screen

STRONG_RULE = (
    2  # the gradient may grow by this power of the weights' ratio. With 4, text takes 16% more steps
)
KEPT_FACTOR, KEPT_EXTRA = 2, 20  # a screen that is no more too large stays, with its copies and its secants
SCREENED_SHARE = 0.8  # of the entries; for more, a copy of the columns does not pay
FIRST_STEPS = 20  # before the first look for missed entries. Without it, text takes a quarter more steps
MAX_SCREENS = 4  # after that look; a second is rare

# Steps of the corrector

AIM = 0.5  # of what would just pass, since the test on the whole problem is not quite the screen's
MAX_STEPS = 1000  # on one screen; text takes up to 70
PATIENCE, PROGRESS = 30, 0.5  # steps in which the residual must lose this share; text needs up to 10,
FACTOR_PATIENCE = 5  # and those with a factor, which fail only where the Hessian is nearly singular
SECANTS = 10  # on text, 5 take 8% more steps, and 20 take 5% fewer but dearer ones
OVERSHOOT = 2  # times its opening size: if the slope grows by more, a parabola is no guide to the best share
LONGEST_SHARE = 4  # a parabola says little further out
NEARLY_FULL = 0.1  # a share this near to 1 does not repay another evaluation of the loss
STOP_STEPS, STOP_COST = 2, 1e7  # the ratio test may cost so many steps and this. At a correlation of 0.98,
SOLVE_CALLS, SOLVE_ENTRY = 20, 100  # it spares three steps in four. Each stop costs these beside the factor
CUT_LOSS = 0.1  # of a step's gain: a cut that loses less needs no stop. On text, stops spare 4 steps in 1080
STEP_CALLS, STEP_ROW = 100, 30  # a step beside its products: NumPy calls, and operations for each row

# The lagged factor

FACTOR_ORDER = 1400  # 16 MB. On text, one of order 2000 spares no step
QUADRATIC_STEPS, CURVED_STEPS = 3, 4  # that a weight takes with a fresh Hessian; further ones are waste
FREE_PURCHASE = 2e6  # a Hessian or a factor that costs less is bought at once
FACTOR_DAMPING = 1e-5  # of the diagonal, above the rounding of float32. The secants make up for it
FLATTEST = 1e-4  # of its typical curvature, for an entry that the factor lacks

# Pairs of sparse columns. They halve the steps at the end of the path on text

PARTNERS = 3  # kept for each entry, since the first may be on its kink
LEAST_CORRELATION = 0.15  # 0.05 spares only 1% of the steps
LEAST_REMAINDER = 1e-3  # of a column's square, beside its partner; equal columns leave none
PAIRING_ROW = 300  # entries in a row; finding the pairs costs so many products
PAIRING_CHUNK = (
    4_000_000  # places of the Hessian at once: 100 MB if none is zero, and a quarter of that on text
)
