"""What an operation costs, and how data is stored.

One operation is the time of one multiply-add in a dense matrix-vector product. Costs only rank the ways to do
one thing, so they are rough. `model/costs.py` holds the formulas that they enter.
"""

# Products

CALL_COST = 4000.0  # of one NumPy call on a small array
BLAS3_COST = 0.1  # of one multiply-add in a matrix-matrix product, which works in the cache
SPARSE_COST = 4.0  # of one stored entry of a sparse matrix, which is reached through an index
SPARSE_PRODUCT_CALLS = 5  # SciPy's checks around a product
SINGLE_PRODUCT = 0.4  # of a float64 product's time in float32: half the bytes, and more of them in the cache
FURTHER_COLUMN = 0.3  # of a dense product's time for each vector after the first: the matrix is read once
PIECE_ROW_COST = 3  # for each row of a piece: gathering, scaling and adding
RESTRICTED_ROW_COST = 5  # the same on a working set, whose vectors are padded too,
RESTRICTED_CALLS = 5  # and the calls that do it
RANK_ONE_COST = 20  # for each entry of a layer of rank-one terms: a scatter, a gather and their temporaries
REPEATED_ENTRY_COST = 20  # for each entry under I ⊗ G: scaling, gathering and scattering
RUNNING_SUM_COST = 8.0  # for each entry: one addition has to wait for the last
USER_ENTRY_COST = 50.0  # for each row and column of a user's operator. A guess: that of a fast transform,
USER_CALL_COST = 4e4  # behind a few layers of Python
BLOCK_ENTRY_COST = 4.0  # for each entry of a row block, which is read, converted and checked before use
SEARCH_ENTRY_COST, SEARCH_CALLS = 1000.0, 500  # of a projection that searches for a root in each cone
PASS_COST = 1e7  # of scheduling a pass over row blocks

# Gram matrices

GRAM_ENTRY_COST = 10  # for each entry of the data: its weighted copy
SINGLE_GRAM = 0.5  # of the time in float32: an instruction takes twice as many numbers
SPARSE_PAIR_COST = 20.0  # of one multiply-add in a product of two sparse matrices
MIXED_PAIR_COST = 1.0  # and in a product of a sparse matrix with a dense one
SPARSE_COPY_PAIRS = 5  # such sparse pairs for each entry: transposing and weighting it
SPARSE_GRAM_CALLS = 100  # SciPy's checks and conversions
SPLIT_CALLS = 200  # more of them, to part the full columns from the rest,
SPLIT_ENTRY_COST = 30  # the cost of moving each entry of those into a dense array,
PLACING_COST = 15.0  # and of placing each entry of the result
TERM_CALLS = 20  # around the blocks of one term's Hessian
LAYER_CALLS = 40  # to pull a layer of rank-one terms back through a map,
LAYER_PRODUCTS = 30  # which is a sparse matrix product worth so many products with the map
WEIGHTED_ROWS = 0.5  # if a smaller share of the rows has a weight, copying them out pays

# Dense or sparse, formed or left as factors

SMALL = 20_000  # entries; a smaller matrix is cheaper to copy, and to store densely, than to treat with care
DENSE_RATIO = 3  # places for each entry; in a fuller matrix the indices cost more than the zeros would
MAX_PIECES = 8  # each costs calls in every product, so the small ones of a longer sum are added up
MAX_FORMED = 4e6  # entries (32 MB); a larger product of two matrices is left as its factors,
MAX_GROWTH = 2  # unless it is at most so many times their size. Picking rows obeys the same limit
MAX_KRONECKER = 2e5  # entries; forming I ⊗ A repeats A, but lets Hessians and working sets see the entries
MAX_PROBED = 5000  # entries of an affine atom that has no rule: its matrix takes one evaluation for each
MAX_FORMED_CUMSUM = 2000  # entries; the triangle of ones grows with the square, so more take an operator
MAX_DENSE_SPECTRUM = 3000  # the order up to which a Hessian's eigenvalues are computed, in cubic time
MAX_SPECTRUM_ASSEMBLY = 1e12  # operations, or some minutes: the most that assembling it for that may cost
MAX_DENSE_REPAIR = 1000  # a sparse matrix of higher order costs too much to decompose, and to use filled in
MAX_TALL_COLUMNS = 3000  # beyond this, shipping a Hessian costs more than the passes it saves

# Dense rows in a sparse Hessian. A row with k entries would add k² to it, so it is kept as a rank-one term.

