"""A command's plot names its method, and has the numbers of its report."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

from tests.cli.test_commands import in_a_scratch_folder, run  # noqa: F401
from tests.cli.test_reports import CROSS_OVER, WEDGE
from tests.support import close

RNG = np.random.default_rng(1)
COHORT = pd.DataFrame(RNG.random((200, 3)) < 0.5, columns=[*"txy"]).to_csv(index=False)
STROKE = "interim stroke --control placebo --rates 0.30 0.41 --overrun stroke_overrun --design"


@pytest.fixture
def plotted(monkeypatch):
    def both(line, text=None):
        figures = []
        monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
        report = run(f"{line} --plot plot.png", text).stdout
        (figure,) = figures
        figure.draw_without_rendering()
        legends = [*figure.legends, *filter(None, (axis.get_legend() for axis in figure.axes))]
        assert not any(
            x.get_window_extent().overlaps(axis.bbox) for x in legends for axis in figure.axes
        )
        assert all(axis.bbox.height > 0.3 * figure.dpi for axis in figure.axes)
        return report, figure, [x.get_text().replace("−", "-") for x in figure.findobj(Text)]

    return both


@pytest.mark.parametrize(
    ("line", "text", "method", "count"),
    [
        ("causal - --treatment t --outcome y --propensity x", COHORT, "Average treatment", 8),
        ("meta crt_devices --control CRT --model binomial-normal", None, "binomial-normal", 9),
        (f"marginal {CROSS_OVER} --logits treatment", None, "Marginal model: treatment", 3),
        ("williams dysmenorrhoea --margin 0.1", None, "two one-sided", 3),
        ("stepped-wedge - --control usual --link logit", WEDGE, "logit link, exchangeable", 1),
    ],
    ids=["causal", "meta", "marginal", "williams", "stepped-wedge"],
)
@pytest.mark.thorough
def test_each_interval_is_a_row_of_the_report(plotted, line, text, method, count):
    report, figure, texts = plotted(line, text)
    intervals = re.findall(r"^(\S+) \((\S+), (\S+)\)$", "\n".join(texts), re.MULTILINE)
    assert method in figure.get_suptitle() and len(intervals) >= count
    for interval in intervals:
        assert any(set(interval) <= set(row.split()) for row in report.splitlines())
    if "meta" in line:
        assert "Q = 20.00 on 7 df, p = 0.0056, I2 = 65.0%" in report
        assert "Rate ratio (Q = 20.00 on 7 df, I² = 65.0%)" in texts
    elif "causal" in line:
        estimate = re.search(r"^aiptw +(\S+)", report, re.MULTILINE)[1]
        assert re.match(rf"Primary result: .* is {estimate} .* aiptw, which is consistent", report)
    elif "williams" in line:
        assert re.search(r"^A +308 +66 +0.2143", report, re.MULTILINE)
    elif "wedge" in line:
        assert "\nicc " in report and sum(bool(re.fullmatch(r"0\.\d\d", x)) for x in texts) >= 60


def test_every_look_is_drawn_and_the_overrun_too(plotted):
    report, figure, texts = plotted(f"{STROKE} triangular")
    lines = {x.get_label(): x.get_xydata() for x in figure.axes[0].lines}
    assert "Triangular" in figure.get_suptitle() and {*"1234"} <= set(texts)
    assert len(lines["trial"]) == 3 and len(lines["after the stop"]) == 1
    printed = re.search(r"With the overrun\s+v +score +standardised\s+(\S+) +(\S+)", report)
    close(lines["overrun"][-1], list(map(float, printed.groups())), atol=0.005)


def test_a_plans_power_is_that_of_its_sentence(plotted):
    report, figure, texts = plotted("williams --treatments 4 --margin 0.1 --sd 0.2 --n 9")
    assert "has 82.4% power" in report and "82.4% at 9" in texts
    assert "Williams" in figure.get_suptitle() and "the test itself, simulated" in texts


def test_side_by_side_the_plot_says_which_model_it_draws(plotted):
    figure = plotted("fecundability insemination --control fresh")[1]
    assert "failure-ratio" in figure.get_suptitle()
