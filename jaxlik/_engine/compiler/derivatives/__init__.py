"""Modes of differentiation, and the derivatives that JAX lacks or gets wrong."""
