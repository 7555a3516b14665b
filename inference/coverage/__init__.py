"""Solvers and results of the coverage model."""
