"""The Laplace approximation done the plain way: a dense Hessian, SciPy, and finite differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize

import jaxlik as jl

_STEP = 0.02  # in SEs


class Dense:
    """It shares nothing with the engine but the model's own `loglik`."""

    def __init__(self, model, data):
        latent = {name: k.start for name, k in model.params.items() if isinstance(k, jl.Latent)}
        self.u, named = ravel_pytree(latent)
        self.names = [name for name in model.params if name not in latent]
        self.symmetric = [x for x in self.names if isinstance(model.params[x], jl.Covariance)]

        def joint(u, p):
            return -jnp.sum(model.loglik({**p, **named(u)}, data))

        self.slope, self.bend = jax.jit(jax.value_and_grad(joint)), jax.jit(jax.hessian(joint))

    def loglik(self, p):
        def slope(u):
            return [np.asarray(x) for x in self.slope(u, p)]

        u = optimize.minimize(
            slope,
            self.u,
            jac=True,
            hess=lambda u: np.asarray(self.bend(u, p)),
            method="trust-exact",
            tol=1e-3,
        ).x
        for _ in range(3):
            u = u - np.linalg.solve(self.bend(u, p), slope(u)[1])
        self.u = u
        return -slope(u)[0] - np.linalg.slogdet(self.bend(u, p) / (2 * np.pi))[1] / 2

    def gaps(self, fit):
        """In the log-likelihood, in the estimates as SEs, and in the SEs as ratios."""
        at, moves = {name: np.asarray(fit.estimate[name]) for name in self.names}, []
        for name in self.names:
            for index in np.ndindex(at[name].shape):
                move = np.zeros(at[name].shape)
                move[index] = np.asarray(fit.se[name])[index]
                if name in self.symmetric:
                    move = np.maximum(move, move.T)
                moves += [(name, move)] * (name not in self.symmetric or index[0] >= index[1])

        def height(steps):
            p = dict(at)
            for (name, move), step in zip(moves, steps, strict=True):
                p[name] = p[name] + step * move
            return self.loglik(p)

        def differences(step):
            units = step * np.eye(len(moves))
            slopes = np.array([height(x) - height(-x) for x in units]) / (2 * step)
            bends = np.zeros_like(units)
            for i, j in itertools.combinations_with_replacement(range(len(moves)), 2):
                corners = [
                    a * b * height(a * units[i] + b * units[j]) for a in (1, -1) for b in (1, -1)
                ]
                bends[i, j] = bends[j, i] = sum(corners) / (4 * step**2)
            return np.vstack([slopes, bends])

        slopes, *bends = (4 * differences(_STEP / 2) - differences(_STEP)) / 3
        covariance = np.linalg.inv(-np.array(bends))
        errors = np.sqrt(np.diag(covariance)) - 1
        return (
            abs(self.loglik(at) - fit.loglik),
            np.abs(covariance @ slopes).max(),
            np.abs(errors).max(),
        )
