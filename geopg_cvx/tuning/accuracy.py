"""What a status rests on. After a change here, run `tests/differential` on several thousand models."""

from ..engine.protocols import EPS

# Rounding

ROUNDING = 32 * EPS  # the most that a product with the data is taken to lose, relative to its terms
TYPICAL_NOISE = 1 / 8  # the share of that which a bound adds to the residual
LAST_BITS = 4 * EPS  # data, and a sum of terms, are taken to be off in their last two bits
SECOND_ORDER = 10  # times the square of ROUNDING: what it leaves of a sum of squares
ZERO = 8  # times its rounding: an objective no larger counts as zero
SQUARES = 8  # the most that squares add to the objective's sensitivity, in units of their extent
PROMISE = 1e-6  # the share of the objective that rounding may excuse under `optimal`
FOR_ROUNDING = 0.9  # of the promise; the rest is for the gap
AGREEMENT = PROMISE / 10  # of the objectives that two frames find
DRIFT_IS_ALL = 4  # an objective within this factor of its change between frames is rounding
NEGLIGIBLE = 1e-10  # an objective that may be rounding, and is this small in the user's units, is zero

# The residual

SHARED_FORCE = 0.03  # of all forces goes to each entry, or one whose own forces vanish could never pass
DECREMENT_MARGIN = 10  # a Newton step's gain is an estimate, where the other bounds are proofs
PROOF_AIM = 0.5  # of the residual at which a proven bound would just pass
HOPELESS_PROOF = 1e-5  # one that needs the residual so far below tol would drown in rounding
TOO_FAR = 1e-3  # far out on a ray, rounding noise nears the objective's size and would excuse any residual
LEAST_WORK = 1e-7  # of the objective's scale: ⟨|r|, |x|⟩ is never held to less

# Rows behind a map

# Users read a violation against its row's constant, or against 1. A row is held to this many times tol of
# that, which at the default keeps a tenth of the 1e-6 that people check for.
VISIBLE = 10.0
LARGE = 100.0  # a larger constant may be a level, so it buys no more room than that 1e-6,
LEVEL_SHARE = 1e-4  # until that is 12 digits down
WRITTEN_ROWS = 100  # times tol: a miss in the user's variables that the tolerance explains
OWN_FORCES = 100  # times tol: the most that may be left of the multipliers' own forces on any entry
VANISHED = 1e-9  # of the largest objective seen
SMALLEST_IN_CONE = 1e-6  # a row of a cone is taken to be no smaller than this share of the largest
MILD = 1e6  # penalties that have grown no more keep their noise below 1e-8 of the first forces
# Multipliers, against those that would balance the objective's pull through well-conditioned rows:
USUAL_MULTIPLIER = 100  # the rounding of larger ones does not make an objective count as zero,
LARGEST_MULTIPLIER = 1e9  # and beyond this it would be more than 1e-7 of that pull
NORMAL_ROUNDING = 1e-10  # of a multiplier: one that may have lost more is found again, by a longer step
REFIT_COST = 1e7  # rows² × entries of a least-squares fit of multipliers, which then takes about 10 ms
REFIT_RANK = 1e-3  # weaker directions are left out of it: between nearly parallel rows, noise would decide
SOFT_ROW = 1e-5  # where an atom is finite everywhere a miss breaks no constraint, and the slack judges it
VANISHING_ROW = 1e-3  # of a typical row: the size of one whose terms all vanish
VANISHING_X = 1e-4  # of the objective's squared pull: the squared size of an x that vanishes
UNUSED_ENTRY = 1e-10  # of the largest curvature, for an entry that has none

# Certificates

SIGNIFICANT = 100  # a distance to the sets must be this many times what rounding could make of it
ROUNDED_NORMALS = 10  # times the backward error: the normals are rounded too
# A step along a ray also moves the other entries a little. What is below these shares of it is dropped in
# turn, which only proposes rays: each is then checked to rounding.
CLEANINGS = (1e-14, 1e-11, 1e-8, 1e-4)
STEEP = 1e-6  # the least slope of a ray. One that leaves a curved set by DUST can gain about its root
BLURRED = 1e-6  # what a ray may miss by, if it only has to explain an unfinished solve

# An infimum that is not attained. These withhold `optimal`, and choose the warning

MAIN_PART = 1e-2  # of the longest entry of a move
LONG_MOVE = 0.1  # of x, or of a stiff term's argument: under a logarithm each step multiplies it
LONG_MARGIN = 0.3  # on separable classes each Newton step adds about 1 to the margins
FUTILE_GAIN, FUTILE_ROUNDS = 1e-13, 4  # of all that was gained, in each of so many rounds of long moves
TRAIL, EARLIER_ERROR = 6, 30  # a move is measured over so many rounds, or from an error so much larger
RUN_OFF = 1e100  # squares of a larger x are near overflow

# A kink so far away that a step towards it may be rounded to nothing

FAR_KINK = 1e3  # h over the work of its subgradient on x. For a norm without a shift that is 1
FAR_STEP = 1e18  # times the usual step: it shows a pull that is 1e-30 of the distance
