"""When raw data gets another basis or origin.

Columns are compared at length one. A column is *collinear* if little of it lies outside the span of the
anchors, the columns whose entries may change their meaning. Any basis is an exact change of variables.
"""

from ..engine.protocols import EPS

# How little of a column must be left for it to be replaced

COLLINEAR = 1e-3  # the Hessian squares this, so it costs a Newton step six digits
COLLINEAR_ON_SET = 1e-4  # for anchors that h holds; on a curved set, a Newton step is blind from here on
COLLINEAR_AFTER_SUCCESS = 1e-6  # after a solve that passed its test: below this any Newton step is blind
DEPENDENT = 32 * EPS  # a column this near to the anchors' span is left alone: the rest is its own rounding

# The effort, in operations

QUICK_EFFORT = 4e6  # before a solve, where well-scaled data should pay next to nothing
THOROUGH_EFFORT = 1e10  # after a solve that failed, where the answer is at stake
EFFORT_PRODUCTS = 10  # products with the data that a search may add: a solve takes many more
# After so many iterations we look again. A set under a regression takes 10 to 50, and over 3000 on a level.
LONG_DESCENT = (100, 400, 1600)
MAX_BASES = 3  # each means solving again

# Anchors

FAR_BOUND = 1e6  # a bound this far away is taken for a formality, until a solve shows otherwise
SLACK_ENTRIES = 4  # a column with no more belongs to a row or two, and is the last choice for an anchor
NEARBY_CONSTRAINT = 1e3  # a constraint counts if it lies within this many natural distances of the point

# The random sketch

SKETCH_ROWS_PER_ANCHOR = 4  # keeps the lengths in the anchors' span to within a factor of about two
SKETCH_EXTRA_ROWS = 32  # so that this holds for a few anchors too, where chance counts for more
SKETCH_SAVING = 2  # a sketch must be so many times shorter than the data, or the rows themselves are used
SKETCH_FULL_COLUMN = 16  # if each column has so many entries, a row enters one sum,
SKETCH_COPIES = 4  # and else so many, or two columns whose only rows met would look parallel
SKETCH_WEIGHTS = (0.5, 1.5)  # the range of the rows' random factors: with signs alone, equal rows cancel
SKETCH_NOISE = 0.3  # of what is left of a column; a smaller part along an anchor would only fill sparse data

# Units

UNLIKE_CURVATURES = 1e4  # beyond this ratio, one step for all entries of an atom leaves the flat ones behind

# A start at the data's level

SATURATED = 30.0  # beyond this a logistic loss is linear to rounding; no smaller distance counts as a level
OVERFLOWING = 700.0  # under exp, whatever the spread
LEVEL_OVER_SPREAD = 10.0  # distances whose mean is so many times their spread have a level in common
# Of the origin. Steps tied to a smaller remainder are so short that a Newton step's damping hides any valley.
LEAST_REACH = 1e-6
ENDLESS_STEP = 1e30  # with which a prox reaches its function's minimum
