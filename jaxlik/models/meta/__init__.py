"""Meta-analysis of rate ratios when follow-up differs between arms.

>>> import jaxlik as jl
>>> from jaxlik.models import meta
>>> studies = meta.read("crt_devices", control="CRT")
>>> round(jl.fit(meta.poisson_gamma(), studies).estimate["log_rate_ratio"], 4)
-0.3506
"""

from jaxlik.models.meta._heterogeneity import heterogeneity
from jaxlik.models.meta._models import binomial_normal, poisson_gamma, sensitivity
from jaxlik.models.meta._posterior import posterior
from jaxlik.models.meta._reading import read
from jaxlik.models.meta._studies import Studies, ratio_bias, scenario, study_ratios

__all__ = [
    "Studies",
    "binomial_normal",
    "heterogeneity",
    "poisson_gamma",
    "posterior",
    "ratio_bias",
    "read",
    "scenario",
    "sensitivity",
    "study_ratios",
]
