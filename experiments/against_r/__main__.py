"""Compare tables with haven's and readxl's, and design matrices with `model.matrix`.

It needs R with haven, readxl, openxlsx and jsonlite, and exits 1 if any table or model differs.
"""

import collections
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxlik as jl
from experiments.against_r.formulas import formulas
from experiments.tables import show
from jaxlik._io.covariates import covariates
from jaxlik._io.formulas import design_matrix, variables
from jaxlik._io.reader import open_table

AS_NUMBERS = {"yes": 1, "Yes": 1, "TRUE": 1, "no": 0, "No": 0, "FALSE": 0}


def differing_columns(path):
    ours, theirs = jl.read_table(path), json.loads(Path(f"{path}.json").read_text())
    assert list(ours) == list(theirs)
    return [
        name
        for name, cells in theirs.items()
        if [None if pd.isna(x) else x for x in ours[name]] != [AS_NUMBERS.get(x, x) for x in cells]
    ]


def within(a, b):
    """Whether the columns of `a` lie in the span of those of `b`."""
    a, b = (x / np.maximum(np.linalg.norm(x, axis=0), 1e-300) for x in (a, b))
    return np.abs(b @ np.linalg.lstsq(b, a, rcond=1e-10)[0] - a).max() < 1e-7


def agreement(table, formula, theirs):
    formula = formula.replace("_codes", "")
    frame, codings = covariates(table, variables(formula, "given", table.__contains__))
    try:
        ours = design_matrix(formula, frame, "given", codings=codings)[0]
    except ValueError as error:
        return f"refused: {error}"
    equal = np.isclose(ours[:, :, None], theirs[:, None], 1e-9, 1e-9).all(axis=0)
    if ours.shape == theirs.shape and equal.any(axis=0).all() and equal.any(axis=1).all():
        return "the same columns"
    if within(theirs, ours):
        return "the same model" if within(ours, theirs) else "R's model lacks part of a term"
    return "another model"


def main():
    warnings.filterwarnings(
        "ignore", "region has the label|pain is read as|(icd|refs) is stored as"
    )
    with tempfile.TemporaryDirectory() as name:
        folder, texts = Path(name), formulas()
        (folder / "formulas.txt").write_text("\n".join(texts) + "\n")
        subprocess.run(["Rscript", Path(__file__).with_name("write.R"), folder], check=True)
        paths = [x.with_suffix("") for x in sorted(folder.glob("table.*.json"))]
        tables = [(path.name, ", ".join(differing_columns(path))) for path in paths]
        table = open_table(folder / "cohort.dta")
        matrices = map(np.array, json.loads((folder / "matrices.json").read_text()))
        found = {x: agreement(table, x, m) for x, m in zip(texts, matrices, strict=True)}
    show("Tables against haven and readxl", tables, ["file", "columns that differ"])
    tally = collections.Counter(verdict.split(":")[0] for verdict in found.values())
    show("Design matrices against model.matrix", list(tally.items()), ["result", "formulas"])
    for formula, verdict in found.items():
        if not verdict.startswith("the same"):
            print(f"{formula}: {verdict}")
    return any(columns for _, columns in tables) or tally["another model"] + tally["refused"] > 0


if __name__ == "__main__":
    sys.exit(main())
