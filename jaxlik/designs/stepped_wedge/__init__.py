"""Stepped wedge trials with a binary outcome: power by exact information, and the fit.

>>> from jaxlik.designs import stepped_wedge
>>> sizes = {"clusters": 12, "periods": 7, "per_period": 10}
>>> rows = stepped_wedge.plan(**sizes, baseline=0.2, effect=0.05, icc=0.01)
>>> round(float(rows["power"][0]), 3)
0.385
"""

from jaxlik.designs.stepped_wedge._model import model, standard_layout
from jaxlik.designs.stepped_wedge._planning import plan
from jaxlik.designs.stepped_wedge._reading import read, read_layout
from jaxlik.designs.stepped_wedge._trial import Trial

__all__ = ["Trial", "model", "plan", "read", "read_layout", "standard_layout"]
