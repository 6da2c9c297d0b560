import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxlik as jl
from experiments import interim_simulation
from experiments.interim import STROKE, statistics
from experiments.tables import published
from jaxlik.models import interim
from tests.support import close, quiet

METHODS = [(test, scale) for test in ("score", "wald") for scale in ("log-odds", "difference")]


def both(readings, test, scale):
    found = [
        quiet(interim.statistics, readings, test=test, scale=scale, method=m)
        for m in ("autodiff", "explicit")
    ]
    np.testing.assert_array_equal(found[0].reason, found[1].reason)
    np.testing.assert_allclose(
        [found[0].z, found[0].v], [found[1].z, found[1].v], rtol=1e-6, atol=1e-6
    )
    return found[0]


def test_the_forty_published_statistics():
    table = statistics()
    assert len(table) == 40
    close(table[["our_z", "our_v"]], table[["z", "v"]], atol=6e-4)


@pytest.mark.parametrize(("test", "scale"), METHODS)
def test_the_explicit_forms_equal_autodiff_on_sparse_tables(test, scale):
    readings = interim.Trial(0.15, 0.3, agreement=0.85).draw(400, seed=1, completers=10, pending=15)
    found = both(readings, test, scale)
    assert 0.5 < found.computable.mean() < 1
    np.testing.assert_array_equal(np.isnan(found.z), found.reason != "")
    assert jl.check_derivatives(interim.model(scale), STROKE[0])


def test_the_empty_cell_rules():
    rule_d = interim.Readings(experimental=(3, 2, 1, 9, 10, 25), control=(0, 4, 0, 11, 9, 26))
    rule_c = interim.Readings(experimental=(0, 0, 4, 11, 5, 30), control=(3, 2, 1, 9, 9, 26))
    values = [(0.22491, 1.58579), (1.19420, 45.04021), (0.22589, 1.60114), (1.18656, 44.49618)]
    cases = [(rule_c, *pair) for pair in zip(METHODS, values, strict=True)]
    cases += [(rule_d, METHODS[0], (3.15817, 0.64694)), (rule_d, METHODS[1], (53.37110, 53.96835))]
    for readings, method, expected in cases:
        found = both(readings, *method)
        close((found.z, found.v), expected, atol=1e-4)
    with pytest.warns(jl.FitWarning, match="overstates"):
        interim.statistics(rule_d)
    wald = interim.statistics(rule_d, test="wald")
    assert not wald.computable and np.isnan(wald.z) and "each arm" in wald.reason


def test_perfect_agreement_equals_complete_data():
    partial = interim.Readings(experimental=(6, 0, 0, 9, 14, 21), control=(3, 0, 0, 12, 8, 27))
    complete = interim.Readings(experimental=(20, 0, 0, 30, 0, 0), control=(11, 0, 0, 39, 0, 0))
    for method in METHODS:
        first, second = both(partial, *method), both(complete, *method)
        close((first.z, first.v), (second.z, second.v), rtol=1e-9)
    close((both(partial, *METHODS[0]).z, both(partial, *METHODS[0]).v), (4.5, 5.3475), atol=1e-9)


def test_strata_add_and_patients_equal_counts():
    frame = jl.datasets.load("stroke")
    patients = frame.loc[frame.index.repeat(frame["count"])].drop(columns="count")
    np.testing.assert_array_equal(interim.read(patients, control="placebo").control, STROKE.control)
    stratified = interim.read(frame.rename(columns={"look": "stratum"}), control="placebo")
    apart, together = interim.statistics(STROKE), interim.statistics(stratified)
    close([together.z[0], together.v[0]], [apart.z.sum(), apart.v.sum()], rtol=1e-10)
    extra = pd.DataFrame(
        [
            {
                "stratum": 9,
                "treatment": "placebo",
                "intermediate": "success",
                "final": "success",
                "count": 1,
            }
        ]
    )
    blocked = interim.read(
        pd.concat([frame.rename(columns={"look": "stratum"}), extra]), control="placebo"
    )
    assert "stratum '9'" in interim.statistics(blocked).reason[0]


def test_impossible_counts_are_refused():
    frame = jl.datasets.load("stroke")
    with pytest.raises(ValueError, match=r"fall from 9 at look 1 to 2 at look 2"):
        interim.read(
            frame.assign(count=frame["count"].mask(frame.index == 14, 2)), control="placebo"
        )
    with pytest.raises(ValueError, match=r"control\[2\]"):
        interim.Readings(control=(1, 1, -1, 1, 1, 1), experimental=(1,) * 6)


def test_a_sample_of_the_published_simulation_cells():
    cells = published("interim_simulation").groupby("table").sample(6, random_state=1)
    ours = interim_simulation.recompute(cells)
    assert (np.abs(ours - cells["recomputed"]) <= cells["tolerance"]).all()


def test_a_final_result_without_an_early_one_counts():
    # With nobody pending, only the final results matter, however many early ones were missed.
    missed = interim.Readings(
        control=[5, 2, 3, 9, 0, 0, 2, 4], experimental=[9, 0, 2, 5, 0, 0, 3, 1]
    )
    whole = interim.Readings(control=[7, 2, 3, 13, 0, 0], experimental=[12, 1, 2, 5, 0, 0])
    for test in ("score", "wald"):
        found, right = (
            interim.statistics(x, test=test, method="explicit") for x in (missed, whole)
        )
        close([found.z, found.v], [right.z, right.v], rtol=1e-7)
    close(
        [found.estimate, found.se],
        [np.log(14 * 15 / 6 / 10), np.sum(1 / np.array([14, 15, 6, 10])) ** 0.5],
        rtol=1e-7,
    )
    close(found.p, 2 * stats.norm.sf(found.estimate / found.se), rtol=1e-9)

    counts = {"c": [5, 2, 3, 9, 4, 6, 2, 4], "e": [9, 1, 2, 5, 7, 3, 3, 1]}
    cells = ["1,1", "1,0", "0,1", "0,0", "1,", "0,", ",1", ",0"]
    rows = "".join(
        f"{arm},{c},{n}\n" for arm in counts for c, n in zip(cells, counts[arm], strict=True)
    )
    readings = interim.read(io.StringIO("treatment,intermediate,final,count\n" + rows), control="c")
    logits = []
    for n in map(np.array, counts.values()):
        joint = np.full((2, 2), 0.25)
        for _ in range(300):  # EM
            filled = n[:4].reshape(2, 2) + joint * (n[4:6] / joint.sum(1))[:, None]
            joint = (filled + joint * n[6:] / joint.sum(0)) / n.sum()
        logits.append(np.log(joint[:, 0].sum() / joint[:, 1].sum()))
    close(interim.statistics(readings, test="wald").estimate, logits[1] - logits[0], rtol=1e-7)
