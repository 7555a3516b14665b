"""What the read-based models share between loci and VCF records."""
