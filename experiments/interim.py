"""Interim analyses: Tables II and V of Whitehead and others (2008), and their stroke trial."""

import dataclasses

from experiments.interim_simulation import SCALES
from experiments.tables import published, show
from jaxlik.designs import sequential
from jaxlik.models import interim

STROKE, OVERRUN = (interim.read(name, control="placebo") for name in ("stroke", "stroke_overrun"))
PRINTED = {
    ("score", "log-odds", False): "0.097 (-0.256, 0.493), 0.603",
    ("score", "log-odds", True): "0.016 (-0.368, 0.434), 0.935",
    ("wald", "difference", False): "0.0084 (-0.0765, 0.1028), 0.852",
    ("wald", "difference", True): "0.0132 (-0.0732, 0.1077), 0.772",
}


def statistics():
    """Table II with our Z and V beside it."""
    table = published("stroke_statistics").drop(columns="date")
    for (test, parameter, data), rows in table.groupby(["test", "parameter", "data"]):
        readings = OVERRUN if data == "overrun" else STROKE
        found = interim.statistics(
            readings, test=test, scale=SCALES[parameter], intermediate=data != "final_only"
        )
        table.loc[rows.index, "our_z"], table.loc[rows.index, "our_v"] = found.z, found.v
    return table


def stroke(test, scale, intermediate, overrun=True):
    design = sequential.triangular(interim.effect(0.30, 0.41, scale))
    options = {"test": test, "scale": scale, "intermediate": intermediate, "method": "explicit"}
    looks, late = (interim.statistics(readings, **options) for readings in (STROKE, OVERRUN))
    k = OVERRUN.looks.index(sequential.monitor(design, looks.z, looks.v).stopped_at)
    return sequential.monitor(
        design, looks.z, looks.v, overrun=(late.z[k], late.v[k]) if overrun else None
    )


def main():
    show("Table II", statistics())
    rows = []
    for row in published("sequential_boundaries").itertuples():
        ours = getattr(sequential, row.design)(row.reference_effect)
        pairs = [
            getattr(source, key)
            for key in ("upper_intercept", "upper_slope", "v_max")
            for source in (row, ours)
        ]
        rows.append((row.design, row.parameter, row.p_control, *pairs))
    show("Table V", rows, ["design", "scale", "control", "a", "ours", "c", "ours", "v_max", "ours"])
    rows = [
        (*method, text, *dataclasses.astuple(stroke(*method).final)[:4])
        for method, text in PRINTED.items()
    ]
    show(
        "After overrunning",
        rows,
        ["test", "scale", "intermediate", "printed", "estimate", "lower", "upper", "p"],
    )


if __name__ == "__main__":
    main()
