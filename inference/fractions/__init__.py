"""Solving the fractions and somatic models."""
