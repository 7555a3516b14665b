"""Data simulated from each model's prior, for `experiments.methods`.

Each module has `PRIORS`, the priors by site that it simulates from and that the fits are given, and ``draw(seed)``,
which returns the data and the true value of each site to be scored (for a discrete site, an index). Where labels are
exchangeable, ``match(posterior, truth)`` returns the truth in the fit's order. `METHODS` lists the methods to run.
"""
