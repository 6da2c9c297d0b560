"""Pack a plan for a worker, with the functions that it cannot import."""

import functools
import io
import sys
from collections.abc import Callable
from typing import Any

import cloudpickle


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**options)(function)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """cloudpickle sends a `functools.cache` only by name, which a local one does not have."""
        if isinstance(value, functools._lru_cache_wrapper):
            home = sys.modules.get(value.__module__) if value.__module__ != "__main__" else None
            if getattr(home, getattr(value, "__qualname__", ""), None) is not value:
                return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def packed(value: Any) -> bytes:
    file = io.BytesIO()
    try:
        _Pickler(file).dump(value)
    except Exception as error:
        raise ValueError(
            f"the scenario or a model holds something that cannot be sent to a worker: {error}"
        ) from error
    return file.getvalue()
