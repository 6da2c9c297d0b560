"""Average treatment effects from an observational cohort."""

from jaxlik.models.causal._cohort import read
from jaxlik.models.causal._effects import estimate

__all__ = ["estimate", "read"]
