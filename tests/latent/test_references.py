"""The gallery's mixed and state-space models, from plain starts, against lme4 and TMB."""

import numpy as np
import pandas as pd
import pytest

import jaxlik as jl
from experiments.gallery import mixed
from tests.support import close, quiet, reference


def columns(frame, *terms):
    return np.column_stack([np.ones(len(frame)), *(frame.eval(term) for term in terms)]) * 1.0


def codes(column):
    return pd.factorize(column)[0]


def arrays(**data):
    return {name: np.asarray(x) for name, x in data.items()}


def agrees(fit, expected, estimate=None, se=None, sds=()):
    """To the precision that the references state."""
    close(fit.loglik, expected["loglik"], atol=1e-6)
    close(
        fit.estimate["beta"] if estimate is None else estimate,
        [*expected["estimate"].values()],
        atol=1e-5,
    )
    close(fit.se["beta"] if se is None else se, [*expected["se"].values()], rtol=1e-4)
    if "cov" in fit.estimate:
        found = np.sqrt(np.diag(fit.estimate["cov"]))
        close(
            fit.estimate["cov"][0, 1] / found.prod(), *expected["correlation"].values(), atol=1e-5
        )
    else:
        found = [fit.estimate[name] for name in sds]
    if len(found):
        close(found, [*expected["sd"].values()], atol=1e-5)
    if "sd_residual" in expected:
        close(fit.estimate["sd"], expected["sd_residual"], atol=1e-5)


def modes_agree(modes, expected, elements):
    for (name, index), own in zip(elements, expected["modes"].values(), strict=True):
        close(modes.mode[name][index], own["mode"], atol=1e-5)
        close(modes.sd[name][index], own["sd"], atol=1e-9, rtol=1e-5)
        if "sd_with_parameter_uncertainty" in own:
            close(modes.se[name][index], own["sd_with_parameter_uncertainty"], rtol=1e-4)


def slopes_agree(fit, expected):
    modes = fit.modes(lambda p, d: {"effects": mixed.effects(p)})
    modes_agree(modes, expected, [("effects", (i, j)) for i in range(3) for j in range(2)])


def intercepts_agree(fit, expected):
    pairs = [(u, sd) for u, sd in (("u", "sd_group"), ("v", "sd_other")) if sd in fit.estimate]
    modes = fit.modes(lambda p, d: {u: p[sd] * p[u] for u, sd in pairs})
    modes_agree(modes, expected, [(u, i) for u, _ in pairs for i in range(3)])


def sleepstudy():
    frame, expected = reference("lmm_sleepstudy")
    data = arrays(
        y=frame.reaction, x=columns(frame, "days"), z=frame.days, group=codes(frame.subject)
    )
    return data, expected["fits"]


def test_sleepstudy():
    data, fits = sleepstudy()
    fit = jl.fit(mixed.normal_slopes(data), data)
    agrees(fit, fits["ml_glmmTMB"])
    slopes_agree(fit, fits["ml_glmmTMB"])


@pytest.mark.slow
def test_sleepstudy_by_reml_and_the_check_is_quiet():
    data, fits = sleepstudy()
    fit = jl.fit(mixed.normal_slopes(data, reml=True), data)
    modes = fit.modes()
    agrees(fit, fits["reml_glmmTMB"], modes.mode["beta"], modes.sd["beta"])
    check = jl.check_laplace(jl.fit(mixed.normal_slopes(data), data))
    assert check and abs(check.loglik_change) < 1e-8


