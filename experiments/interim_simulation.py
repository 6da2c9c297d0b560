"""The simulation tables of Whitehead and others (2008), listing any cell out of tolerance."""

import time

import numpy as np
import pandas as pd

from experiments.tables import published, show
from jaxlik.designs import sequential
from jaxlik.models import interim
from jaxlik.models.interim._statistics import compute

REPLICATES = 10_000
SCALES = {"log_odds_ratio": "log-odds", "probability_difference": "difference"}
SETTING = ["design", "n_per_arm", "fraction_complete", "p_control", "p_experimental"]
SETTING += ["agreement_control", "agreement_experimental", "data", "test", "parameter"]


def measures(cell: pd.Series) -> dict[str, float]:
    """Every quantity that the tables give for one setting."""
    agreement = np.nan_to_num([cell.agreement_control, cell.agreement_experimental], nan=0.8)
    trial = interim.Trial(cell.p_control, cell.p_experimental, agreement=agreement)
    scale, intermediate = SCALES.get(cell.parameter, "log-odds"), cell.data == "with_intermediate"
    if cell.design == "fixed":
        done = round(cell.n_per_arm * cell.fraction_complete)
        readings = trial.draw(REPLICATES, seed=1, completers=done, pending=cell.n_per_arm - done)
        found = compute(readings, cell.test, scale, intermediate, "explicit")
        reject, computable = np.mean(found.z / np.sqrt(found.v) >= 1.96), found.computable.mean()
        return {
            "reject": reject,
            "reject_given_computable": reject / computable,
            "not_computable": 1 - computable,
        }
    planned = published("sequential_boundaries").set_index("p_control")["p_experimental_unrounded"]
    effect = interim.effect(cell.p_control, planned[cell.p_control].iloc[0], scale)
    looks = trial.looks(test=cell.test, scale=scale, intermediate=intermediate)
    summary = sequential.simulate(
        getattr(sequential, cell.design)(effect), looks, replicates=REPLICATES, seed=1
    ).summary()
    return {"reject": summary["rejection_rate"], "mean_randomized": summary["mean_subjects"]}


def recompute(cells: pd.DataFrame) -> pd.Series:
    ours = pd.Series(np.nan, cells.index)
    for _, rows in cells.groupby(SETTING, dropna=False):
        ours[rows.index] = rows["quantity"].map(measures(rows.iloc[0]))
    return ours


def main() -> None:
    began, cells = time.perf_counter(), published("interim_simulation")
    cells["ours"] = recompute(cells)
    print(
        f"\n{len(cells)} cells at {REPLICATES:,} replicates in {time.perf_counter() - began:.0f} s"
    )
    for target in ("recomputed", "printed"):
        outside = cells[~(np.abs(cells["ours"] - cells[target]) <= cells["tolerance"])]
        print(f"{len(outside)} outside tolerance of the {target} value")
        if len(outside):
            show(f"Against {target}", outside)


if __name__ == "__main__":
    main()
