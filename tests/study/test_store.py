import errno
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import filelock
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxlik as jl
from jaxlik.models import fecundability as fec
from tests.support import close

TRIAL, MODELS = fec.Trial(per_sequence=200), {"homogeneous": fec.homogeneous()}
FIXTURE = Path(__file__).parent / "format_1"


def run(replicates, out=None, trial=TRIAL, models=MODELS, **options):
    return jl.study(trial, models, replicates=replicates, out=out, **{"seed": 1, **options})


def parts(folder):
    return sorted(folder.glob("part-*.csv"))


def same(a, b):
    assert_frame_equal(a.summary(), b.summary(), check_exact=True)


def test_extending_shortening_and_reading_with_pandas(tmp_path):
    run(40_000, tmp_path)
    kept = parts(tmp_path)[0].stat().st_mtime_ns
    same(run(70_000, tmp_path), run(70_000))
    same(run(100, tmp_path), run(100))
    same(jl.load_study(tmp_path), run(70_000))
    assert parts(tmp_path)[0].stat().st_mtime_ns == kept
    table = pd.concat(map(pd.read_csv, parts(tmp_path)))
    assert table["replicate"].tolist() == list(range(70_000)) and set(table["status"]) == {
        "converged"
    }


def test_a_killed_run_resumes(tmp_path):
    command = [sys.executable, "-m", "jaxlik", "study", "fecundability", "--models", "homogeneous"]
    command += ["--per-sequence", "200", "--replicates", "50000000", "--out", str(tmp_path)]
    with subprocess.Popen(command) as process:
        deadline = time.time() + 120
        while len(parts(tmp_path)) < 2 and time.time() < deadline:
            time.sleep(0.02)
        try:
            with pytest.raises(ValueError, match="another run"):
                run(10, tmp_path)
        finally:
            process.kill()
    count = (len(parts(tmp_path)) + 1) * 32768 + 5
    same(run(count, tmp_path), run(count))
    assert not list(tmp_path.glob(".*.tmp"))


def test_a_damaged_or_missing_part_is_redone(tmp_path):
    whole = run(70_000, tmp_path)
    first, second, _ = parts(tmp_path)
    second.write_bytes(second.read_bytes().replace(b"0.7", b"0.8", 1))
    with pytest.raises(ValueError, match="damaged"):
        jl.load_study(tmp_path)
    with pytest.warns(UserWarning, match="damaged"):
        same(run(70_000, tmp_path), whole)
    first.unlink()
    with pytest.raises(ValueError, match="lacks replicates 0 to 32767"):
        jl.load_study(tmp_path)
    same(run(70_000, tmp_path), whole)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "seed was 1, now 2"),
        ({"level": 0.9}, "level"),
        ({"trial": fec.Trial(per_sequence=201)}, "per_sequence"),
        ({"trial": fec.Trial(fec.Population.norman_daya(), per_sequence=200)}, "truth"),
        ({"models": {"other": fec.homogeneous()}}, "models"),
        ({"models": {"homogeneous": fec.moments(1)}}, "fits differently"),
    ],
)
def test_other_settings_are_refused_and_nothing_is_touched(tmp_path, change, message):
    run(10, tmp_path)
    before = parts(tmp_path)
    with pytest.raises(ValueError, match=message):
        run(20, tmp_path, **change)
    assert parts(tmp_path) == before


def own(sign=1.0, scale=1.0, rare=0.0, weights=np.ones(4), lower=None):  # noqa: B008
    def loglik(p, y):
        return -weights * (y - p["mu"] - jnp.where(y > 5, rare, 0)) ** 2 / 2 / scale

    def derived(p):
        return {"effect": sign * p["mu"]}

    return {"m": jl.Model(loglik, {"mu": jl.Real(0.0, lower=lower)}, derived=derived)}


NORMAL = jl.Scenario(lambda rng, size: rng.normal(0.5, 1, (size, 4)), {"effect": 0.5})


@pytest.mark.parametrize(
    "change",
    [
        {"sign": -1.0},
        {"scale": 1.0001},
        {"rare": 1.0},
        {"weights": np.r_[1, 1, 1, 1.0001]},
        {"lower": -9},
    ],
)
def test_a_changed_model_is_refused_even_if_the_first_fits_agree(tmp_path, change):
    run(10, tmp_path, NORMAL, own())
    with pytest.raises(ValueError, match="'m' has other code or values"):
        run(20, tmp_path, NORMAL, own(**change))
    assert run(20, tmp_path, NORMAL, own()).replicates == 20


@pytest.mark.parametrize("change", [{"sign": -1.0}, {"scale": 1.1}])
def test_after_an_upgrade_a_changed_model_is_known_by_what_it_reports(tmp_path, change):
    run(10, tmp_path, NORMAL, own())
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    manifest["fingerprint"] |= {"traced_by": "an older version", "programs": {"m": "0"}}
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(ValueError, match="'m' fits differently"):
        run(20, tmp_path, NORMAL, own(**change))
    assert run(20, tmp_path, NORMAL, own()).replicates == 20


def test_data_may_hold_infinity_and_nan(tmp_path):
    def censored(fill):
        def simulate(rng, size):
            y = rng.normal(0.5, 1, (size, 9))
            return np.where(y > 2, fill, np.where(y < -1, -np.inf, y))

        return jl.Scenario(simulate, {"mu": 0.5})

    def loglik(p, y):
        return (
            -jnp.isfinite(y).astype(float) * (jnp.nan_to_num(y, posinf=0, neginf=0) - p["mu"]) ** 2
        )

    models = {"m": jl.Model(loglik, {"mu": jl.Real(0.0)})}
    run(10, tmp_path, censored(np.nan), models)
    same(run(20, tmp_path, censored(np.nan), models), run(20, None, censored(np.nan), models))
    with pytest.raises(ValueError, match="other data"):
        run(30, tmp_path, censored(np.inf), models)


def test_foreign_and_newer_folders_are_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(ValueError, match="other files"):
        run(10, tmp_path)
    (tmp_path / "manifest.json").write_text(
        json.dumps({"format": "jaxlik-study", "format_version": 2})
    )
    with pytest.raises(ValueError, match="upgrade"):
        run(10, tmp_path)
    with filelock.FileLock(tmp_path / ".lock"), pytest.raises(ValueError, match="another run"):
        run(10, tmp_path)


def test_a_full_disk_is_a_clear_error_and_loses_nothing(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    run(100, tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match=r"No space left.*resume"):
            run(200, tmp_path)
    same(jl.load_study(tmp_path), run(100))


def test_a_name_that_looks_like_a_formula_is_written_as_text(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.csv", None)
    whole = run(5, tmp_path, models={"=1+1": fec.homogeneous()})
    assert set(pd.read_csv(parts(tmp_path)[0])["model"]) == {"'=1+1"}
    same(jl.load_study(tmp_path), whole)


def test_format_1_opens_and_extends(tmp_path):
    stored, table = jl.load_study(FIXTURE), pd.read_csv(parts(FIXTURE)[0])
    assert (stored.replicates, stored.seed) == (12, 1)
    close(stored.summary()["median"], table["estimate"].median(), rtol=1e-12)
    shutil.copytree(FIXTURE, tmp_path / "copy")
    close(run(20, tmp_path / "copy").to_frame()["estimate"][:12], table["estimate"], rtol=1e-9)
