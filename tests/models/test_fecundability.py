import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxlik as jl
from experiments import fecundability as paper
from experiments.fecundability import model
from jaxlik.models import fecundability as fec
from tests.support import close, quiet, reference

INSEMINATION = fec.read("insemination", control="fresh")
NORMAN_DAYA = fec.Population.norman_daya()


def expected(cycles=5, population=NORMAN_DAYA):
    return fec.Trial(population, ["CECEC"[:cycles], "ECECE"[:cycles]]).expected()


def agrees(result, theta, se):
    found = (
        (result.theta, result.se)
        if hasattr(result, "theta")
        else (result.estimate["theta"], result.se["log_theta"])
    )
    close(found, (theta, se), atol=2e-4)


@pytest.mark.parametrize("cycles", paper.NORMAN_DAYA)
def test_norman_daya_moments(cycles):
    for order, values in enumerate(paper.NORMAN_DAYA[cycles], 1):
        agrees(jl.fit(fec.moments(order), paper.first_cycles(cycles)), *values)


def test_norman_daya_beta_geometric_and_comparators():
    data = expected()
    values = paper.RULES
    fits = {rule: jl.fit(model(rule), data) for rule in values}
    for rule, fit in fits.items():
        agrees(fit, *values[rule])
    names = [f"{k}_{arm}" for k in ("gamma", "delta") for arm in ("control", "experimental")]
    close(
        [fits["failure-ratio"].estimate[k] for k in names],
        [6.4852, 3.1203, 0.9686, 0.5742],
        atol=2e-4,
    )
    close([fits["even-cycle"].estimate[k] for k in names[:2]], [6.3137, 3.1543], atol=2e-4)
    close(fec.pooled(data).theta, 2.0986, atol=2e-4)
    for cycles, se in ((1, 0.0828), (3, 0.0704), (5, 0.0651)):
        agrees(fec.mantel_haenszel(expected(cycles), odd_cycles=True, se="test-based"), 2, se)
    varied = expected(population=fec.Population([0.1, 0.4], [0.25, 0.8], [0.8, 0.2]))
    rates = varied.successes / varied.at_risk
    ratios = np.where(varied.treatment[1], rates[1] / rates[0], rates[0] / rates[1])
    close(ratios, [2.25, 2.7669, 2.4245, 2.5680, 2.4847], atol=2e-4)


def test_a_parallel_design_drops_the_cross_over_terms():
    data = fec.Trial(NORMAN_DAYA, ["CCCCC", "EEEEE"]).expected()
    close(fec.pooled(data).theta, 1.8320, atol=2e-4)
    agrees(jl.fit(fec.moments(5), data), 2.0, 0.0629)
    for rule in ("failure-ratio", "cohlen", "free"):
        fit = jl.fit(model(rule), data)
        agrees(fit, 1.9433, 0.0779)
        assert fit.n_parameters == 4
    with pytest.raises(ValueError, match="alternating"):
        jl.fit(model("even-cycle"), data)


@pytest.mark.parametrize(
    ("name", "df"), list(zip(paper.INSEMINATION, (9, 8, 7, 8, 8, 6, 6), strict=True))
)
def test_insemination(name, df):
    theta, se, deviance = paper.INSEMINATION[name]
    pearson = {"free": 5.5833, "even-cycle": 5.2799}.get(name)
    fit = jl.fit(model(name), INSEMINATION)
    agrees(fit, theta, se)
    goodness = fec.goodness_of_fit(fit)
    close([goodness.deviance, goodness.df], [deviance, df], atol=2e-4)
    rates = fec.fitted_rates(fit)
    squares = (
        rates.at_risk * (rates.observed - rates.fitted) ** 2 / (rates.fitted * (1 - rates.fitted))
    )
    close(goodness.pearson, pearson or squares.sum(), atol=2e-4)
    assert jl.check_derivatives(model(name), INSEMINATION)


def test_insemination_comparators_and_the_homogeneous_model():
    agrees(fec.pooled(INSEMINATION), 0.3637, 0.1531)
    agrees(fec.mantel_haenszel(INSEMINATION), 0.3739, 0.1552)
    agrees(fec.mantel_haenszel(INSEMINATION, se="test-based"), 0.3739, 0.1455)
    agrees(fec.pooled(INSEMINATION, odd_cycles=True), 0.3323, 0.2024)
    agrees(fec.mantel_haenszel(INSEMINATION, odd_cycles=True), 0.3451, 0.2004)
    fit = jl.fit(fec.homogeneous(), INSEMINATION)
    agrees(fit, 0.3637, 0.1531)
    close(fit.estimate["risk_difference"], 50 / 489 - 131 / 466, atol=1e-10)
    close(fit.estimate["odds_ratio"], 50 / 439 / (131 / 335), rtol=1e-10)
    assert jl.check_derivatives(fec.homogeneous(), INSEMINATION)


