"""The CVXPY door: options, the solve method, write-back and the other entry points."""
