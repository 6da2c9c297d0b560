"""Trial designs: boundaries, power and sample size."""
