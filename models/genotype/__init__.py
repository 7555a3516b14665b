"""The individual model: each read comes from one of its sample's haplotypes, all equally likely."""
