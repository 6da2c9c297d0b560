"""Marginal models for repeated categorical responses, C log(Aπ) = Xβ.

>>> import jaxlik as jl
>>> from jaxlik.models import marginal
>>> table = marginal.read("dysmenorrhoea", responses=["y1", "y2", "y3"], sequence="sequence")
>>> model = marginal.model(table, logits="treatment + period", association="0", higher="0")
>>> round(marginal.goodness_of_fit(jl.fit(model, table)).deviance, 4)
46.3315
"""

from jaxlik.models.marginal._build import from_matrices, model
from jaxlik.models.marginal._profiles import Profiles
from jaxlik.models.marginal._reading import read
from jaxlik.models.marginal._results import (
    contrast,
    fitted_margins,
    fitted_table,
    goodness_of_fit,
    scenario,
)

__all__ = [
    "Profiles",
    "contrast",
    "fitted_margins",
    "fitted_table",
    "from_matrices",
    "goodness_of_fit",
    "model",
    "read",
    "scenario",
]
