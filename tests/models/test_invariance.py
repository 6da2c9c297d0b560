"""Renaming a column or a level, shuffling the rows or changing a unit changes no answer."""

import functools
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import jaxlik as jl
from jaxlik.designs import sequential, stepped_wedge, williams
from jaxlik.models import causal, fecundability, interim, marginal, meta
from tests.support import close

NAMES = ["center", "scale", "C", "class", "bmi.1", "np", "Âge", "log", "lambda", "Sum", "time"]
LEVELS = ["None", "zeta", "Alpha", "10", "9", "é 2", "=A1", "T.b]", "O'Neil, J", "none.", "$x$"]
changes = given(
    names=st.permutations(NAMES),
    levels=st.permutations(LEVELS),
    unit=st.sampled_from([1 / 365.25, 1 / 12, 7, 1000]),
    seed=st.integers(0, 99),
)
few = settings(max_examples=6)


def shuffled(frame, seed, **options):
    """As a file, with its columns in another order too."""
    frame = frame.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    return jl.File(
        io.StringIO(frame.to_csv(index=False, sep=",;\t"[seed % 3])), decimal=".", **options
    )


def relabelled(values, levels):
    return values.map(dict(zip(sorted(set(values.dropna())), levels, strict=False)))


def same_as(original):
    """Each test gives its answer, which must be that for the data as they were."""
    expected = functools.cache(original)

    def decorate(changed):
        @few
        @changes
        def test(names, levels, unit, seed):
            close(changed(names, levels, unit, seed), expected(), rtol=1e-6, atol=1e-9)

        return test

    return decorate


def estimate(fit, name, factor=1.0):
    assert fit.usable
    return [factor * fit.estimate[name], abs(factor) * fit.se[name], fit.loglik]


RNG = np.random.default_rng(5)
COHORT = pd.DataFrame({"age": RNG.normal(50, 8, 240), "site": RNG.choice([*"abc"], 240)})
COHORT["t"] = RNG.random(240) < expit((COHORT["site"] == "a") + COHORT["age"] / 20 - 3)
COHORT["y"] = RNG.random(240) < expit(COHORT["t"] - (COHORT["site"] == "b") * 1.0)


def effects(source, propensity, **names):
    found = causal.estimate(causal.read(source, propensity=propensity, **names))
    return np.vstack([table[["estimate", "se"]] for table in (found.estimates, found.arms)])


@same_as(lambda: effects(COHORT, "age + I(age**2) + site", treatment="t", outcome="y"))
def test_causal(names, levels, unit, seed):
    age, site, t, y = names[:4]
    columns = {age: COHORT["age"] * unit, site: relabelled(COHORT["site"], levels)}
    columns |= {t: relabelled(COHORT["t"], levels[3:]), y: relabelled(COHORT["y"], levels[5:])}
    source = shuffled(pd.DataFrame(columns), seed, event=levels[6])
    formula = f"C({site}) + {age} + I({age}^2)"
    return effects(source, formula, treatment=t, outcome=y, control=levels[3])


ARMS = pd.DataFrame(
    {
        "study": np.repeat([*"abcd"], 2),
        "treatment": [1, 0] * 4,
        "events": [9, 19, 3, 13, 6, 0, 7, 23],
        "exposure": [413.0, 398, 487, 435, 237, 241, 489, 483],
    }
)


def pooled(data):
    fit = jl.fit(meta.poisson_gamma(), data)
    spread, posterior = meta.heterogeneity(fit), meta.posterior(data).to_numpy().ravel()
    return [*estimate(fit, "log_rate_ratio"), spread.q, spread.deviance, spread.i2, *posterior]


@pytest.mark.thorough
@same_as(lambda: pooled(meta.read(ARMS, control=0)))
def test_meta(names, levels, unit, seed):
    frame = ARMS.assign(study=relabelled(ARMS["study"], levels), exposure=ARMS["exposure"] * unit)
    if seed % 2:
        frame["treatment"] = relabelled(frame["treatment"], levels[4:])
        return pooled(meta.read(shuffled(frame, seed), control=levels[4]))
    wide = frame.pivot(index="study", columns="treatment").set_axis(names[:4], axis=1)
    mapping = dict(zip(["x2i", "x1i", "t2i", "t1i"], names, strict=False))
    return pooled(meta.read(shuffled(wide.reset_index(), seed, columns=mapping)))


VISITS = pd.DataFrame({"id": np.repeat(np.arange(90), 3), "month": np.tile([0.0, 2, 12], 90)})
VISITS["arm"] = VISITS["id"] % 2
VISITS["y"] = RNG.random(270) < expit(VISITS["month"] / 10 + VISITS["arm"] - 1)


def slope(source, response, subject, period, arm, unit=1.0):
    table = marginal.read(source, responses=response, subject=subject, period=period, by=arm)
    model = marginal.model(table, logits=f"{period} + C({arm})", association="1")
    return estimate(jl.fit(model, table), period, unit)


