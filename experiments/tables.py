"""What the experiments share: the papers' tables, and one way to print."""

from pathlib import Path

import pandas as pd


def published(name: str) -> pd.DataFrame:
    """A table from `published/`, whose README credits each."""
    return pd.read_csv(Path(__file__).with_name("published") / f"{name}.csv")


def show(title: str, rows, columns=None) -> None:
    table = pd.DataFrame(rows, columns=columns)
    print(
        f"\n{title}\n{table.to_string(index=False, float_format='{:.5g}'.format, na_rep='')}",
        flush=True,
    )
