"""Rare variants: a beta-binomial hierarchy of non-reference rates over sites and replicates."""