@pytest.mark.filterwarnings("ignore:One .* occurs in more than one center")
@same_as(lambda: slope(VISITS, "y", "id", "month", "arm"))
def test_marginal(names, levels, unit, seed):
    frame = VISITS.assign(month=VISITS["month"] * unit, arm=relabelled(VISITS["arm"], levels))
    frame = frame.assign(y=relabelled(frame["y"], levels[2:]), id=frame["id"] * 37 % 97)
    source = shuffled(
        frame[["y", "id", "month", "arm"]].set_axis(names[:4], axis=1), seed, event=levels[3]
    )
    return slope(source, *names[:4], unit)


WEDGE = pd.DataFrame({"cluster": np.repeat(np.arange(6), 4), "period": np.tile(np.arange(4), 6)})
WEDGE["treated"] = WEDGE["period"] > WEDGE["cluster"] % 3
WEDGE = WEDGE.assign(size=40, successes=RNG.binomial(40, 0.2 + 0.04 * WEDGE["cluster"]))


def wedge(source, **options):
    model = stepped_wedge.model(link="logit", period_effects=True)
    fit = jl.fit(model, stepped_wedge.read(source, **options))
    return [*estimate(fit, "effect"), *fit.estimate["period"]]


@same_as(lambda: wedge(WEDGE))
def test_stepped_wedge(names, levels, unit, seed):
    dates = pd.Timestamp("2019-11-30") + pd.to_timedelta(31 * WEDGE["period"], "D")
    period = [
        WEDGE["period"] * unit,
        dates,
        dates.dt.strftime("%d/%m/%Y"),
        dates.dt.strftime("%d %b %Y"),
    ]
    frame = WEDGE.assign(cluster=relabelled(WEDGE["cluster"], levels), period=period[seed % 4])
    frame["treated"] = relabelled(frame["treated"], levels[6:])
    return wedge(shuffled(frame, seed), control=levels[6])


WOMEN = pd.DataFrame({"treatment": np.arange(150) % 2, "age": RNG.normal(30, 4, 150)})
WAITS = RNG.geometric(RNG.beta(2, 4, 150))
WOMEN = WOMEN.assign(cycles=np.minimum(WAITS, 6), success=WAITS <= 6)


def pregnancy(source, control, age, unit=1.0):
    fit = jl.fit(
        fecundability.beta_ratio(),
        fecundability.read_subjects(source, control=control, covariates=age),
    )
    return [*estimate(fit, "log_theta"), *estimate(fit, f"beta[{age}]", unit)]


@same_as(lambda: pregnancy(WOMEN, 0, "age"))
def test_fecundability(names, levels, unit, seed):
    frame = WOMEN.assign(treatment=relabelled(WOMEN["treatment"], levels), age=WOMEN["age"] * unit)
    if seed % 2:
        frame = frame.loc[frame.index.repeat(frame["cycles"])].rename_axis("subject").reset_index()
        frame["cycle"] = frame.groupby("subject").cumcount() + 1
        frame["success"] &= frame["cycle"] == frame["cycles"]
    frame = frame.assign(success=relabelled(frame["success"], levels[2:])).rename(
        columns={"age": names[0]}
    )
    return pregnancy(shuffled(frame, seed, event=levels[3]), levels[0], names[0], unit)


def monitored(source, control, unit=1.0):
    looks = interim.statistics(interim.read(source, control=control), method="explicit")
    found = sequential.monitor(
        sequential.triangular(0.48 * unit), looks.z / unit, looks.v / unit**2
    )
    return [*looks.z, *looks.v, found.stopped_at, found.final.p, found.final.estimate / unit]


@same_as(lambda: monitored("stroke", "placebo"))
def test_interim(names, levels, unit, seed):
    frame = jl.datasets.load("stroke")
    for j, name in enumerate(("treatment", "intermediate", "final")):
        frame[name] = relabelled(frame[name], levels[2 * j :])
    source = shuffled(
        frame.rename(columns={"final": names[0]}),
        seed,
        event=levels[3:6:2],
        columns={"final": names[0]},
    )
    return monitored(source, levels[1], unit)


def pairs(source):
    found = williams.equivalence(source, margin=0.1)
    return np.sort(found[["difference", "se", "z_lower", "z_upper"]].abs().to_numpy(), axis=None)


@same_as(lambda: pairs("dysmenorrhoea"))
def test_williams(names, levels, unit, seed):
    wide = jl.datasets.load("dysmenorrhoea").query("count > 0").rename_axis("subject").reset_index()
    long = pd.wide_to_long(wide, "y", "subject", "period").reset_index()
    given = pd.Series([s[t - 1] for s, t in zip(long.pop("sequence"), long["period"], strict=True)])
    long = long.assign(treatment=relabelled(given, levels), period=long["period"] * unit)
    long["response"] = relabelled(long.pop("y"), levels[3:])
    return pairs(shuffled(long, seed, event=levels[4]))
