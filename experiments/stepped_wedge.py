"""Stepped wedge: the powers printed by Kunz (2015), ours, and simulated trials to decide."""

import pandas as pd

import jaxlik as jl
from experiments.tables import published, show
from jaxlik.designs import stepped_wedge as sw

NAMES = {
    "per_cluster_period": "per_period",
    "baseline_risk": "baseline",
    "risk_difference": "effect",
}


def trial(clusters, periods, **rates):
    return sw.Trial(sw.standard_layout(clusters, periods), **rates)


def main():
    printed = published("stepped_wedge_power").rename(columns=NAMES)
    cells = printed[["clusters", "periods", *NAMES.values(), "icc"]]
    ours = pd.concat([sw.plan(**cell) for cell in cells.to_dict("records")], ignore_index=True)
    study = jl.study(trial, {"ml": sw.model(nodes=64)}, factors=cells, replicates=4000, seed=1)
    fits = study.summary().query("parameter == 'effect'").reset_index()
    columns = {
        "printed": printed.printed_power,
        "ours": ours.power,
        "simulated": fits.rejection_rate,
        "of": fits.with_interval,
        "se": ours.variance**0.5,
        "simulated sd": fits.empirical_sd,
        "parallel printed": printed.printed_parallel_power,
        "parallel ours": ours.parallel_power,
    }
    show(
        "Power, with the Wald test's rejection rate in 4,000 fitted trials", cells.assign(**columns)
    )


if __name__ == "__main__":
    main()
