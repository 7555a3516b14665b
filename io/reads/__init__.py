"""From alignments to loci: candidate variants, haplotypes, and the likelihood of each fragment under each."""
