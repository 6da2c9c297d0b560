"""The cache of compiled code."""

import os
import stat
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from jax.scipy.stats import logistic, norm

import jaxlik as jl
from jaxlik._engine.compiler.cache import disk, kernels
from jaxlik._engine.compiler.interpreter import loading
from tests.support import close, compilations, python

pytestmark = pytest.mark.way("derivatives")
Y = np.random.default_rng(0).normal(size=16)
posix = pytest.mark.skipif(os.name != "posix", reason="checks Unix permissions")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXLIK_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(kernels, "recent", type(kernels.recent)())
    return tmp_path / "cache"


def afresh(sd=1.0, density=norm):
    """The SE, and how many kernels were compiled, when none is in memory. One is the check's."""
    kernels.recent.kept.clear()
    with compilations() as compiled:
        fit = jl.fit(jl.Model(lambda p, y: density.logpdf(y, p["mu"], sd), {"mu": jl.Real(0.0)}), Y)
    return round(fit.se["mu"], 12), len(compiled)


def test_code_serves_the_same_model_with_any_values_and_no_other_model(cache):
    assert [afresh(), afresh(), afresh(2.0)] == [(0.25, 2), (0.25, 0), (0.5, 0)]
    se, compiled = afresh(density=logistic)
    assert se > 0.3 and compiled == 2


@pytest.mark.way("interpreted")
def test_a_program_for_numpy_is_kept_too(cache, monkeypatch):
    assert afresh() == (0.25, 1)
    monkeypatch.delattr(loading, "plain")
    assert afresh(2.0) == (0.5, 0)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content, other: b"",
        lambda content, other: content[: len(content) // 2],
        lambda content, other: content[:-900] + bytes([content[-900] ^ 1]) + content[-899:],
        lambda content, other: other,
    ],
)
def test_a_damaged_entry_is_mended_in_silence(cache, damage, capfd):
    afresh(density=logistic)
    others = set(cache.iterdir())
    afresh()
    for entry, other in zip(set(cache.iterdir()) - others, others, strict=True):
        entry.write_bytes(damage(entry.read_bytes(), other.read_bytes()))
    assert [afresh(), afresh()] == [(0.25, 2), (0.25, 0)]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "value"), [("disk.processor", lambda: "another"), ("disk.jaxlib.__version__", "0.0")]
)
def test_another_processor_or_version_has_entries_of_its_own(cache, monkeypatch, name, value):
    afresh()
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(f"jaxlik._engine.compiler.cache.{name}", value)
        elsewhere.setattr(disk, "_installation", disk._installation.__wrapped__)
        assert afresh() == (0.25, 2)
    assert afresh() == (0.25, 0)


@posix
def test_only_what_is_the_users_alone_is_loaded(cache, capsys):
    afresh()
    for entry in cache.iterdir():
        assert [stat.S_IMODE(path.stat().st_mode) for path in (cache, entry)] == [0o700, 0o600]
        entry.chmod(0o666)
    assert [afresh(), afresh()] == [(0.25, 2), (0.25, 0)]
    cache.chmod(0o777)
    assert [afresh(), afresh()] == [(0.25, 2), (0.25, 2)]
    assert capsys.readouterr().err.count("other users can write") == 1


def test_it_can_be_switched_off_and_a_bad_folder_costs_only_time(cache, monkeypatch, capsys):
    monkeypatch.chdir(cache.parent)
    monkeypatch.setenv("JAXLIK_CACHE_DIR", "")
    assert afresh() == (0.25, 2) and not list(cache.parent.iterdir())
    cache.write_text("a file")
    monkeypatch.setenv("JAXLIK_CACHE_DIR", str(cache / "below"))
    assert afresh() == (0.25, 2) and "cannot be made" in capsys.readouterr().err


def test_it_stays_within_its_size_and_removes_only_its_own_oldest_files(cache, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 10_000)
    place = disk.folder()
    (place / "notes.txt").write_bytes(bytes(50_000))
    for number in range(40):
        disk.write(place, str(number), bytes(1000))
        os.utime(place / disk._name(str(number)), (number, number))
        assert disk.read(place, "0") == bytes(1000)
        assert sum(path.stat().st_size for path in place.glob("*.kernel")) <= 10_000
    assert disk.read(place, "1") is None and disk.read(place, "39")
    assert (place / "notes.txt").exists()


@pytest.mark.thorough
def test_processes_share_it_at_once_and_load_code_that_calls_lapack(cache):
    code = """
import jax, jax.numpy as jnp, numpy as np, jaxlik as jl
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
loglik = lambda p, y: jnp.linalg.slogdet(p["s"] * np.eye(5))[1] - (p["s"] * y).sum()
print(jl.fit(jl.Model(loglik, {"s": jl.Positive(1.0)}), np.full(2**19, 2.0**-18)).estimate["s"])
print(sum("backend_compile" in name for name in events))
"""
    with ThreadPoolExecutor(3) as pool:
        runs = [*pool.map(python, [code] * 3), python(code)]
    assert [run.stderr for run in runs] == [""] * 4
    close([float(run.stdout.split()[0]) for run in runs], 2.5, rtol=1e-12)
    assert runs[-1].stdout.split()[1] == "0"
    assert len(list(cache.iterdir())) == 3  # the derivatives, the report and the check
