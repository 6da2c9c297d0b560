"""Intervals, tests, the bootstrap, multi-start and the derivative check."""
