"""Maximum likelihood in JAX, for one data set or a million.

Importing jaxlik switches on JAX's float64 mode. Names load on first use, so that the command
line can start without JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxlik import _x64

_x64.enable()

if TYPE_CHECKING:
    from jaxlik import logprob
    from jaxlik._engine.data import Shared
    from jaxlik._engine.fitting import fit, fit_many, solve
    from jaxlik._engine.model import Model
    from jaxlik._engine.parameters import Positive, Probability, Real, Simplex
    from jaxlik._engine.result import Fit
    from jaxlik._engine.status import FitWarning, Status

__version__ = "0.1.0"

_HOMES = {
    "_engine.data": ["Shared"],
    "_engine.fitting": ["fit", "fit_many", "solve"],
    "_engine.model": ["Model"],
    "_engine.parameters": ["Positive", "Probability", "Real", "Simplex"],
    "_engine.result": ["Fit"],
    "_engine.status": ["FitWarning", "Status"],
}
_MODULES = ("datasets", "designs", "logprob", "models", "plots")

__all__ = [
    "Fit",
    "FitWarning",
    "Model",
    "Positive",
    "Probability",
    "Real",
    "Shared",
    "Simplex",
    "Status",
    "fit",
    "fit_many",
    "logprob",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jaxlik.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"jaxlik.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'jaxlik' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
