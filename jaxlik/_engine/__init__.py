"""The maximum-likelihood engine: pure JAX and NumPy, with no knowledge of any method."""
