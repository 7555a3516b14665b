"""Coverage bins and their segments, from tables, copy-number files and alignments."""
