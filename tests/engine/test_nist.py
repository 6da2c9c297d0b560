"""NIST's nonlinear regressions as Gaussian likelihoods, with default settings."""

import functools
import json

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy.optimize import least_squares

import jaxlik as jl
from tests.support import quiet, shared_file


def rational(b, x):
    half = len(b) // 2 + 1
    return jnp.polyval(b[:half][::-1], x) / (1 + x * jnp.polyval(b[half:][::-1], x))


def wave(cosine, sine, period, x):
    return cosine * jnp.cos(2 * np.pi * x / period) + sine * jnp.sin(2 * np.pi * x / period)


def peak(height, centre, width, x):
    return height * jnp.exp(-((x - centre) ** 2) / width**2)


def saturation(b, x):
    return b[0] * (1 - jnp.exp(-b[1] * x))


CURVES = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": saturation,
    "Chwirut": lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": lambda b, x: (
        b[0] + wave(b[1], b[2], 12, x) + wave(b[4], b[5], b[3], x) + wave(b[7], b[8], b[6], x)
    ),
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss": lambda b, x: b[0] * jnp.exp(-b[1] * x) + peak(*b[2:5], x) + peak(*b[5:], x),
    "Hahn1": rational,
    "Kirby2": rational,
    "Lanczos": lambda b, x: sum(b[i] * jnp.exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Misra1a": saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * jnp.exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": rational,
}


@functools.cache
def gaussian(curve, size):
    return jl.Model(
        lambda p, d: norm.logpdf(d["y"], curve(p["b"], d["x"]), p["sd"]),
        {"b": jl.Real(np.zeros(size)), "sd": jl.Positive(1.0)},
    )


def problems():
    for problem in json.loads(shared_file("reference/nist/nist.json").read_text())["problems"]:
        curve = next(f for name, f in CURVES.items() if problem["name"].startswith(name))
        yield problem, curve, {"x": np.array(problem["x"]), "y": np.array(problem["y"])}


def one_by_one(model, data, starts):
    return [quiet(jl.fit, model, data, start={"b": start}) for start in starts]


def as_a_batch(model, data, starts):
    both = {"x": jl.Shared(data["x"]), "y": np.stack([data["y"]] * 2)}
    return jl.fit_many(model, both, start={"b": starts})


@pytest.mark.slow
@pytest.mark.parametrize("fit", [one_by_one, as_a_batch])
def test_four_digits_on_all_runs_but_one_and_no_false_convergence(fit):
    right = 0
    for problem, curve, data in problems():
        model = gaussian(curve, len(problem["start1"]))
        fits = fit(model, data, [problem["start1"], problem["start2"]])
        for estimate, status in ((fits[i].estimate["b"], fits[i].status) for i in (0, 1)):
            if np.allclose(estimate, problem["certified"], rtol=1e-4, atol=0):
                right += 1
            elif status == jl.Status.CONVERGED:
                # Another local maximum, which an independent solver must be unable to leave.
                def residuals(b, curve=curve, data=data):
                    return np.asarray(data["y"] - curve(jnp.asarray(b), data["x"]))

                nearby = least_squares(residuals, estimate * (1 + 1e-6), x_scale="jac", ftol=1e-14)
                assert 2 * nearby.cost > np.sum(residuals(estimate) ** 2) * (1 - 1e-8) - 1e-24
    assert right >= 53
