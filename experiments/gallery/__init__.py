"""Likelihoods as a statistician would write them, each beside an independent version."""

from experiments.gallery import counts, distributions, latent, series, survival
from experiments.gallery.example import EXAMPLES

__all__ = ["EXAMPLES", "counts", "distributions", "latent", "series", "survival"]
