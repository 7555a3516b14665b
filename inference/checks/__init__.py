"""The cross-check of a closed form against Pyro."""
