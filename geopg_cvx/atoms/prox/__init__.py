"""Atoms and sets with a prox."""

from . import ordered

__all__ = ["ordered"]
