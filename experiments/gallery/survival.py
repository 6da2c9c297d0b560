"""Times to an event, with every kind of censoring."""

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats as js
from jax.scipy.special import logsumexp
from scipy import stats

import jaxlik as jl
from experiments.gallery.example import Example, design, example

BETA = jl.Real(np.zeros(2))


def visits(rng, times):
    """The visits before and after each time, with 0 and infinity at the ends."""
    days = np.sort(rng.uniform(0.3, 5, (len(times), 3)))
    lower = np.where(days < times[:, None], days, 0).max(1)
    return {"lower": lower, "upper": np.where(days >= times[:, None], days, np.inf).min(1)}


@example
def right_censored_weibull():
    def loglik(p, d):
        z = p["shape"] * (jnp.log(d["t"]) - d["x"] @ p["beta"])
        return d["event"] * (jnp.log(p["shape"] / d["t"]) + z) - jnp.exp(z)

    def draw(rng, n):
        x = design(rng, n)
        t = np.exp(x @ [0.5, 0.4]) * rng.weibull(1.5, n)
        return {"x": x, "t": np.minimum(t, 1.5), "event": t < 1.5}

    def reference(p, d):
        args = d["t"], p["shape"], 0, np.exp(d["x"] @ p["beta"])
        return np.where(d["event"], stats.weibull_min.logpdf(*args), stats.weibull_min.logsf(*args))

    return Example(jl.Model(loglik, {"beta": BETA, "shape": jl.Positive(1.0)}), draw, reference, 8)


@example
def interval_censored_lognormal():
    def loglik(p, d):
        limits = jnp.log(d["lower"]), jnp.log(d["upper"])
        return jl.logprob.interval(js.norm, *limits, d["x"] @ p["beta"], p["sd"])

    def draw(rng, n):
        x = design(rng, n)
        return {"x": x, **visits(rng, rng.lognormal(x @ [0.6, 0.4], 0.7))}

    def reference(p, d):
        args = p["sd"], 0, np.exp(d["x"] @ p["beta"])
        return np.log(stats.lognorm.sf(d["lower"], *args) - stats.lognorm.sf(d["upper"], *args))

    return Example(jl.Model(loglik, {"beta": BETA, "sd": jl.Positive(1.0)}), draw, reference, 8)


@example
def interval_censored_weibull():
    def loglik(p, d):
        def survival(t):
            return jnp.exp(-((t / p["scale"]) ** p["shape"]))

        return jnp.log(survival(d["lower"]) - survival(d["upper"]))

    def reference(p, d):
        ends = stats.weibull_min.sf([d["lower"], d["upper"]], p["shape"], scale=p["scale"])
        return np.log(ends[0] - ends[1])

    model = jl.Model(loglik, {"shape": jl.Positive(0.8), "scale": jl.Positive(1.0)})
    return Example(model, lambda rng, n: visits(rng, 2 * rng.weibull(1.3, n)), reference, 5)


@example
def doubly_censored_gamma():
    def loglik(p, t):
        args = t, p["shape"], 0, p["scale"]
        upper = jnp.where(t < 8, js.gamma.logpdf(*args), js.gamma.logsf(*args))
        return jnp.where(t > 2, upper, js.gamma.logcdf(*args))

    def reference(p, t):
        args = t, p["shape"], 0, p["scale"]
        parts = [f(*args) for f in (stats.gamma.logcdf, stats.gamma.logsf, stats.gamma.logpdf)]
        return np.select([t <= 2, t >= 8, True], parts)

    model = jl.Model(loglik, {"shape": jl.Positive(1.0), "scale": jl.Positive(1.0)})
    return Example(model, lambda rng, n: np.clip(rng.gamma(2, 3, n), 2, 8), reference, 4)


@example
def left_truncated_loglogistic():
    def loglik(p, d):
        def log_survival(t):
            return -jnp.log1p((t / p["scale"]) ** p["shape"])

        hazard = p["shape"] / d["t"] * -jnp.expm1(log_survival(d["t"]))
        return jnp.log(hazard) + log_survival(d["t"]) - log_survival(d["entry"])

    def draw(rng, n):
        entry = np.maximum(rng.uniform(-1, 3, n), 0)
        left = stats.fisk.sf(entry, 2.5, scale=2) * rng.uniform(size=n)
        return {"entry": entry, "t": stats.fisk.isf(left, 2.5, scale=2)}

    def reference(p, d):
        args = p["shape"], 0, p["scale"]
        return stats.fisk.logpdf(d["t"], *args) - stats.fisk.logsf(d["entry"], *args)

    model = jl.Model(loglik, {"shape": jl.Positive(1.0), "scale": jl.Positive(1.0)})
    return Example(model, draw, reference, 4)


@example
def cure_fraction():
    def loglik(p, d):
        susceptible = (1 - p["cured"]) * jnp.exp(-p["rate"] * d["t"])
        return jnp.log(jnp.where(d["event"], p["rate"] * susceptible, p["cured"] + susceptible))

    def draw(rng, n):
        t = np.where(rng.uniform(size=n) < 0.3, np.inf, rng.exponential(1, n))
        end = rng.uniform(1, 5, n)
        return {"t": np.minimum(t, end), "event": t < end}

    def reference(p, d):
        args, ill = (d["t"], 0, 1 / p["rate"]), 1 - p["cured"]
        parts = ill * stats.expon.pdf(*args), 1 - ill * stats.expon.cdf(*args)
        return np.log(np.where(d["event"], *parts))

    model = jl.Model(loglik, {"cured": jl.Probability(0.5), "rate": jl.Positive(1.0)})
    return Example(model, draw, reference, 8)


@example
def tobit():
    def loglik(p, d):
        args = d["y"], d["x"] @ p["beta"], p["sd"]
        return jnp.where(d["y"] > 0, js.norm.logpdf(*args), js.norm.logcdf(*args))

    def draw(rng, n):
        x = design(rng, n)
        return {"x": x, "y": np.maximum(rng.normal(x @ [0.3, 1.0]), 0)}

    def reference(p, d):
        args = d["y"], d["x"] @ p["beta"], p["sd"]
        return np.where(d["y"] > 0, stats.norm.logpdf(*args), stats.norm.logcdf(*args))

    return Example(jl.Model(loglik, {"beta": BETA, "sd": jl.Positive(1.0)}), draw, reference, 7)


@example
def cox():
    def loglik(p, d):
        eta, at_risk = d["x"] @ p["beta"], d["t"] >= d["t"][:, None]
        return d["event"] * (eta - logsumexp(jnp.where(at_risk, eta, -jnp.inf), axis=1))

    def draw(rng, n):
        x = np.column_stack([rng.normal(size=n), np.arange(n) % 2])
        t = rng.exponential(np.exp(-x @ [0.5, 1.0]))
        return {"x": x, "t": np.minimum(t, 1.5), "event": t < 1.5}

    def reference(p, d):
        from statsmodels.duration.hazard_regression import PHReg

        return PHReg(d["t"], d["x"], d["event"]).loglike(p["beta"]) if d["event"].any() else 0.0

    return Example(jl.Model(loglik, {"beta": BETA}), draw, reference, 7)