@pytest.mark.parametrize("reml", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_dyestuff_has_a_variance_of_zero(reml):
    frame, expected = reference("lmm_dyestuff2")
    data = arrays(y=frame["yield"], x=columns(frame), group=codes(frame.batch))
    fit = quiet(jl.fit, mixed.normal_intercepts(data, reml=reml), data)
    assert fit.status == jl.Status.BOUNDARY and fit.estimate["sd_group"] == 0
    if reml:
        modes = fit.modes()
        agrees(fit, expected["fits"]["reml_lme4"], modes.mode["beta"], modes.sd["beta"])
    else:
        agrees(fit, expected["fits"]["ml_lme4"], sds=["sd_group"])
        intercepts_agree(fit, expected["fits"]["ml_lme4"])


@pytest.mark.parametrize("sign", [1, -1])
def test_early_has_a_correlation_of_one(sign):
    frame, expected = reference("lmm_early_singular")
    x = columns(frame, "time", "treated", "time * treated")
    data = arrays(y=frame.cog, x=x, z=sign * frame.time, group=codes(frame.id))
    fit, own = quiet(jl.fit, mixed.normal_slopes(data), data), expected["fits"]["ml_tmb_cholesky"]
    assert fit.status == jl.Status.BOUNDARY and "cov is singular" in fit.message
    agrees(fit, own | {"correlation": {"id": -sign}})


@pytest.mark.slow
@pytest.mark.parametrize(("nodes", "entry"), [(1, "laplace"), (25, "agq25")])
def test_cbpp(nodes, entry):
    frame, expected = reference("glmm_cbpp")
    x, own = columns(frame, *(f"period == {k}" for k in (2, 3, 4))), expected["fits"][entry]
    data = arrays(y=frame.incidence, size=frame["size"], x=x, group=codes(frame.herd))
    fit = jl.fit(mixed.binary_intercepts(data, nodes=nodes), data)
    own |= {"loglik": own.get("loglik_full", own["loglik_lme4"]), "sd": {"": own["sd_random"]}}
    agrees(fit, own, sds=["sd_group"])


@pytest.mark.slow
@pytest.mark.parametrize(("nodes", "entry"), [(1, "laplace_glmmTMB"), (15, "agq25")])
def test_contraception(nodes, entry):
    frame, expected = reference("glmm_contraception")
    x = columns(frame, "age", "age2", "urban", "children")
    data = arrays(y=frame.use, x=x, z=frame.urban, group=codes(frame.district))
    fit = jl.fit(mixed.binary_slopes(data, nodes=nodes), data)
    agrees(fit, expected["fits"][entry])
    if nodes == 1:
        slopes_agree(fit, expected["fits"][entry])


def test_toenail_and_the_check_fires():
    frame, expected = reference("glmm_toenail")
    x, fits = columns(frame, "terbinafine", "time", "terbinafine * time"), expected["fits"]
    data = arrays(y=frame.severe, size=1, x=x, group=codes(frame.patient))
    with pytest.warns(jl.FitWarning, match="may be crude"):
        fit = jl.fit(mixed.binary_intercepts(data), data)
    agrees(fit, fits["laplace_glmmTMB"], sds=["sd_group"])
    check = jl.check_laplace(fit)
    assert not check and "too crude" in check.message
    close(check.table["better"][:4], [*fits["agq100_lme4"]["estimate"].values()], atol=1e-3)
    close(check.loglik_change, fits["agq100_lme4"]["loglik"] - fit.loglik, atol=1e-3)


@pytest.mark.slow
def test_toenail_by_quadrature():
    frame, expected = reference("glmm_toenail")
    x, fits = columns(frame, "terbinafine", "time", "terbinafine * time"), expected["fits"]
    data = arrays(y=frame.severe, size=1, x=x, group=codes(frame.patient))
    intercepts_agree(quiet(jl.fit, mixed.binary_intercepts(data), data), fits["laplace_glmmTMB"])
    with pytest.warns(jl.FitWarning, match="too few nodes"):
        agrees(
            jl.fit(mixed.binary_intercepts(data, nodes=25), data),
            fits["agq25_lme4"],
            sds=["sd_group"],
        )
    agrees(
        jl.fit(mixed.binary_intercepts(data, nodes=100), data),
        fits["agq100_lme4"],
        sds=["sd_group"],
    )


@pytest.mark.slow
def test_nested_wedge():
    frame, expected = reference("glmm_stepped_wedge_nested")
    x, fits = columns(frame, *(f"period == {k}" for k in range(2, 6)), "treated"), expected["fits"]
    data = arrays(
        y=frame.events, size=frame["size"], x=x, group=codes(frame.cluster), other=codes(frame.cell)
    )
    fit = jl.fit(mixed.two_factors(data), data)
    agrees(fit, fits["laplace_glmmTMB"], sds=["sd_group", "sd_other"])
    intercepts_agree(fit, fits["laplace_glmmTMB"])
    smaller = jl.fit(mixed.binary_intercepts(data), data)
    agrees(smaller, fits["laplace_cluster_only"], sds=["sd_group"])
    for null in ({"sd_other": 0}, smaller):
        test = jl.lr_test(fit, null)
        close([test.statistic, test.p], [*expected["test_cell_variance"].values()], atol=1e-6)


@pytest.mark.slow
def test_verbagg():
    frame, expected = reference("glmm_verbagg")
    x, own = (
        columns(frame, "anger", "male", "scold", "shout", "self"),
        expected["fits"]["laplace_glmmTMB"],
    )
    data = arrays(y=frame.y, size=1, x=x, group=codes(frame.id), other=codes(frame["item"]))
    fit = jl.fit(mixed.two_factors(data), data)
    agrees(fit, own, sds=["sd_group", "sd_other"])
    intercepts_agree(fit, own)


@pytest.mark.slow
@pytest.mark.parametrize(
    "entry", ["additive_laplace_tmb", "multiplicative_laplace_tmb", "multiplicative_exact"]
)
def test_orange(entry):
    frame, expected = reference("nlmm_orange")
    data, own = (
        arrays(y=frame.circumference, z=frame.age, group=codes(frame.tree)),
        expected["fits"][entry],
    )
    options = {"multiplicative": "additive" not in entry, "nodes": 15 if "exact" in entry else 1}
    fit = jl.fit(mixed.growth_curves(data, **options), data)
    agrees(
        fit,
        own,
        *([x[name] for name in own["estimate"]] for x in (fit.estimate, fit.se)),
        ["sd_group"],
    )
    if "modes" in own:
        intercepts_agree(fit, own)


@pytest.mark.slow
def test_discoveries():
    frame, expected = reference("ssm_discoveries_ar1")
    data, own, exact = (
        arrays(y=frame["count"]),
        *map(expected["fits"].get, ("laplace_tmb", "exact")),
    )
    fit = jl.fit(mixed.poisson_ar1(data), data)
    close(fit.loglik, own["loglik"], atol=1e-6)
    close([*fit.estimate.values()], [*own["estimate"].values()], atol=1e-5)
    close([*fit.se.values()], [*own["se"].values()], rtol=1e-4)
    modes = fit.modes(lambda p, d: {"state": p["sd"] * p["u"]})
    modes_agree(modes, own, [("state", year - 1860) for year in (1860, 1885, 1909, 1959)])
    check = jl.check_laplace(fit)
    assert check
    off = np.abs(check.table["better"] - [*exact["estimate"].values()]) / check.table["se"]
    assert np.all(off < 3 * check.table["error"])


@pytest.mark.slow
def test_nile():
    frame, expected = reference("ssm_nile")
    data, own = arrays(y=frame.flow), expected["fits"]["laplace_tmb"]
    fit = jl.fit(mixed.local_level(data), data)
    sds, errors = (np.array([*x.values()]) for x in (fit.estimate, fit.se))
    agrees(fit, own, np.log(sds), errors / sds, ["sd_level"])
    modes_agree(fit.modes(), own, [("level", year - 1871) for year in (1871, 1898, 1920, 1970)])
