"""Atoms and sets with a prox."""
