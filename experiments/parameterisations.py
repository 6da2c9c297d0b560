"""Raw against canonical moments, in small and large trials, with Wald and profile intervals."""

import jaxlik as jl
from experiments.tables import show
from jaxlik.models import fecundability as fec

COLUMNS = ["per_sequence", "model", "converged", "boundary", "failed", "mean_iterations"]
COLUMNS += ["bias", "bias_mcse", "empirical_sd"]


def main():
    models = {
        f"{kind}-{order}": fec.moments(order, canonical=kind == "canonical")
        for order in (3, 5)
        for kind in ("raw", "canonical")
    }
    options = {"factors": {"per_sequence": (40, 1000)}, "replicates": 4000, "seed": 1}
    wald, profile = (
        jl.study(fec.Trial, models, intervals=kind, **options).summary()
        for kind in ("wald", "profile")
    )
    table = wald.assign(failed=wald.replicates - wald.converged - wald.boundary)[COLUMNS]
    for name, summary in (("wald", wald), ("profile", profile)):
        table[name], table[f"{name}_of"] = summary.coverage, summary.with_interval
    show("4,000 trials of each size: log θ and its coverage", table)


if __name__ == "__main__":
    main()
