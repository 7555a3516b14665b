"""Solving the population model, and calling variants from it."""
