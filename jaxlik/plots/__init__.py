"""Figures of results. Each function returns a matplotlib `Figure`, to show or `savefig`."""

from jaxlik.plots._designs import power, sequential
from jaxlik.plots._fits import balance, fecundability, profile
from jaxlik.plots._forest import forest, meta
from jaxlik.plots._studies import study

__all__ = ["balance", "fecundability", "forest", "meta", "power", "profile", "sequential", "study"]
