"""Fecundability: the tables of Hanley, Dendukuri, Platt and Mayrand."""

import numpy as np

import jaxlik as jl
from experiments.tables import show
from jaxlik.models import fecundability as fec

# Each reference is (θ, SE of log θ), recomputed from the formulas; it rounds to the printed figure.
NORMAN_DAYA = {
    1: [(2.0, 0.0859)],
    2: [(2.3333, 0.0772), (2.0, 0.0661)],
    3: [(2.1784, 0.0656), (2.0613, 0.0601), (2.0, 0.0596)],
    4: [(2.2793, 0.0636), (2.0099, 0.0549), (2.0173, 0.0549), (2.0, 0.0562)],
    5: [(2.1836, 0.0585), (2.0668, 0.0542), (2.0140, 0.0521), (2.0045, 0.0522), (2.0, 0.0535)],
}
RULES = {
    "failure-ratio": (2.0784, 0.0801),
    "cohlen": (1.9546, 0.0631),
    "free": (2.0181, 0.0841),
    "even-cycle": (2.0016, 0.0851),
}
# θ, SE and deviance.
INSEMINATION = {
    2: (0.3654, 0.1483, 14.9268),
    3: (0.3824, 0.1508, 8.8552),
    4: (0.3926, 0.1510, 7.6860),
    "failure-ratio": (0.4123, 0.2285, 6.8691),
    "cohlen": (0.3547, 0.1893, 6.4064),
    "free": (0.3932, 0.2492, 5.8865),
    "even-cycle": (0.4112, 0.2398, 5.6850),
}
# The printed median θ, SD of log θ and mean SE, from 200 trials.
SIMULATION = {
    1: (2.16, 0.055, 0.058),
    2: (2.03, 0.050, 0.054),
    3: (1.99, 0.049, 0.052),
    4: (1.98, 0.049, 0.052),
    5: (1.99, 0.052, 0.054),
    "cohlen": (1.91, 0.059, 0.062),
    "failure-ratio": (2.08, 0.077, 0.078),
    "free": (2.02, 0.081, 0.083),
}


def model(name):
    """A moment model by its order, or a beta-geometric one by its rule."""
    return fec.moments(name) if isinstance(name, int) else fec.beta_geometric(name)


def first_cycles(cycles):
    """The Norman-Daya counts with the later cycles emptied, so that one compilation serves all."""
    full, seen = fec.Trial(fec.Population.norman_daya()).expected(), np.arange(5) < cycles
    return fec.CycleCounts(full.at_risk * seen, full.successes * seen, full.treatment)


def main():
    cases = [
        (cycles, order, row)
        for cycles, rows in NORMAN_DAYA.items()
        for order, row in enumerate(rows, 1)
    ]
    rows = []
    for cycles, name, (theta, se) in [*cases, *((5, *item) for item in RULES.items())]:
        fit = jl.fit(model(name), first_cycles(cycles))
        rows.append((cycles, name, theta, fit.estimate["theta"], se, fit.se["log_theta"]))
    show(
        "Norman-Daya expected counts (failure-ratio is misprinted as 2.00)",
        rows,
        ["cycles", "model", "theta", "ours", "se", "ours"],
    )

    data, rows = fec.read("insemination", control="fresh"), []
    for name, (theta, se, deviance) in INSEMINATION.items():
        fit = jl.fit(model(name), data)
        rows.append(
            (
                name,
                theta,
                fit.estimate["theta"],
                se,
                fit.se["log_theta"],
                deviance,
                fec.goodness_of_fit(fit).deviance,
            )
        )
    for name, ratio, theta, se in [
        ("pooled", fec.pooled(data), 0.3637, 0.1531),
        ("Mantel-Haenszel, test-based", fec.mantel_haenszel(data, se="test-based"), 0.3739, 0.1455),
        ("pooled, odd cycles", fec.pooled(data, odd_cycles=True), 0.3323, 0.2024),
        ("Mantel-Haenszel, odd cycles", fec.mantel_haenszel(data, odd_cycles=True), 0.3451, 0.2004),
    ]:
        rows.append((name, theta, ratio.theta, se, ratio.se, np.nan, np.nan))
    show("Insemination", rows, ["model", "theta", "ours", "se", "ours", "deviance", "ours"])

    models = {str(name): model(name) for name in SIMULATION}
    summary = jl.study(fec.Trial(), models, replicates=100_000, seed=1).summary()
    rows = [
        (ours.model, theta, np.exp(ours.median), sd, ours.empirical_sd, se, ours.mean_se)
        for (theta, sd, se), ours in zip(SIMULATION.values(), summary.itertuples(), strict=True)
    ]
    show(
        "Simulation: 200 trials printed, 100,000 ours",
        rows,
        ["model", "median", "ours", "sd", "ours", "mean se", "ours"],
    )
    small = jl.fit_many(fec.beta_geometric(), fec.Trial(per_sequence=40).draw(20_000, seed=1))
    show("Verdicts on 20,000 trials of 40 per sequence, failure-ratio model", [small.counts()])


if __name__ == "__main__":
    main()
