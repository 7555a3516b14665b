"""Solving the genotype model."""
