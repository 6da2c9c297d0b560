import numpy as np
import pandas as pd
import pytest

import jaxlik as jl
from jaxlik.designs import sequential, stepped_wedge, williams
from jaxlik.models import meta
from tests.support import close, quiet


def drawn(figure):
    """Its texts, none of which may lie on another or off the page."""
    figure.draw_without_rendering()
    texts = [
        x for axis in figure.axes for x in (*axis.texts, *axis.get_yticklabels()) if x.get_text()
    ]
    boxes = [text.get_window_extent() for text in texts]
    assert all(figure.bbox.containsx(box.x0) and figure.bbox.containsx(box.x1) for box in boxes)
    assert not any(a.overlaps(b) for i, a in enumerate(boxes) for b in boxes[:i])
    return [text.get_text() for text in texts]


def test_a_forest_of_studies():
    events = np.array([[3, 0], [0, 0], [0, 4], [12, 5], [31, 20]])
    exposure = np.array([[118, 120.5], [85, 80], [190, 200], [66, 60], [640, 600]])
    data = meta.Studies(events, exposure, names=("Wm. Wambaugh 2001", "b", r"$\bad{$", "d", "e"))
    fit = quiet(jl.fit, meta.binomial_normal(), data)
    figure = jl.plots.meta(fit)
    (axis,), texts = figure.axes, drawn(figure)
    assert axis.get_xscale() == "log"
    # The exact limit is that of R's poisson.test.
    assert {"0.00 (0.00, 2.37)", "no events", "20 / 600.0", "All studies"} <= set(texts)
    close(sum(float(text[:-1]) for text in texts if text.endswith("%")), 100, atol=0.2)
    corners = axis.patches[-1].get_xy()[:3, 0]
    close(
        corners,
        np.exp(fit.to_frame().loc["log_rate_ratio", ["lower", "estimate", "upper"]]),
        rtol=1e-9,
    )


@pytest.mark.parametrize("ratio", [False, True])
def test_a_forest_with_open_and_missing_ends(ratio):
    rows = [[0.5, 0.1, 0.9], [np.inf, 1.0, np.inf], [np.nan] * 3, [-2.0, np.nan, np.nan]]
    figure = jl.plots.forest(
        pd.DataFrame(rows, [*"abcd"], ["estimate", "lower", "upper"]), ratio=ratio
    )
    assert ("1.65 (1.11, 2.46)" if ratio else "0.50 (0.10, 0.90)") in drawn(figure)


def test_a_forest_of_nothing():
    assert drawn(jl.plots.forest(pd.DataFrame(columns=["estimate", "lower", "upper"])))


def test_one_plan_gives_a_curve_through_the_others():
    inputs = {"margin": 0.3, "difference": 0.1, "sd": 0.75, "conservative": True}
    curve = jl.plots.power(williams.plan(3, **inputs, n=20), "n").axes[0].lines[0]
    close(np.interp(12, *curve.get_data()), williams.plan(3, **inputs, n=12)["power"], atol=1e-4)
    inputs = {"periods": 3, "per_period": 5, "baseline": 0.2, "effect": 0.1, "icc": 0.02}
    lines = jl.plots.power(stepped_wedge.plan(clusters=4, **inputs), "clusters").axes[0].lines
    other = stepped_wedge.plan(clusters=20, **inputs).loc[0, ["power", "hh_power_no_period"]]
    close([np.interp(20, *lines[i].get_data()) for i in (0, 2)], other.astype(float), atol=1e-4)


def test_boundaries_need_no_data():
    design = sequential.group_sequential(looks=3, sides=1, alpha=0.025)
    (axis,) = jl.plots.sequential(design).axes
    close(axis.lines[0].get_xydata(), np.column_stack([design.fractions, design.z]), atol=1e-12)
    lines = sequential.triangular(-0.5)
    assert jl.plots.sequential(lines).axes[0].lines[0].get_ydata()[1] < 0


def test_a_study_has_one_parameter_on_each_axis():
    model = jl.Model(
        lambda p, y: -((y - np.array([1, 0]) * p["a"] - p["b"]) ** 2) / 2,
        {"a": jl.Real(0), "b": jl.Real(0)},
    )
    scenario = jl.Scenario(
        lambda rng, size: rng.normal([1000, 0], 1, (size, 2)), {"a": 1000, "b": 0}
    )
    figure = jl.plots.study(jl.study(scenario, {"m": model}, replicates=20, seed=1))
    assert [axis.get_xlabel() for axis in figure.axes] == ["a", "coverage", "b", "coverage"]


def test_a_grid_shows_its_measure_with_two_monte_carlo_errors():
    def scenario(mu, sd):
        return jl.Scenario(lambda rng, size: rng.normal(mu, sd, (size, 4)), {"mu": mu})

    models = {"m": jl.Model(lambda p, y: -((y - p["mu"]) ** 2) / 2, {"mu": jl.Real(0.0)})}
    factors = {"mu": [0.0, 1.0], "sd": [3.0, 1.0, 2.0]}
    study = jl.study(scenario, models, factors=factors, replicates=200, seed=1)
    figure = jl.plots.study(study, measure="rmse")
    assert drawn(figure) and [axis.get_title() for axis in figure.axes] == ["mu 0.0", "mu 1.0"]
    rows = study.summary().query("mu == 1").sort_values("sd")
    line, _, (bars,) = figure.axes[1].containers[0]
    close(np.array(line.get_data(), float), [rows["sd"], rows["rmse"]], rtol=1e-12)
    close(np.ptp(np.array(bars.get_segments())[..., 1], axis=1), 4 * rows["rmse_mcse"], rtol=1e-9)
