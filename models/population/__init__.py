"""A cohort: Dirichlet haplotype frequencies, and genotypes in Hardy-Weinberg proportions."""