DENSE_ROW_ENTRIES = 50  # a row of the data is dense with more entries than this,
DENSE_ROW_RATIO = 10  # and more than one for so many columns
LOW_RANK_RATIO = 4  # columns for each dense row; with fewer, their rank is not low
LOW_RANK_DISCOUNT = 5  # so many of their entries, which BLAS handles, count as one sparse entry
DENSE_RANK_ONE = 100  # entries from which a curvature's own rank-one term is dense

# Chunks

CHUNK = 100_000  # entries; temporaries of this size stay in the cache
GRAM_CHUNK = 500_000  # entries; large enough for BLAS to run at full speed,
GRAM_CHUNK_HEIGHT = 2  # and so many rows for each column, or adding up the results would cost most
ROW_BLOCK = 2_000_000  # entries (16 MB) of a memory map that are converted at once
LONG_COLUMN = 2000  # entries of a sparse column from which a call for each costs less than a copy of all
FAN_IN = 8  # results that one Dask task adds up: few tasks, yet no worker holds every block's Hessian
COMPRESSION = 1  # zlib's fastest level, which is enough for the repeats in a task
UNLIMITED_GRAPH = "1 TB"  # a size that turns Dask's warning about large graphs off

# What is kept between products and solves

KEPT_PRODUCT = 1e6  # operations; a cheaper product is not worth copying and comparing its argument
WHOLE_SHARE = 0.8  # of the columns; when more are wanted, leaving out the rest does not repay a copy
WHOLE_SHARE_IN_PLACE = 0.55  # the same for dense float64 data, all of which can be used with no copy at all
VERY_TALL = 20  # rows for each column; Gram matrices serve such data, so a float32 copy only costs memory
STALE_RATIO = 2  # a store drops its unused columns when it holds so many times the working set,
STALE_COLUMNS = 500  # and more than these
GRAM_SURPLUS = 1.3  # times the working set: the most columns that a kept Gram matrix gains at once
STORE_GROWTH = 4  # room is made for so many times the columns, since working sets grow and each move copies,
STORE_COLUMNS = 256  # for at least these,
STORE_SHARE = 5 / 8  # and for no more than this share of all, which is near where the whole matrix takes over
TEMPORARY_VECTORS = 40  # half of what a solve holds at its peak; the allocator then keeps twice as much,
LARGEST_HEAP_HINT = 4_000_000  # up to its own limit, which is just above so many entries
KEPT_SHAPES = 16  # arrays of entry numbers for indexing; a model indexes into few shapes

# Single precision

SINGLE_ENTRIES = 2e5  # smaller data does not repay its conversion
SINGLE_SQUARES = (1e-15, 1e15)  # mean squares of columns whose sums stay well inside the range of float32
SINGLE_FLOOR = 1e-20  # of the largest entry; smaller ones would give denormal numbers, which are slow
SINGLE_ROOT_FLOOR = 1e-8  # the same for the roots of weights, which a Gram matrix squares with the data

# Estimates

PROBES = 8  # products with random signs for an operator's column norms, which only set a scaling
PROBE_SCATTER = (30, 8)  # so many times below and above the median, equal norms may land by chance
NEAR_CURVATURE = 0.1  # the relative change up to which an old Hessian still gives a useful Newton step
EIGENVALUE_ACCURACY = 0.01  # for a large sparse matrix: each further digit costs three factorisations

# What float64 leaves on data

CANCELLED = 1e-14  # a sum this far below its terms is rounding, which scaling would blow up into data
OFFSET_MARGIN = 10  # offsets must cancel so many times further: a large one may hide a real difference
SAME_WEIGHTS = 1e-13  # the relative difference that rescaling a vector of weights a few times may leave
MATRIX_NOISE = 1e-14  # of the largest diagonal entry: what arithmetic may leave on any other
CHOLESKY_ROUNDING = 10  # times eps and the order: covers forming and factorising a matrix with unit diagonal,
CHOLESKY_MIN_ORDER = 10  # whose order counts as at least this, since forming it rounds however small it is
EIGENVALUE_MARGIN = 1e-9  # taken off a computed eigenvalue, so that its rounding leaves a lower bound
IMAGINARY_NOISE = 1e-10  # of the real part: generous for what an FFT leaves on a real result
ADJOINT_MISMATCH = 1e-6  # far above the rounding of ⟨Ax, y⟩ − ⟨x, Aᵀy⟩, and far below a mistake in Aᵀ

# Threads

THREADED_ENTRIES = 1e6  # of a dense matrix whose products gain from threads
HALVED_SPARSE = 1e6  # entries from which a second core repays waking it: 1.5e6 gain a quarter, 5e5 nothing
THREADED_PROX = 2000  # operations for each entry of a prox; only a large decomposition takes more
