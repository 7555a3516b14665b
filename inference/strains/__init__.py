"""Solving the strain model: updates, the search over optima and strain counts, and the results."""
