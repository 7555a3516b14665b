"""Solvers and case/control tests of the rare-variant model."""
