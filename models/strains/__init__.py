"""Strains as paths through assembly graphs, whose depths add up to each unitig's read count."""
