"""When presolve leaves a variable or a row as it was written."""

# Digits

MAX_GAIN = (
    1e6  # of a row's largest entry over its pivot, which magnifies the rounding in what the row defines
)
MAX_SHIFT = 1e4  # a constant that moves into other terms rounds them at 1e-12; a larger one may be a level
DRIFT = 10  # times tol: what the way back may change of the objective, or else the model is solved as written

# Work

MAX_READ = 1_000_000  # entries; a larger sparse matrix is not copied, and keeps the variables that it reads
MAX_REDUCTIONS = 10  # each is a pass over the rows; a trading model with three sets of weights takes three
LEAST_SHARE = 0.01  # of the rows behind maps; taking fewer buys no time, and spoils the pattern of the rest
MAX_PEAKS = 4  # bounds on many rows that become maxima at once; each has a prox of its own, and its calls
