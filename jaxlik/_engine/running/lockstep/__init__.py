"""Code written for one replicate, run in NumPy for many at once: what `vmap` is to JAX.

An array hides a last axis of lanes. Unlike `vmap`, a loop or a branch works only on the lanes that
take it. No lane's result depends on the others, or on how many they are, even by rounding.
"""
