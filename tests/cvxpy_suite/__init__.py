"""The problems that CVXPY's own tests solve, given to us beside Clarabel."""
