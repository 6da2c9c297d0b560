"""Fits against plain JAX: a sweep over its functions, and likelihoods made at random."""
