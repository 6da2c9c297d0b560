"""The tables of the papers whose methods jaxlik implements.

Their names serve as a FILE on the command line and as the source of any `read` function.
"""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["credit", "load", "names", "path"]

_STROKE = (
    "a trial of eliprodil in stroke, from Whitehead, Sooriyarachchi, Whitehead and Bolland (2008)"
)
_CREDITS = {
    "crt_devices": "Deaths in eight studies of cardiac resynchronisation, from Kunz (2015).",
    "dysmenorrhoea": "A three-period cross-over trial, from Balagtas, Becker and Lang (1995).",
    "insemination": "Fresh against frozen semen, from Brown, Boone and Shapiro (1988).",
    "stroke": f"Cumulative counts at four looks in {_STROKE}.",
    "stroke_overrun": f"Completed counts after a stop at look 3 or 4 in {_STROKE}.",
}


def names() -> list[str]:
    return list(_CREDITS)


def credit(name: str) -> str:
    """What a table holds and whose it is."""
    if name not in _CREDITS:
        raise ValueError(f"{name!r} is not a bundled data set: choose from {', '.join(_CREDITS)}")
    return _CREDITS[name]


def path(name: str) -> Path:
    """The table's CSV file."""
    credit(name)
    return Path(__file__).with_name(f"{name}.csv")


def load(name: str) -> "pd.DataFrame":
    """The table as it stands in its file."""
    import pandas as pd

    return pd.read_csv(path(name))