def test_whether_fitted_moments_belong_to_a_distribution():
    assert fec.valid_moments(jl.fit(fec.moments(3), fec.Trial(sequences=["CEC", "ECE"]).expected()))
    assert not fec.valid_moments(jl.fit(fec.moments(4), INSEMINATION))
    second = jl.fit(fec.moments(2), INSEMINATION)
    mean, square = second.estimate["moments"]
    assert square < mean**2 and not fec.valid_moments(second)


@pytest.mark.thorough
def test_canonical_moments_are_the_raw_ones_kept_valid():
    data = fec.Trial(sequences=["CEC", "ECE"], per_sequence=200).draw(200, seed=3)
    raw, canonical = (jl.fit_many(fec.moments(3, canonical=c), data) for c in (False, True))
    valid = fec.valid_moments(raw)
    assert 0 < valid.mean() < 1 and fec.valid_moments(canonical).all() and canonical.usable.all()
    close(canonical.loglik[valid], raw.loglik[valid], atol=1e-8)
    close(canonical.se["log_theta"][valid], raw.se["log_theta"][valid], rtol=1e-5)
    assert (canonical.status[~valid] == jl.Status.BOUNDARY).all()
    assert jl.check_derivatives(fec.moments(3, canonical=True), data[0])


@pytest.mark.slow
def test_the_multinomial_form_has_the_same_maximum():
    trial = fec.Trial(sequences=["CCEE", "EECC", "CE"], per_sequence=30, dropout=0.1)
    data = trial.draw(300, seed=2)
    binomial, multinomial = (
        jl.fit_many(fec.moments(3, form=f), data) for f in ("binomial", "multinomial")
    )
    assert multinomial.usable.all() and (multinomial.status == jl.Status.BOUNDARY).any()
    close(multinomial.loglik, binomial.loglik, atol=1e-6)
    assert jl.check_derivatives(fec.moments(3, form="multinomial"), trial.expected())
    with pytest.raises(
        ValueError, match=r"'fresh-first' has 130 at risk in cycle 2.*binomial form"
    ):
        jl.fit(fec.moments(3, form="multinomial"), INSEMINATION)


@pytest.mark.slow
def test_profile_limits_slide_along_the_edge_of_the_admissible_region():
    data = fec.Trial(per_sequence=40).draw(150, seed=1)
    fits = jl.fit_many(fec.moments(5), data)
    assert np.mean(fits.status == jl.Status.BOUNDARY) > 0.1
    for limit in jl.confint(fits, "log_theta"):
        start = {"moments": np.eye(5)[0] * 0.05 / np.maximum(np.exp(limit), 1)[:, None]}
        held = jl.fit_many(fec.moments(5), data, fixed={"log_theta": limit}, start=start)
        close(2 * (fits.loglik - held.loglik), 3.841459, atol=1e-4)


@pytest.mark.slow
def test_the_papers_simulation():
    trial, models = fec.Trial(), {str(name): model(name) for name in paper.SIMULATION}
    close(np.exp(trial.truth["log_theta"]), 2.0419, atol=2e-4)
    thetas = [2.1787, 2.0603, 2.0194, 2.0158, 2.0167, 1.9487, 2.1025, 2.0436]
    errors = [0.0593, 0.0546, 0.0532, 0.0532, 0.0551, 0.0648, 0.0811, 0.0861]
    for each, theta, se in zip(models.values(), thetas, errors, strict=True):
        agrees(jl.fit(each, trial.expected()), theta, se)
    summary = jl.study(trial, models, replicates=10_000, seed=1).summary()
    median, sd, se = np.array(list(paper.SIMULATION.values())).T
    close(np.exp(summary["median"]), median, atol=0.06)
    close(summary["empirical_sd"], sd, atol=0.01)
    close(summary["mean_se"], se, atol=0.005)


def failure_ratio_deviance(x, n, s, treated):
    """The specification's formula, in its own parameters."""
    control, experimental, delta_c, delta_e = x
    u_e = np.cumsum(treated, 1) - treated
    u_c, phi = np.arange(5) - u_e, (1 - 1 / experimental) / (1 - 1 / control)
    h = 1 / np.where(
        treated, experimental + delta_e * (u_e + phi * u_c), control + delta_c * (u_c + u_e / phi)
    )
    return -np.sum(s * np.log(h) + (n - s) * np.log1p(-h))


