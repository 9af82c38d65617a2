"""Random models against Clarabel. For a long run: `python -m tests.differential --models 5000`."""
