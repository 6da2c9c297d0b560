"""Findings about a program. Nothing here changes what a fit computes."""
