"""Time to first success when subjects differ in their per-cycle probability.

>>> import jaxlik as jl
>>> from jaxlik.models import fecundability
>>> data = fecundability.read("insemination", control="fresh")
>>> round(jl.fit(fecundability.beta_geometric(), data).estimate["theta"], 4)
0.4123
"""

from jaxlik.models.fecundability._beta_geometric import beta_geometric
from jaxlik.models.fecundability._comparators import mantel_haenszel, pooled
from jaxlik.models.fecundability._counts import CycleCounts
from jaxlik.models.fecundability._hazard import fitted_rates, goodness_of_fit, homogeneous
from jaxlik.models.fecundability._moments import moments, valid_moments
from jaxlik.models.fecundability._reading import read, read_subjects
from jaxlik.models.fecundability._scenarios import Population, Trial
from jaxlik.models.fecundability._subject_models import beta_ratio, logit_normal, mixture
from jaxlik.models.fecundability._subjects import Subjects

__all__ = [
    "CycleCounts",
    "Population",
    "Subjects",
    "Trial",
    "beta_geometric",
    "beta_ratio",
    "fitted_rates",
    "goodness_of_fit",
    "homogeneous",
    "logit_normal",
    "mantel_haenszel",
    "mixture",
    "moments",
    "pooled",
    "read",
    "read_subjects",
    "valid_moments",
]
