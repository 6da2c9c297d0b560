import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import jaxlik as jl
from jaxlik._cli import app
from tests.support import close

TRIAL = jl.datasets.path("insemination").read_text()
COMMANDS = [
    "fecundability",
    "marginal",
    "interim",
    "sequential",
    "williams",
    "stepped-wedge",
    "meta",
    "causal",
]
COMMANDS += ["study fecundability", "study meta", "study sequential"]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line, text=None, code=0):
    result = CliRunner().invoke(app, shlex.split(line), input=text, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def both(line, text=None, plot=True, code=0):
    """The JSON of a command whose table and plot also work."""
    assert run(line + " --plot out.png" * plot, text, code).stdout.strip()
    assert not plot or os.path.getsize("out.png") > 5000
    return json.loads(run(f"{line} --json", text, code).stdout, parse_constant=pytest.fail)


def test_fecundability():
    methods = both("fecundability insemination --control fresh")["methods"]
    assert len(methods) == 12 and methods["moments-4"]["valid_moments"] is False
    close(methods["mantel-haenszel-odd"]["estimates"]["theta"]["estimate"], 0.3451, atol=1e-4)
    result = both("fecundability - --control fresh --model moments --order 4 --check", TRIAL)
    assert {"status", "loglik", "deviance", "df", "estimates"} <= set(result) and result["check"][
        "ok"
    ]
    log_theta, theta = result["estimates"]["log_theta"], result["estimates"]["theta"]
    close([log_theta["estimate"], log_theta["se"]], [np.log(0.3926), 0.1510], atol=1e-4)
    close(theta["lower"], np.exp(log_theta["lower"]), rtol=1e-12)


def test_a_profile_interval_and_its_curve():
    line = "fecundability insemination --control fresh --model moments --order 4"
    run(f"{line} --profile log_theta --plot curve.svg")
    assert "drop in log-likelihood" in Path("curve.svg").read_text()
    result = json.loads(
        run(
            "fecundability - --model homogeneous --intervals profile --json",
            "cycle,at_risk,successes\n1,5,0\n",
        ).stdout
    )
    close(
        [result["estimates"]["p"][k] for k in ("lower", "upper")],
        [0, 1 - np.exp(-3.841459 / 10)],
        atol=1e-6,
    )


def test_one_arm_and_a_fit_with_no_usable_estimate():
    line = "fecundability - --model beta-geometric"
    shapes = both(line, "cycle,at_risk,successes\n1,600,200\n2,400,100\n3,300,60\n")["estimates"]
    close([shapes["alpha"]["estimate"], shapes["beta"]["estimate"]], [1, 2], rtol=1e-9)
    flat = both(line, "cycle,at_risk,successes\n1,600,100\n2,500,150\n3,350,150\n")
    assert flat["status"] == "boundary" and flat["estimates"]["alpha"]["estimate"] is None
    none = "cycle,treatment,at_risk,successes\n1,a,10,0\n1,b,10,3\n"
    assert (
        both("fecundability - --control a --design parallel --model pooled", none, False, 1)[
            "status"
        ]
        == "diverged"
    )


def test_a_row_per_subject():
    rng = np.random.default_rng(0)
    waits = rng.geometric(rng.beta(2, 4, 150))
    rows = [
        f"{i},{k + 1},{(i + k) % 2},{int(k + 1 == w)}"
        for i, w in enumerate(waits)
        for k in range(min(w, 4))
    ]
    text = "\n".join(["subject,cycle,treatment,success", *rows])
    result = both("fecundability - --control 0 --model logit-normal", text)
    estimate = result["estimates"]["log_odds_ratio"]
    assert result["quadrature"]["ok"] and abs(estimate["estimate"]) < 3 * estimate["se"]


def test_studies():
    line = "study fecundability --replicates 2000 --seed 1 --models moments-3,failure-ratio"
    summary = both(line)["summary"]
    assert [row["model"] for row in summary] == ["moments-3", "failure-ratio"]
    close(
        [summary[0][k] for k in ("median", "empirical_sd", "mean_se")],
        [np.log(2.0194), 0.0532, 0.0532],
        atol=0.005,
    )
    null, alternative = both("study sequential --rates 0.3 0.41 --replicates 2500", plot=False)[
        "summary"
    ]
    close([null["rejection_rate"], alternative["rejection_rate"]], [0.025, 0.9], atol=0.02)


def test_lists_make_a_grid_that_takes_further_cells():
    line = "study fecundability --models failure-ratio,homogeneous --replicates 300 --seed 3"
    grid = both(f"{line} --per-sequence 200,1000 --reference homogeneous --out grid")
    alone = both(f"{line} --per-sequence 1000", plot=False)
    assert grid["factors"] == ["per_sequence"] and "share random numbers" in grid["description"]
    assert grid["summary"][2:] == [{"per_sequence": 1000, **row} for row in alone["summary"]]
    biases = [row["bias"] for row in alone["summary"]]
    close(grid["differences"][1]["bias"], biases[0] - biases[1], atol=1e-12)
    run(f"{line} --per-sequence 500 --out grid")
    assert jl.load_study("grid").summary()["per_sequence"].unique().tolist() == [200, 1000, 500]
    assert "dropout" in run(f"{line} --per-sequence 600 --dropout 0.1 --out grid", code=2).stderr
    rows = both("study sequential --rates 0.3 0.41,0.5 --replicates 500", plot=False)["summary"]
    assert len(rows) == 4


def test_how_many_couples_against_the_formula_for_two_risks():
    line = "study fecundability --sequences C,E --models homogeneous --variation 0 --mean-p 0.2"
    result = both(f"{line} --theta 1.25 --power 0.8")
    (size,) = result["sizes"]
    formula = (1.959964 + 0.841621) ** 2 * (0.8 / 0.2 + 0.75 / 0.25) / np.log(1.25) ** 2
    close(size["per_sequence"], formula, rtol=0.03)
    assert size["lower"] < size["per_sequence"] == size["couples"] / 2 < size["upper"]
    assert len(result["curve"]) > 4
    assert "--between" in run(f"{line} --theta 1.25 --power 0.8 --between 10 50", code=1).stderr


@pytest.mark.parametrize(
    "line",
    [
        "study fecundability --replicates 1000000000000",
        "study meta --replicates 3000000000 --sd 0.1,0.2",
        "study meta --studies 100000000",
        "study sequential --rates 0.3 0.4 --replicates 1000000000000",
        "fecundability insemination --control fresh --model logit-normal --nodes 100000000",
        "meta crt_devices --control CRT --nodes 100000000",
        "williams --treatments 100000000 --margin 0.3 --sd 0.5 --n 9",
    ],
)
def test_absurd_sizes_are_refused_with_the_limit(line):
    assert re.search(
        r"--(replicates|studies|nodes|treatments) must .*\d,000", run(line, code=2).stderr
    )


def test_marginal():
    line = "marginal dysmenorrhoea --responses y1,y2,y3 --sequence sequence"
    line += ' --logits "treatment + period"'
    result = both(
        f'{line} --association 0 --higher 0 --tables --contrast "treatment[T.B] - treatment[T.C]"'
    )
    close([result["deviance"], result["df"]], [46.3315, 37], atol=1e-4)
    assert (len(result["cells"]), len(result["margins"]), len(result["contrasts"])) == (48, 36, 1)


def test_interim_and_sequential():
    result = both(
        "interim stroke --control placebo --test score --scale log-odds --design triangular "
        "--rates 0.30 0.41 --overrun stroke_overrun"
    )
    assert result["stopped_at"] == 3 and {"z", "v", "lower", "upper"} <= set(result["looks"][0])
    close(
        [result["final"][k] for k in ("estimate", "lower", "upper")],
        [0.0165, -0.3680, 0.4337],
        atol=1e-4,
    )
    assert both("interim stroke --control placebo --check", plot=False)["stopped_at"] is None
    design = "--design pocock --looks 3 --one-sided --alpha 0.025 --effect 0.5"
    close(both(f"sequential {design}", plot=False)["design"]["z"], 2.289478, atol=1e-6)
    assert both(f"sequential - {design}", "look,z,v\n2,15,30\n1,2,15\n")["stopped_at"] == 2


def test_williams():
    row = both("williams --treatments 3 --margin 0.3 --difference 0.2 --sd 0.75 --power 0.8")[
        "rows"
    ][0]
    close([row["n"], row["power"]], [58, 0.800231], atol=1e-6)
    assert len(both("williams dysmenorrhoea --margin 0.1")["pairs"]) == 3
    pilot = both("williams dysmenorrhoea --treatments 3 --margin 0.2 --n 10,20 --simulate 1000")[
        "rows"
    ]
    assert pilot[0]["simulated_power"] < pilot[1]["simulated_power"] and 0.5 < pilot[0]["sd"] < 0.7
    assert both("williams --treatments 2", plot=False)["sequences"] == [["A", "B"], ["B", "A"]]


def test_stepped_wedge():
    row = both(
        "stepped-wedge --clusters 12 --periods 7 --per-period 10 "
        "--baseline 0.2 --effect 0.05 --icc 0.01"
    )["rows"][0]
    close([row["variance"], row["power"]], [8.99009e-4, 0.38504], rtol=2e-4)
    text = "cluster,period,treated,successes,size\na,1,0,4,20\na,2,1,8,20\nb,1,0,4,20\nb,2,0,4,20\n"
    fit = both("stepped-wedge -", text)
    assert fit["status"] == "boundary"
    close(fit["estimates"]["effect"]["estimate"], 0.2, atol=1e-8)


def test_meta():
    result = both("meta crt_devices --control CRT --posterior --sensitivity 0.9,1")
    close(
        [result["estimates"]["log_rate_ratio"][k] for k in ("estimate", "se")],
        [-0.3506, 0.1212],
        atol=1e-4,
    )
    close(
        [result["posterior"]["rate_ratio"]["estimate"], result["sensitivity"][1]["estimate"]],
        [0.712, -0.3506],
        atol=1e-3,
    )


def test_causal_keeps_hostile_labels_as_text():
    rng, labels = (
        np.random.default_rng(0),
        ["$\\bad{$", "__import__('os').remove('x')", "[red]\x1b[2J"],
    )
    rows = [
        f"{rng.choice(['yes', 'no'])},{rng.normal():.4f},{rng.choice(labels)}" for _ in range(200)
    ]
    line, text = (
        "causal - --treatment t --outcome y --propensity site",
        "\n".join(["T,Y,Site", *rows]),
    )
    result = both(line, text)
    assert list(result["estimates"]) == [
        "matching",
        "stratification",
        "iptw",
        "stabilised_iptw",
        "regression",
        "g_computation",
        "aiptw",
        "tmle",
    ]
    assert f"site[{labels[1]}]" in result["balance"] and "\x1b" not in run(line, text).output


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (("163,57", "163,200"), "", "line 2: 200 successes exceed the 163"),
        (("163,57", "-1,0"), "", "line 2: at_risk is -1"),
        (("163,57", "163,"), "", "line 2: successes is missing"),
        (("163,57", "163,5x"), "", "'5x'"),
        (("fresh-first,3,fresh,73,20\n", ""), "", "has cycle 4 but no cycle 3"),
        (("sequence,", "site,"), "", "--design"),
        (("at_risk", "patients"), "", "--column at_risk=HEADER"),
        (("", ""), "--control thawed", "'thawed'"),
        (("", ""), "--order 2", "--model moments"),
        (("", ""), "--model moments --order 9", "number of cycles"),
        (("", ""), "--model moments --form multinomial", "binomial form"),
        (("", ""), "--plot out.docx", ".png"),
    ],
)
def test_bad_input_exits_with_one_message(change, options, message):
    result = run(f"fecundability - --control fresh {options}", TRIAL.replace(*change), code=2)
    assert message in result.stderr and result.stderr.count("\n") == 1 and not result.stdout


