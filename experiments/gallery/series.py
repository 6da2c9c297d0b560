"""Time series and dynamics."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.ode import odeint
from jax.scipy import stats as js
from scipy import signal, stats

import jaxlik as jl
from experiments.gallery.example import Example, example


@example
def hidden_markov():
    def loglik(p, y):
        def step(state, count):
            joint = state * js.poisson.pmf(count, p["means"])
            return joint / joint.sum() @ p["moves"], jnp.log(joint.sum())

        return lax.scan(step, jnp.full(2, 0.5), y)[1]

    def draw(rng, n):
        return rng.poisson(np.where(np.cumsum(rng.uniform(size=n) < 0.2) % 2, 6.0, 1.5))

    def reference(p, y):
        """Backwards, and in logs."""
        ahead, moves = np.zeros(2), np.log(p["moves"])
        for here in stats.poisson.logpmf(y[::-1, None], p["means"]):
            ahead = here + np.logaddexp(*(moves + ahead).T)
        return np.logaddexp(*ahead) - np.log(2)

    params = {"means": jl.Positive([1.0, 4.0]), "moves": jl.Simplex([[0.7, 0.3], [0.3, 0.7]])}
    return Example(jl.Model(loglik, params), draw, reference, 15)


@example
def kalman_local_level():
    def loglik(p, y):
        def step(state, now):
            level, variance = state[0], state[1] + p["drift"]
            gain = variance / (variance + p["noise"])
            term = js.norm.logpdf(now, level, jnp.sqrt(variance + p["noise"]))
            return (level + gain * (now - level), (1 - gain) * variance), term

        return lax.scan(step, (y[0], p["noise"]), y[1:])[1]

    def reference(p, y):
        """The differences are a moving average."""
        beside = np.eye(len(y) - 1, k=1) + np.eye(len(y) - 1, k=-1)
        covariance = (p["drift"] + 2 * p["noise"]) * np.eye(len(y) - 1) - p["noise"] * beside
        return stats.multivariate_normal.logpdf(np.diff(y), cov=covariance)

    model = jl.Model(loglik, {"drift": jl.Real(1.0, lower=0), "noise": jl.Real(1.0, lower=0)})
    return Example(model, lambda rng, n: rng.normal(rng.normal(0, 0.5, n).cumsum()), reference, 8)


@example
def garch():
    def loglik(p, y):
        def step(variance, now):
            term = js.norm.logpdf(now, 0, jnp.sqrt(variance))
            return p["omega"] + p["alpha"] * now**2 + p["beta"] * variance, term

        return lax.scan(step, y.var(), y)[1]

    def draw(rng, n):
        y, variance = rng.normal(size=n), 1.0
        for i in range(n):
            y[i] *= np.sqrt(variance)
            variance = 0.2 + 0.3 * y[i] ** 2 + 0.5 * variance
        return y

    def reference(p, y):
        shocks = np.r_[y.var(), p["omega"] + p["alpha"] * y[:-1] ** 2]
        return stats.norm.logpdf(y, 0, np.sqrt(signal.lfilter([1], [1, -p["beta"]], shocks)))

    share = jl.Real(0.3, lower=0, upper=1)
    model = jl.Model(loglik, {"omega": jl.Positive(0.5), "alpha": share, "beta": share})
    return Example(model, draw, reference, 30)


@example
def logistic_growth_ode():
    def loglik(p, d):
        def growth(size, t, rate, capacity):
            return rate * size * (1 - size / capacity)

        sizes = odeint(growth, 1.0, d["t"], p["rate"], p["capacity"], rtol=1e-10, atol=1e-10)
        return js.norm.logpdf(d["y"], sizes, 1.0)

    def curve(t, rate, capacity):
        return capacity / (1 + (capacity - 1) * np.exp(-rate * t))

    def draw(rng, n):
        t = np.linspace(0, 6, n)
        return {"t": t, "y": rng.normal(curve(t, 0.8, 6))}

    def reference(p, d):
        return stats.norm.logpdf(d["y"], curve(d["t"], p["rate"], p["capacity"]))

    # The bounds keep the equation from becoming stiff.
    params = {"rate": jl.Real(0.5, lower=0, upper=5), "capacity": jl.Real(4.0, lower=1, upper=50)}
    return Example(jl.Model(loglik, params), draw, reference, 4)
