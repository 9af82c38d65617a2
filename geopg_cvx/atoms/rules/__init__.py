"""Rules that build new atoms from old ones. They know nothing of CVXPY."""
