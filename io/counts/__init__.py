"""Base counts per site, from tables, pileups and alignments."""