@pytest.mark.slow
def test_small_trials_end_at_the_true_maximum():
    data = fec.Trial(per_sequence=40).draw(20_000, seed=1)
    fits = jl.fit_many(fec.beta_geometric(), data)
    assert fits.usable.mean() >= 0.995 and 0.2 < np.mean(fits.status == jl.Status.BOUNDARY) < 0.4
    assert all("Infinite: " in text for text in fits.message[~fits.usable])
    rng = np.random.default_rng(0)
    for i in [*range(40), *np.argsort(fits.iterations * fits.usable)[-15:]]:
        for start in rng.uniform([1.5, 1.5, 0, 0], [12, 12, 4, 4], (4, 4)):
            arguments = (data.at_risk[i], data.successes[i], data.treatment)
            bounds = [(1.0001, None)] * 2 + [(0, None)] * 2
            found = optimize.minimize(
                failure_ratio_deviance, start, arguments, bounds=bounds, tol=1e-13
            )
            assert -found.fun < fits.loglik[i] + 1e-6


def test_weinberg_and_gladen():
    table, answers = reference("ttp_weinberg_gladen")
    groups = dict(list(table.groupby("treatment")))
    groups["pooled"] = table.groupby("cycle", as_index=False)[["at_risk", "successes"]].sum()
    fits = {name: jl.fit(fec.beta_geometric(), fec.read(rows)) for name, rows in groups.items()}
    for name, fit in fits.items():
        answer = answers["fits"][name]
        close([fit.loglik, fit.estimate["p"]], [answer["loglik"], answer["mean_p"]], atol=1e-7)
        for key in ("alpha", "beta"):
            close(
                [fit.estimate[key], fit.se[key]],
                [answer["estimate"][key], answer["se"][key]],
                rtol=1e-6,
            )
            close(jl.confint(fit, key), answer["profile95"][key], rtol=1e-5)
        plain = jl.fit(fec.homogeneous(), fit.data)
        close([plain.estimate["p"], plain.loglik], list(answer["geometric"].values()), atol=1e-7)
    both = jl.fit(fec.beta_geometric(), fec.read(table, control="nonsmoker", design="parallel"))
    test = jl.lr_test(both, fits["pooled"])
    close([test.statistic, test.df], list(answers["lrt_groups"].values()), atol=1e-6)


def test_random_trials_have_the_expected_counts():
    trial = fec.Trial(NORMAN_DAYA, ["CCE", "E"], per_sequence=[100, 50], dropout=0.25)
    mean, drawn = trial.expected(), trial.draw(20_000, seed=0)
    close(mean.at_risk[:, :2], [[100, 100 * 0.84 * 0.75], [50, 0]], atol=1e-10)
    close(mean.successes[0, 2], 100 * 0.75**2 * (0.8 * 0.81 * 0.2 + 0.2 * 0.36 * 0.8), atol=1e-10)
    close(drawn.successes.mean(axis=0), mean.successes, atol=0.1)
    close(drawn.at_risk.mean(axis=0), mean.at_risk, atol=0.15)


def test_parametric_bootstrap_of_a_built_in_model():
    fit = jl.fit(fec.beta_geometric(), fec.Trial().replicate(0, seed=5))
    summary = jl.bootstrap(fit, replicates=1000, seed=1, method="parametric").summary()
    close(summary.loc["log_theta", "se"], fit.se["log_theta"], rtol=0.1)


def test_an_arm_without_successes_diverges():
    data = expected()
    data = fec.CycleCounts(data.at_risk, data.successes * (1 - data.treatment), data.treatment)
    fit = quiet(jl.fit, fec.beta_geometric(), data)
    assert (fit.status, fit.estimate["theta"]) == (jl.Status.DIVERGED, 0)
    with pytest.warns(jl.FitWarning, match="no standard error"):
        assert np.isnan(fec.pooled(data).se)


def test_a_bad_replicate_warns_and_is_counted():
    data = fec.Trial().draw(3, seed=0)
    successes = data.successes.copy()
    successes[1, 0, 2] = 5000
    with pytest.warns(UserWarning, match="replicate 1, sequence 1, cycle 3"):
        broken = fec.CycleCounts(data.at_risk, successes, data.treatment)
    assert jl.fit_many(fec.beta_geometric(), broken).status.tolist() == [0, jl.Status.NON_FINITE, 0]


def test_reading_needs_the_design_and_follows_it():
    table = jl.datasets.load("insemination")
    bare = table.drop(columns="sequence").sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match="--design"):
        fec.read(bare, control="fresh")
    np.testing.assert_array_equal(
        fec.read(bare, control="fresh", design="alternating").at_risk, INSEMINATION.at_risk
    )
    assert fec.read(bare, control="fresh", design="parallel").sequences == ("fresh", "frozen")
    with pytest.raises(ValueError, match="not parallel"):
        fec.read(table, control="fresh", design="parallel")
    with pytest.raises(ValueError, match="row 12: it repeats"):
        fec.read(pd.concat([table, table[:1]], ignore_index=True), control="fresh")
