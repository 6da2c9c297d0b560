"""One model per set of options, so that it is built and traced once."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


def once(build: Callable[P, T]) -> Callable[P, T]:
    """Like `functools.cache`, but a default that is spelled out equals one that is not."""
    signature, cached = inspect.signature(build), functools.cache(build)

    @functools.wraps(build)
    def get(*args: P.args, **options: P.kwargs) -> T:
        bound = signature.bind(*args, **options)
        bound.apply_defaults()
        return cached(**bound.arguments)

    return get
