"""Rewrites for speed. They may change rounding, but never a comparison on the data."""
