"""How Hessians are stored and Newton systems solved. Costs are in the operations of `machine.py`."""

# Assembling the reduced Hessian

ALWAYS_DENSE = 300  # columns; below this, sparse algebra only adds overhead
SPARSE_FILL = 1 / 8  # a fuller matrix is faster when dense
SPARSE_ASSEMBLY = 100  # for each entry: sorting triplets
DENSE_ASSEMBLY = 15  # for each entry: placing and adding blocks
THIN_BLOCK = 10  # a block so many times smaller than the whole, as an intercept's is, is added entry by entry
SPARSE_CALLS = 400  # NumPy calls that SciPy's checks and conversions are worth, to assemble or to factorise
MAX_ENTRIES = 5e7  # 400 MB, and a Newton step holds three copies
FREE_ENTRIES = 1e6  # a dense Hessian is of no concern for memory with this many entries,
SHARE_OF_DATA = 1 / 5  # and this share of the data's
MARK_UP = 20  # on the cost of a larger one, so that only a large saving of time spends the memory

# Rows of the Hessian along a path

SPARE_ROW_ENTRIES = 4e6  # that the rows may hold beyond the size of the data
ROW_ENTRY = 20  # the cost of gathering and placing one entry of a new row
ROW_CHUNK = 1_000_000  # entries; enough for matrix products at full speed
SMALL_PATH = 200  # entries of x; up to here calls cost most, so the terms' Hessians are added up once

# The active manifold

ACTIVE = 1e-14  # an entry whose Jacobian is smaller is held by a kink or a bound
STIFF = 1e-9  # the Jacobian's eigenvalue off the manifold, in place of zero; its inverse costs nine digits
MAX_IMPLICIT = 600  # entries; a Jacobian known only by its products is made dense, and diagonalised,
EIGENBASIS = 30  # which costs this many Cholesky factorisations

LEAST_SECANT_BEND = 1e-3  # of its curvature: a step that shows less on the free entries says little of them

# Factorisations

EIGENPROBLEM = 8  # Cholesky factorisations; a symmetric one took 7 at order 200, and 10 at order 800
SHIFTS = (0.0, 1e-10, 1e-7, 1e-4)  # of a unit diagonal, tried in turn when rounding has lost definiteness
CHOLESKY_ENTRY = 25  # for each entry: copies in and out of LAPACK
CHOLESKY_CALLS = 100  # NumPy calls around a dense Newton step
INVERSE = 4  # Cholesky factorisations that an explicit inverse is worth
BATCH_ENTRY, BATCH_CALLS = 60, 12  # in a batch of small factors: for each entry, and calls for each row
SPARSE_ENTRY = 200  # for each entry: SuperLU orders the matrix anew at every call
PLANAR_FILL = 20  # times order^1.5, as nested dissection gives on a grid
HUB_DEGREE = 10  # times the median; an ordering leaves such rows to the end
CYCLES_PER_CORE_ROW = 3  # edges beyond those of a tree, for each row of a factor's dense core
WOODBURY_FLOOR = 1e-10  # on the diagonal: the identity needs the sparse part to be invertible by itself
DEPENDENT_NORMAL = 1e-14  # a normal with less of its length left repeats the earlier ones
FIRST_NORMALS = 8  # room for these is made at once, and then doubled

# Keeping a Newton step inside its limits. Without the ratio test some solves take 9 times as long, and
# without the primal-dual active set method 1.3 times.

MAX_BLOCKED = 300  # entries fixed one by one in a step; each costs a solve, and makes later ones dearer
FIRST_JUMP = 4  # the primal-dual active set method is tried after this many, and after each power of it,
JUMP_SOLVES = 16  # if more entries are in the way than its factorisations cost in solves: this many,
JUMP_SOLVES_PER_ROW = 0.1  # and these for each row of a dense system
JUMP_ROUNDS = 6  # it converges in a few rounds or not at all
HOPELESS = 0.35  # the share of entries outside their limits at which the system is too singular to guide it

# Quasi-definite systems

LDL_ENTRY, LDL_PAIR = 100, 3  # QDLDL's cost for each entry of the matrix, and for each multiply-add
STORED_PAIR, TABLE_CALLS = 4, 20  # a stored product of two entries of a row, and each length of row
LEAST_BORDER = 20_000  # entries in long rows; fewer do not repay the calls around a dense border,
BORDER_RATIO, LARGEST_BLOCK = 6, 8  # nor does one with more places for each, or larger blocks beside it
MAX_PAIRS = 8e6  # 100 MB
WORTH_ESTIMATING, ESTIMATING_COST = 100, 5e6  # estimating the fill costs so much for each entry, and once
ROUGH_ENOUGH = 5e7  # multiply-adds; a lower estimate delays nothing, and is not sharpened
ELIMINATION_ROUNDS, ELIMINATION_WORK = 6, 50  # to sharpen it, while a round takes so many for each entry
FILL_DOUBT = 30  # the estimate may be so many times off. One try then costs about as much as all dense steps
