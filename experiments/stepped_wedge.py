"""Stepped wedge: the powers printed by Kunz (2015), ours, and simulated trials to decide."""

import jaxlik as jl
from experiments.tables import published, show
from jaxlik.designs import stepped_wedge as sw


def main():
    rows = []
    for row in published("stepped_wedge_power").itertuples():
        rates = {
            "per_period": row.per_cluster_period,
            "baseline": row.baseline_risk,
            "effect": row.risk_difference,
            "icc": row.icc,
        }
        ours = sw.plan(clusters=row.clusters, periods=row.periods, **rates).iloc[0]
        trial = sw.Trial(sw.standard_layout(row.clusters, row.periods), **rates)
        summary = jl.study(trial, {"ml": sw.model(nodes=64)}, replicates=4000, seed=1).summary()
        fits = summary.set_index("parameter").loc["effect"]
        rows.append(
            {
                "clusters": row.clusters,
                "periods": row.periods,
                **rates,
                "printed": row.printed_power,
                "ours": ours["power"],
            }
            | {
                "simulated": fits["rejection_rate"],
                "of": fits["with_interval"],
                "se": ours["variance"] ** 0.5,
            }
            | {
                "simulated sd": fits["empirical_sd"],
                "parallel printed": row.printed_parallel_power,
                "parallel ours": ours["parallel_power"],
            }
        )
    show("Power, with the Wald test's rejection rate in 4,000 fitted trials", rows)


if __name__ == "__main__":
    main()
