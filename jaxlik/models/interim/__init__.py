"""Interim analyses of a binary endpoint that also use an earlier binary reading.

>>> from jaxlik.models import interim
>>> looks = interim.read("stroke", control="placebo")
>>> interim.statistics(looks).v.round(3).tolist()
[7.91, 17.071, 25.86, 35.474]
"""

from jaxlik.models.interim._likelihood import model
from jaxlik.models.interim._readings import Readings, read
from jaxlik.models.interim._simulation import Trial
from jaxlik.models.interim._statistics import effect, patients, statistics

__all__ = ["Readings", "Trial", "effect", "model", "patients", "read", "statistics"]
