"""Haplotype fractions: one genotype for all samples, and a Dirichlet over its slots in each."""
