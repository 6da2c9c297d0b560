"""Models with a subject effect integrated out. Each gives the log-probability of a history."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit

import jaxlik as jl
from jaxlik._checks import one_of, whole_number
from jaxlik._memo import once
from jaxlik._toolkit import sealed
from jaxlik.models.fecundability._counts import CycleCounts, Design
from jaxlik.models.fecundability._hazard import Values, design_of, hazard_model, rate
from jaxlik.models.fecundability._subjects import Subjects

MOST_CLASSES = 50


@dataclasses.dataclass(frozen=True, eq=False)
class _Family:
    """`history(p, subjects, treatment term, covariate term)`; `start(control rate, ceiling)`."""

    history: Callable[[Values, Subjects, Any, Any], jax.Array]
    params: Values
    start: Callable[[Any, Any], Values]
    odds: bool
    sterile: bool
    steady_covariates: bool = False


def _loglik(family: _Family, effect: str, p: Values, data: Subjects) -> jax.Array:
    covariates = data.x @ p["beta"] if "beta" in p else jnp.zeros(data.at_risk.shape)
    fertile = family.history(p, data, p.get(effect, 0.0) * data.treatment, covariates)
    if not family.sterile:
        return fertile
    waiting = jnp.sum(data.successes, axis=1) == 0
    never = jnp.log(p["sterile"] + (1 - p["sterile"]) * jnp.exp(fertile * waiting))
    return jnp.where(waiting, never, jnp.log1p(-p["sterile"]) + fertile)


@functools.cache
def _build(
    family: _Family, two_arms: bool, covariates: tuple[str, ...], design: Design | None
) -> jl.Model:
    effect = "log_odds_ratio" if family.odds else "log_theta"
    loglik = functools.partial(_loglik, family, effect)
    params = {**({effect: jl.Real(0.0)} if two_arms else {}), **family.params}
    params |= {"beta": jl.Real(np.zeros(len(covariates)))} if covariates else {}
    params |= {"sterile": jl.Real(0.05, lower=0, upper=1)} if family.sterile else {}

    def start(data: Any) -> Values:
        treated = design.experimental if design else data.treatment
        rates = rate(data, 1 - treated), rate(data, treated)
        link = logit if family.odds else jnp.log
        values = {effect: link(rates[1]) - link(rates[0])} if two_arms else {}
        # The largest control probability that keeps the experimental one below 1.
        ceiling = jnp.minimum(rates[0] / rates[1], 1.0) if two_arms else 1.0
        return {**values, **family.start(rates[0], ceiling)}

    def derived(p: Values) -> Values:
        return {effect.removeprefix("log_"): jnp.exp(p[effect])} if two_arms else {}

    ranges = {effect.removeprefix("log_"): (0.0, np.inf)}
    if design is None:
        labels = {"beta": covariates}
        return sealed(jl.Model(loglik, params, derived=derived, start=start, labels=labels), ranges)

    # A cell's hazard compares the chance of failing up to and through its cycle.
    sequences, cycles = design.treatment.shape
    failing = np.tile(np.tri(cycles), (sequences, 1))
    waiting = Subjects(failing, 0 * failing, np.repeat(design.experimental * 1.0, cycles, axis=0))

    def hazard(p: Values, data: CycleCounts) -> jax.Array:
        return -jnp.expm1(jnp.diff(loglik(p, waiting).reshape(sequences, cycles), prepend=0.0))

    return sealed(hazard_model(hazard, params, derived, start=start), ranges)


def _model(family: _Family) -> jl.Model:
    def adapt(data: Any) -> jl.Model:
        if not isinstance(data, Subjects):
            return _build(family, design_of(data).two_arms, (), design_of(data))
        if family.steady_covariates and data.covariates and not isinstance(data.x, jax.core.Tracer):
            changes = (data.x != data.x[..., :1, :]) & (data.at_risk[..., None] > 0)
            for column in np.argwhere(changes)[:1, -1]:
                raise ValueError(
                    f"{data.covariates[column]} changes within a subject; here it must not"
                )
        return _build(family, len(data.arms) == 2, data.covariates, None)

    return dataclasses.replace(_build(family, True, (), None), adapt=adapt)


@once
def logit_normal(*, sterile: bool = False, nodes: int = 25) -> jl.Model:
    """logit p = `intercept` + `log_odds_ratio`·treated + x·`beta` + N(0, `sd`²) by subject.

    Like the other subject-level models it takes `Subjects`, or without covariates `CycleCounts`.
    With `sterile`, that fraction of subjects have p = 0.
    """

    def history(p: Values, data: Subjects, treated: Any, covariates: Any) -> jax.Array:
        eta = p["intercept"] + treated + covariates

        def given(u: jax.Array) -> jax.Array:
            return jl.logprob.binomial_logit(
                data.successes, data.at_risk, eta + u[:, None], constant=False
            ).sum(1)

        return jl.quadrature.normal(given, p["sd"], n_clusters=len(eta), nodes=nodes)

    params = {"intercept": jl.Real(-1.0), "sd": jl.Real(1.0, lower=0)}
    return _model(
        _Family(history, params, lambda control, _: {"intercept": logit(control)}, True, sterile)
    )


@once
def beta_ratio(*, sterile: bool = False) -> jl.Model:
    """A beta distribution of p with a constant ratio θ between the treatments.

    The beta is that of the more successful treatment, so that θ·p ≤ 1. Its mean has logit
    `intercept` + x·`beta`, and its `dispersion` is 1/(α + β). The integral is exact.
    """

    def history(p: Values, data: Subjects, treated: Any, covariates: Any) -> jax.Array:
        mean = jax.nn.sigmoid(p["intercept"] + covariates[:, :1])
        log_theta, cycles = p.get("log_theta", 0.0), data.at_risk.shape[1]
        share = jnp.exp(treated - jnp.where(log_theta > 0, log_theta, 0.0))

        # Pólya's urn: `state[j]` is the chance of the history so far with j favourable draws,
        # each of which became a success with probability `share`.
        def cycle(state: jax.Array, step: Any) -> Any:
            k, at_risk, success, converts = step[0], *(x[:, None] for x in step[1:])
            favourable = (
                state * (mean + np.arange(cycles + 1) * p["dispersion"]) / (1 + k * p["dispersion"])
            )
            moved = jnp.pad(favourable[:, :-1], ((0, 0), (1, 0)))
            after = jnp.where(
                success > 0, moved * converts, moved * (1 - converts) + state - favourable
            )
            return jnp.where(at_risk > 0, after, state), None

        first = jnp.zeros((len(mean), cycles + 1)).at[:, 0].set(1.0)
        steps = (np.arange(cycles), data.at_risk.T, data.successes.T, share.T)
        return jnp.log(jax.lax.scan(cycle, first, steps)[0].sum(1))

    params = {"intercept": jl.Real(-1.0), "dispersion": jl.Real(0.2, lower=0)}
    return _model(
        _Family(
            history,
            params,
            lambda control, top: {"intercept": logit(control / top)},
            False,
            sterile,
            True,
        )
    )


@once
def mixture(classes: int = 2, *, link: str = "log", sterile: bool = False) -> jl.Model:
    """`classes` kinds of subject, with probabilities `p` on control and shares `weights`.

    Treatment and covariates multiply p (`link="log"`) or its odds (`"logit"`). Mixtures often have
    several maxima: confirm with `jaxlik.multistart`.
    """
    classes, odds = (
        whole_number(classes, "classes", 2, MOST_CLASSES),
        one_of(link, "link", ("log", "logit")) == "logit",
    )

    def history(p: Values, data: Subjects, treated: Any, covariates: Any) -> jax.Array:
        shift, base = treated + covariates, p["p"][:, None, None]
        if odds:
            terms = jl.logprob.binomial_logit(
                data.successes, data.at_risk, logit(base) + shift, constant=False
            )
        else:
            chance = jnp.where(data.at_risk > 0, base * jnp.exp(shift), 0.5)
            terms = jl.logprob.binomial(data.successes, data.at_risk, chance, constant=False)
        by_class = terms.sum(2)
        # A class that is out of range rules the point out, whatever the other classes say.
        outside = jnp.where(jnp.all(by_class > -jnp.inf), 0.0, jnp.nan)
        return jax.nn.logsumexp(by_class + jnp.log(p["weights"])[:, None], axis=0) + outside

    def start(control: Any, top: Any) -> Values:
        return {"p": top * jax.nn.sigmoid(logit(control / top) + np.linspace(-0.7, 1.0, classes))}

    params = {
        "p": jl.Probability(np.linspace(0.1, 0.4, classes)),
        "weights": jl.Simplex(np.ones(classes) / classes),
    }
    return _model(_Family(history, params, start, odds, sterile))
