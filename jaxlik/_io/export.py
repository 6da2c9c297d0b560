"""Text that stays text in a spreadsheet, and results as strict JSON."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def inert(text: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    risky = isinstance(text, str) and text.lstrip()[:1] in tuple("=+-@")
    return f"'{text}" if risky else text


def _jsonable(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, Mapping):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    missing = value is pd.NA or (
        isinstance(value, float | np.floating) and not math.isfinite(value)
    )
    return None if missing else value


def json_text(value: Any) -> str:
    """JSON with null for NaN and infinity, and a list of rows for a data frame."""
    return json.dumps(_jsonable(value), indent=2, allow_nan=False)
