"""From a CVXPY Problem to a Composite. What is not positively recognised is refused."""
