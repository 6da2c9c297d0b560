"""What a command says of its model and its file, and how it prints numbers."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from jaxlik._cli import tables
from tests.cli.test_commands import in_a_scratch_folder, run  # noqa: F401
from tests.support import close

WEDGE = "cluster,period,treated,successes,size\n" + "".join(
    f"{c},2020-0{p}-01,{'drug' if p > c % 4 + 1 else 'usual'},{15 + 5 * p + 2 * (c // 4)},100\n"
    for c in range(12)
    for p in range(1, 6)
)
PAIRS = "arm,y1,y2,count\n" + "".join(
    f"{arm},{a},{b},{n}\n"
    for arm, counts in {"active": (40, 15, 15, 10), "placebo": (10, 15, 15, 40)}.items()
    for (a, b), n in zip(["II", "IN", "NI", "NN"], counts, strict=True)
).replace("I", "Improved").replace("N", "Not improved")
SPENDING = "--design obrien-fleming --spending --looks 0.3,0.6,1 --one-sided --alpha 0.025"
CROSS_OVER = "dysmenorrhoea --responses y1,y2,y3 --sequence sequence"


def result(line, text=None):
    return json.loads(run(f"{line} --json", text).stdout)


@pytest.mark.parametrize(
    ("line", "text", "phrases"),
    [
        (
            "fecundability insemination --control fresh --model homogeneous",
            None,
            ["'frozen' against 'fresh'", "131 successes in 466 cycles"],
        ),
        (
            "fecundability - --model homogeneous",
            "cycles,success\n1,1\n3,1\n6,0\n2,1\n",
            ["4 subjects, with 3 successes in 12 cycles"],
        ),
        (
            "meta crt_devices --control CRT",
            None,
            ["log link", "'CRT-D' against 'CRT'", "8 studies"],
        ),
        (
            f"marginal {CROSS_OVER} --logits treatment --control b",
            None,
            ["response 1 against 0", "308 subjects", "y1, y2 and y3", "of treatment is 'B'"],
        ),
        ("marginal - --responses y1,y2 --logits arm", PAIRS, ["'Not improved' against 'Improved'"]),
        ("interim stroke --control placebo", None, ["score test", "'eliprodil' against 'placebo'"]),
        (
            "sequential --design pocock --looks 3 --rates 0.41 0.3",
            None,
            ["Lower is better", "patients"],
        ),
        ("williams dysmenorrhoea --margin 0.1", None, ["first minus second", "308 subjects"]),
        (
            "stepped-wedge - --link logit --control usual",
            WEDGE,
            ["logit", "no period effects", "2020-01-01, 2020-02-01", "'drug' against 'usual'"],
        ),
    ],
    ids=lambda value: value[:14] if isinstance(value, str) else "",
)
def test_a_report_opens_with_what_was_fitted(line, text, phrases):
    printed = run(line, text)
    head = printed.stdout.split("\n\n")[0]
    assert [phrase for phrase in phrases if phrase not in head] == []
    assert result(line, text)["description"] == head.replace("\n", " ")
    assert not re.search(r"\b(nan|none|NaN|None)\b|jaxlik\.|\w=", printed.output)


def test_digits_follow_the_se_and_what_does_not_apply_is_blank():
    rows = {
        "a": (1234.5678, 123.4, 0.00001),
        "b": (-0.00001, 0.012345, 0.98765),
        "c": (0.0, np.nan, np.nan),
    }
    frame = pd.DataFrame.from_dict(rows, "index", columns=["estimate", "se", "p"]).rename_axis("x")
    assert [line.split() for line in tables.as_text(frame.assign(none=np.nan)).splitlines()] == [
        ["estimate", "se", "p"],
        ["a", "1235", "123", "<0.0001"],
        ["b", "0.0000", "0.0123", "0.988"],
        ["c", "0"],
    ]


def test_an_event_odds_ratios_and_p_values():
    found = result("marginal - --responses y1,y2 --logits arm --event Improved", PAIRS)["estimates"]
    row = found["arm[T.placebo]"]
    close([row["odds_ratio"], row["or_upper"]], [(25 / 55) ** 2, np.exp(row["upper"])], rtol=1e-7)
    assert 0 < row["p"] < 1e-8 and found["Intercept"]["odds_ratio"] is None


@pytest.mark.thorough
def test_no_default_interval_leaves_its_range():
    rows = "".join(f"{a},400,{b},400\n" for a, b in [(4, 19), (12, 13), (6, 9), (7, 23)])
    found = result("meta -", "x1i,t1i,x2i,t2i\n" + rows)["estimates"]
    assert found["sd"]["estimate"] < 1.96 * found["sd"]["se"] and found["sd"]["p"] is None
    assert all((row["lower"] or 0) >= 0 for name, row in found.items() if name != "log_rate_ratio")
    found = result("fecundability insemination --control fresh --model beta-geometric")["estimates"]
    assert found["beta_control"]["lower"] == 0 == found["delta_experimental"]["lower"]
    found = result("fecundability - --model homogeneous", "cycle,at_risk,successes\n1,10,9\n")
    assert found["estimates"]["p"]["upper"] == 1


def test_a_wedge_without_period_effects_shows_the_alternative():
    line = "stepped-wedge - --link logit --control usual"
    assert "With --period-effects the effect is 0.0000" in run(line, WEDGE).stderr
    found, adjusted = result(line, WEDGE), result(f"{line} --period-effects", WEDGE)
    assert found["estimates"]["effect"]["p"] < 1e-6 and "with_period_effects" not in adjusted
    close(found["with_period_effects"]["se"], adjusted["estimates"]["effect"]["se"], rtol=1e-9)
    assert "go from 'usual' back to 'drug'" in run(line.replace("usual", "drug"), WEDGE).stderr


def test_a_planned_layout_may_give_its_sizes():
    sizes, truth = [3, 9, 4, 2], "--baseline 0.2 --effect 0.1 --icc 0.02"
    rows = "".join(
        f"{c},{p},{int(p > c // 2)},{n}\n" for c, n in enumerate(sizes) for p in range(3)
    )
    listed = result(f"stepped-wedge --periods 3 --sizes 3,9,4,2 {truth}")["rows"]
    assert (
        result(f"stepped-wedge - {truth}", "cluster,period,treated,size\n" + rows)["rows"] == listed
    )
    assert listed[0]["per_period"] == 4.5


def test_a_formula_finds_real_times_and_covariates_that_change():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"id": np.repeat(np.arange(120), 3), "visit": np.tile([1, 2, 3], 120)})
    frame = frame.assign(time=np.tile([0, 6, 24], 120), dose=rng.integers(2, size=360))
    frame["y"] = (rng.random(360) < 0.2 + 0.01 * frame["time"] + 0.2 * frame["dose"]) * 1
    right = sm.Logit(frame["y"], sm.add_constant(frame[["time", "dose"]])).fit(disp=0)
    line = 'marginal - --logits "time + dose" --association 0 --higher 0 --responses'
    long = "y --subject id --period"
    wide = frame.pivot(index="id", columns="visit", values=["y", "dose"])
    wide.columns = [f"{name}{visit}" for name, visit in wide.columns]
    ways = {f"{long} visit": frame, f"{long} time": frame, "y1,y2,y3 --times 0,6,24": wide}
    for options, data in ways.items():
        found = pd.DataFrame(result(f"{line} {options}", data.to_csv())["estimates"])
        close(found.loc[["estimate", "se"]].astype(float), [right.params, right.bse], rtol=1e-6)
    months = frame.rename(columns={"time": "month"}).to_csv()
    assert "give --times 0,6,24" in run(f"{line} {long} month", months).stderr
    refused = run(f"{line} y1,y2,y3", wide.assign(time=1).to_csv(), code=2).stderr
    assert "--by" in refused and "--times" in refused


def test_z_is_named_and_a_last_look_can_end_the_trial():
    line, text = f"sequential - {SPENDING} --effect 0.3256", "look,z,v\n1,1.8,30\n2,2.9,60\n"
    assert "--z-scale" in run(line, text).stderr and not run(f"{line} --z-scale score", text).stderr
    found = result(f"{line} --z-scale standardised", text)
    assert (
        found["stopped_at"] == 2
        and "better than control" in run(line, text.replace("z", "standardised")).stdout
    )
    close(found["final"]["p_one_sided"], 0.001886, atol=1e-6)  # rpact's
    bare = result(f"sequential - {SPENDING}", "look,standardised\n1,1.8\n2,2.9\n")["final"]
    assert bare["estimate"] is None and abs(bare["p_one_sided"] - 0.001886) < 1e-6
    short = "look,standardised,v\n1,1.8,30\n2,2.1,60\n3,2.0,97\n"
    assert "give --final" in run(line, short).stdout
    assert result(f"{line} --final", short)["looks"][2]["boundary"] == "upper"


def test_fixed_critical_values_follow_the_number_of_the_look():
    line, text = (
        "sequential - --design obrien-fleming --looks 3",
        "look,estimate,se\n1,0.1,0.3\n3,0.4,0.173\n",
    )
    assert "planned looks 1, 3" in run(line, text).stderr
    found = result(line, text)
    assert found["stopped_at"] == 3 and abs(found["looks"][1]["upper_standardised"] - 2.004) < 1e-3


def test_a_plan_gives_patients_and_needs_no_effect_for_its_bounds():
    line = "sequential --design obrien-fleming --spending --looks 3"
    sized, bare = result(f"{line} --rates 0.3 0.41"), result(line)
    close(sized["patients"], [266.9, 533.7, 800.6], rtol=0.01)  # rpact's, by another variance
    assert bare["design"]["z"] == sized["design"]["z"] and bare["design"]["v_max"] is None


@pytest.mark.parametrize(
    ("line", "flags"),
    [
        (
            "stepped-wedge --periods 7 --baseline 0.2 --effect 0.05 --icc 0.01",
            "--clusters, --per-period and --power",
        ),
        (
            "stepped-wedge --periods 3 --clusters 2 --per-period 0 --baseline 0.2 --effect 0.05 "
            "--icc 0.01",
            "--per-period must",
        ),
        (
            "stepped-wedge --periods 3 --clusters 2 --per-period 5 --baseline 0.2 --effect 0.05 "
            "--icc 0.01 --trend 0.1",
            "--trend needs",
        ),
        (
            "williams --treatments 3 --margin 0.3 --lower-margin 0.1 --sd 0.5 --n 9",
            "--lower-margin must",
        ),
        ("meta crt_devices --control CRT --level 95", "--level must"),
        ("study meta --follow-up-ratio 0", "--follow-up-ratio must"),
        ("study fecundability --per-sequence 0", "--per-sequence must"),
        ("sequential --max-information -1", "--max-information must"),
        (
            "marginal dysmenorrhoea --responses y1 --logits 1 --subject sequence",
            "--subject, --period",
        ),
    ],
    ids=lambda value: value[:20],
)
def test_messages_name_flags(line, flags):
    assert flags in run(line, code=2).stderr


@pytest.mark.parametrize(
    ("line", "text", "name"),
    [
        ("meta crt_devices --control CRT", None, "log_rate_ratio"),
        ("stepped-wedge - --link logit --control usual --period-effects", WEDGE, "effect"),
        pytest.param(
            "stepped-wedge - --link logit --control usual --period-effects --correlation nested",
            WEDGE.replace("5,100", "5,140"),
            "effect",
            marks=pytest.mark.thorough,
        ),
    ],
    ids=["meta", "exchangeable", "nested"],
)
def test_few_clusters_are_pointed_to_t_limits(line, text, name):
    assert "--small-sample allows for that" in run(line, text).stdout
    assert "df" not in result(line, text)["estimates"][name]
    found = result(f"{line} --small-sample", text)
    row = found["estimates"][name]
    limits = stats.t.interval(0.95, row["df"], row["estimate"], row["se"])
    close([row["lower"], row["upper"]], limits, rtol=1e-9)
    close(row["p"], 2 * stats.t.sf(abs(row["estimate"]) / row["se"], row["df"]), rtol=1e-9)
    assert "t limits" in str(found["description"])
    assert "--intervals wald" in run(f"{line} --small-sample --intervals profile", text, 2).stderr
