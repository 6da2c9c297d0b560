"""Integrate a scalar random effect out of a log-likelihood, in log space and differentiably.

>>> import jaxlik as jl
>>> def loglik(p, data):
...     def given(u):
...         return jl.logprob.binomial_logit(data["s"], 20, p["intercept"] + u)
...     return jl.quadrature.normal(given, p["sd"])
>>> model = jl.Model(loglik, {"intercept": jl.Real(0.0), "sd": jl.Real(1.0, lower=0)})
>>> jl.quadrature.check_nodes(jl.fit(model, {"s": [2, 9, 15, 6, 12]})).ok
True
"""

from jaxlik._engine.compiler.integration.quadrature import interval, normal
from jaxlik._inference.nodes import check_nodes

__all__ = ["check_nodes", "interval", "normal"]
