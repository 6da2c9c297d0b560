"""One algorithm per file. Each is written once, and runs in NumPy or is traced by JAX."""
