"""Compiling, and keeping the code."""
