import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxlik as jl
from tests.support import close, quiet, reference


def random_intercept(nodes, clusters=15):
    def loglik(p, d):
        eta = jnp.concatenate([jnp.zeros(1), p["period"]])[d["period"] - 1] + p["intercept"]

        def given(u):
            return jl.logprob.binomial_logit(d["incidence"], d["size"], eta + u)

        return jl.quadrature.normal(
            given, p["sd"], clusters=d["herd"] - 1, n_clusters=clusters, nodes=nodes
        )

    return jl.Model(
        loglik,
        {"intercept": jl.Real(0.0), "period": jl.Real(np.zeros(3)), "sd": jl.Real(1.0, lower=0)},
    )


@pytest.mark.parametrize(("nodes", "case"), [(25, "agq25"), (1, "laplace")])
@pytest.mark.thorough
def test_lme4(nodes, case):
    table, expected = reference("glmm_cbpp")
    fit, answer = jl.fit(random_intercept(nodes), table), expected["fits"][case]
    rows = fit.to_frame()
    close(rows["estimate"], [*answer["estimate"].values(), answer["sd_random"]], atol=1e-4)
    close(rows["se"][:4], list(answer["se"].values()), atol=1e-4)
    close(fit.loglik, answer.get("loglik_full", answer["loglik_lme4"]), atol=1e-4)
    assert jl.quadrature.check_nodes(fit).ok == (nodes == 25)
    if nodes == 1:
        assert jl.check_derivatives(fit.model, table)
    else:
        close(
            np.log(jl.confint(fit, "sd")),
            expected["fits"]["exact"]["profile95"]["log_sd"],
            atol=1e-4,
        )


@pytest.mark.thorough
def test_unequal_normal_clusters_in_a_batch_match_the_closed_form():
    codes = np.repeat(np.arange(6), [1, 2, 3, 5, 8, 800])

    def integrated(p, y):
        return jl.quadrature.normal(
            lambda u: norm.logpdf(y, p["mu"] + u), p["sd"], clusters=codes, nodes=3
        )

    def closed(p, y):
        sizes = np.bincount(codes)
        return norm.logpdf(
            jax.ops.segment_sum(y, codes, 6) / sizes, p["mu"], jnp.sqrt(p["sd"] ** 2 + 1 / sizes)
        )

    rng = np.random.default_rng(0)
    ys = rng.normal(size=(40, len(codes))) + rng.normal(0, 0.5, (40, 6))[:, codes]
    params = {"mu": jl.Real(0.0), "sd": jl.Real(1.0, lower=0)}
    ours, exact = (jl.fit_many(jl.Model(f, params), ys) for f in (integrated, closed))
    np.testing.assert_array_equal(ours.status, exact.status)
    assert set(ours.status) == {jl.Status.CONVERGED, jl.Status.BOUNDARY}
    close(ours.estimate["sd"], exact.estimate["sd"], atol=1e-7)
    close(ours.se["mu"], exact.se["mu"], rtol=1e-6)
    with pytest.raises(ValueError, match="does not call"):
        jl.quadrature.check_nodes(exact)


def test_log_space_moving_limits_and_bad_codes():
    def mass(top):
        return jl.quadrature.interval(
            lambda x: 700 * jnp.log(x) + 1500 * jnp.log1p(-x), 0, top, nodes=200
        )

    close(mass(0.33), special.betaln(701, 1501) + stats.beta.logcdf(0.33, 701, 1501), rtol=1e-12)
    close(
        jax.grad(mass)(0.33),
        stats.beta.pdf(0.33, 701, 1501) / stats.beta.cdf(0.33, 701, 1501),
        rtol=1e-8,
    )
    far = jl.quadrature.normal(lambda u: norm.logpdf(50.0, u, 0.01), 1.0)
    close(far, norm.logpdf(50.0, 0, np.hypot(1, 0.01)), rtol=1e-10)
    model = jl.Model(
        lambda p, d: jl.quadrature.normal(
            lambda u: -((u - p["a"]) ** 2), 1.0, clusters=d, n_clusters=2, nodes=1
        ),
        {"a": jl.Real(0.0)},
    )
    assert quiet(jl.fit, model, np.array([0, 1, 2])).status == jl.Status.NON_FINITE


def clustered(nodes):
    def loglik(p, s):
        def given(u):
            return jl.logprob.binomial_logit(s, 3, p["intercept"] + u)

        return jl.quadrature.normal(given, p["sd"], nodes=nodes)

    return jl.Model(loglik, {"intercept": jl.Real(0.0), "sd": jl.Real(1.0, lower=0)})


@pytest.mark.slow
def test_too_few_nodes_are_told_of_and_a_profile_raises_them():
    s = np.array([0, 1, 0, 3, 2, 3, 0, 1, 2, 3, 0, 3.0])
    with pytest.warns(jl.FitWarning, match="too few nodes: twice"):
        crude = jl.fit(clustered(3), s)
    with pytest.warns(jl.FitWarning, match="too few nodes in 1 of 2 fits"):
        jl.fit_many(clustered(3), np.stack([s, np.resize([1, 2.0], 12)]))
    with pytest.warns(jl.FitWarning, match="too few nodes"):
        jl.lr_test(crude, {"intercept": 1})
    close(
        jl.confint(crude, "intercept"),
        jl.confint(jl.fit(clustered(151), s), "intercept"),
        atol=0.02,
    )
