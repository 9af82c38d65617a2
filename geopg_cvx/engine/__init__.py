"""The paper: Chen, Ma and Liu, "Geometric Descent Method for Convex Composite Minimization" (NIPS 2017)."""