def test_missing_extras_say_what_to_install(monkeypatch):
    for module in ("matplotlib.figure", "distributed"):
        monkeypatch.setitem(sys.modules, module, None)
    assert "pip install matplotlib" in run("meta crt_devices --plot a.png", code=2).stderr
    assert "[cluster]" in run("study meta --scheduler tcp://127.0.0.1:1", code=2).stderr


def test_help_has_examples_and_imports_no_jax():
    for command in COMMANDS:
        assert f"  jaxlik {command} " in run(f"{command} --help").stdout
    process = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxlik", "--help"],
        capture_output=True,
        text=True,
    )
    imported = {line.split("|")[-1].strip() for line in process.stderr.splitlines()}
    assert "typer" in imported and not {"jax", "pandas", "numpy"} & imported


def test_the_compilation_cache_is_private(tmp_path):
    def fit(folder):
        command = [
            sys.executable,
            "-m",
            "jaxlik",
            "fecundability",
            "insemination",
            "--control",
            "fresh",
            "--model",
            "homogeneous",
        ]
        return subprocess.run(
            command,
            env={**os.environ, "JAXLIK_CACHE_DIR": str(folder)},
            capture_output=True,
            text=True,
            check=True,
        )

    own, shared = tmp_path / "own", tmp_path / "shared"
    fit(own)
    assert own.stat().st_mode & 0o777 == 0o700 and any(own.iterdir())
    shared.mkdir()
    shared.chmod(0o777)
    assert "other users" in fit(shared).stderr and not any(shared.iterdir())
