"""Rate meta-analysis: the posterior summaries and the simulation of Kunz (2015)."""

from concurrent.futures import ThreadPoolExecutor

import pandas as pd

import jaxlik as jl
from experiments.tables import show
from jaxlik.models import meta

PRINTED = {
    ("arm", "half-normal:0.03"): "0.71 (0.55, 0.89)",
    ("arm", "uniform:0.7"): "0.72 (0.52, 0.98)",
    ("arm", "half-normal:0.26"): "0.71 (0.49, 0.96)",
    ("study", "half-normal:0.03"): "0.69 (0.53, 0.86)",
    ("study", "uniform:0.7"): "0.68 (0.48, 0.93)",
    ("study", "half-normal:0.26"): "0.69 (0.48, 0.93)",
}
# Follow-up ratio, variance and reporting, with the bias (%) and coverage recomputed for them.
POSTERIOR_CELLS = [
    (1.0, 0.01, "complete", "0 to 0.5, 0.94 to 0.96"),
    (0.9, 0.01, "none", "-9.8, 0.22"),
    (0.9, 0.05, "none", "-9.5, 0.62"),
    (1.2, 0.01, "none", "19.9, 0.00"),
    (1.2, 0.05, "none", "19.8, 0.22"),
]
KUNZ = {"shape": 2.5, "rate": 224.7}  # the control rates, in deaths per person-month
GRID = {
    "rate_ratio": (1, 0.7, 0.5),
    "variance": (0.01, 0.05),
    "f": (0.9, 0.95, 1, 1.05, 1.1, 1.2),
    "reporting": ("complete", "partial", "by-design", "none"),
}


def scenario(f, variance, **others):
    return meta.scenario(sd=variance**0.5, follow_up_ratio=f, **others)


def posterior_cell(ratio, variance, reporting, replicates=400):
    data = scenario(ratio, variance, reporting=reporting).draw(replicates, seed=1)
    with ThreadPoolExecutor(2) as pool:
        rows = pd.DataFrame(
            pool.map(lambda i: meta.posterior(data[i], **KUNZ).loc["rate_ratio"], range(replicates))
        )
    return 100 * (rows["estimate"].mean() - 1), ((rows["lower"] < 1) & (rows["upper"] > 1)).mean()


def main():
    rows = []
    for (policy, prior), text in PRINTED.items():
        ours = meta.posterior(
            meta.read("crt_devices", control="CRT", follow_up=policy), sd_prior=prior, **KUNZ
        )
        rows.append((policy, prior, text, *ours.loc["rate_ratio", ["estimate", "lower", "upper"]]))
    show("Posterior rate ratio", rows, ["follow-up", "prior", "printed", "mean", "lower", "upper"])
    rows = [(m, m / (m**2 + 3 * m + 1), meta.ratio_bias(m).relative_bias) for m in (10, 48, 200)]
    show("One study's relative bias", rows, ["control events", "printed formula", "exact"])

    models = {"ml": meta.poisson_gamma(**KUNZ)}
    summary = jl.study(scenario, models, factors=GRID, replicates=1000, seed=1).summary()
    ratio, log = (summary[summary.parameter == x] for x in ("rate_ratio", "log_rate_ratio"))
    cells = zip(100 * ratio.bias / ratio.truth, log.coverage, 1000 - log.used, strict=True)
    table = ratio.assign(text=["{:.1f} / {:.2f} / {}".format(*cell) for cell in cells])
    table = table.pivot_table("text", list(GRID)[:3], "reporting", "first", sort=False)
    title = "Maximum likelihood, 1,000 replicates: bias (%) / coverage / failed fits"
    show(title, table.reset_index().rename_axis(columns=None))
    rows = [(*cell, *posterior_cell(*cell[:3])) for cell in POSTERIOR_CELLS]
    show(
        "Posterior mean, 400 replicates",
        rows,
        ["f", "variance", "reporting", "reference", "bias (%)", "coverage"],
    )


if __name__ == "__main__":
    main()
