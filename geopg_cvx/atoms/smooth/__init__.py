"""Atoms with a gradient."""
