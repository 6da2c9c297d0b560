"""Switches JAX to float64 without importing it, so that `jaxlik --help` stays quick."""

import os
import sys

_VARIABLE = "JAX_ENABLE_X64"


def enable() -> None:
    """Turn x64 mode on, unless the environment explicitly turns it off."""
    if os.environ.get(_VARIABLE, "1").strip().lower() in {"0", "false", "f", "no", "n", "off"}:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ[_VARIABLE] = "1"


def require() -> None:
    """Refuse to compute in float32."""
    import jax

    if jax.dtypes.canonicalize_dtype(float) != "float64":
        raise RuntimeError(
            "jaxlik needs float64, but JAX's x64 mode has been turned off (by JAX_ENABLE_X64 or "
            "jax.config). Standard errors in float32 cannot be trusted. Unset the variable, or "
            "call jax.config.update('jax_enable_x64', True)."
        )
