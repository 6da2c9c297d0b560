"""What a verdict claims besides a height, put to an example's `reference`: its name and its SEs.

The engine's coordinates only say where to look.
"""

import itertools

import numpy as np
from scipy import optimize

import jaxlik as jl
from jaxlik._engine.model.status import Flag, Reason

SE_ERROR = 0.02
STEPS = (3e-2, 3e-3, 3e-4)  # in SEs; an SE is right if any of them bears it out
ENDLESS = 1e4  # an SE against its coordinate's size, along a direction that has no quadratic
WALL = 1e-4  # the same, for one without SE that is held by the edge of the support
SAME, FLAT = 1e-7, 1e-5  # losses of log-likelihood


class Claims:
    def __init__(self, oracle, fit):
        self.oracle, self.fit, self.layout = oracle, fit, fit._problem.layout
        self.z, self.flags = np.array(fit._outcome.z), fit._outcome.flag[fit._problem.elements]

    def loss(self, z):
        return self.oracle.objective(z, lambda z: self.layout.values(z, {})) + self.fit.loglik

    def least_loss(self, held, values):
        """With some coordinates held at `values`, and the others free to make up for that."""
        z, ends = np.where(held, values, self.z), (self.layout.lower, self.layout.upper)
        bounds = optimize.Bounds(*(np.where(held, z, end) for end in ends))
        if held.all():
            return self.loss(z)
        options = {"ftol": 1e-14, "gtol": 1e-8, "maxfun": 1500}
        return optimize.minimize(
            self.loss, z, bounds=bounds, method="L-BFGS-B", options=options
        ).fun

    def name_holds(self):
        fit, z, layout = self.fit, self.z, self.layout
        if fit.status == jl.Status.CONVERGED:
            return bool(
                np.all((z > layout.lower) & (z < layout.upper)) and np.all(fit._outcome.se > 0)
            )
        if fit.status == jl.Status.UNIDENTIFIED:  # something can move at no cost
            moves = np.diag(0.05 * np.maximum(np.abs(z), 1))[self.flags != Flag.REGULAR]
            ends = (np.clip(z + s * x, layout.lower, layout.upper) for x in moves for s in (1, -1))
            return any(self.least_loss(x != z, x) < FLAT for x in ends if np.any(x != z))
        if fit._outcome.reason in (Reason.EDGE, Reason.UNBOUNDED):
            return None
        # The same height cannot be had with what is infinite, or at an end, held away from there.
        closed = (z <= layout.lower) | (z >= layout.upper) | (layout.mirrored & (z == 0))
        held, start = (
            closed | np.isin(self.flags, (Flag.AT_BOUND, Flag.INFINITE)),
            layout.coordinates({}, None),
        )
        infinite = np.isinf(fit._outcome.estimate[: fit._problem.parameter_count]).any()
        if not held.any() or infinite != (fit.status == jl.Status.DIVERGED):
            return False
        return abs(self.least_loss(held, np.where(closed, z + (start - z) / 4, start))) > SAME

    def errors_hold(self):
        """By differences along the directions that are free. None if those cannot tell."""
        outcome, count = self.fit._outcome, self.fit._problem.parameter_count
        se, sd = outcome.se[:count], np.sqrt(np.diag(outcome.inverse))
        if not np.any(se > 0) or outcome.reason == Reason.EDGE or abs(self.loss(self.z)) > SAME:
            return None
        unit = np.where(sd > 0, sd, 1.0)
        values, vectors = np.linalg.eigh(outcome.inverse / unit / unit[:, None])
        root = (sd[:, None] * vectors * np.sqrt(np.abs(values)))[:, values > 1e-13].T
        # Turned so that each endless direction is a row of its own.
        sizes = np.maximum(np.abs(self.z), 1)
        root = root * ((sd > WALL * sizes) | (self.flags == Flag.REGULAR))
        root = np.linalg.svd(root / sizes, full_matrices=False)[0].T @ root
        reach = np.abs(root / sizes).max(axis=1)
        root = (root / np.maximum(reach, 1)[:, None])[(reach < ENDLESS) & (reach > 1e-12)]
        return any(
            np.allclose(self._errors(h * root)[se > 0], se[se > 0], SE_ERROR, 0) for h in STEPS
        )

    def _errors(self, moves):
        hessian = np.zeros((len(moves),) * 2)
        for i, j in itertools.combinations_with_replacement(range(len(moves)), 2):
            corners = itertools.product((1, -1), repeat=2)
            losses = (a * b * self.loss(self.z + a * moves[i] + b * moves[j]) for a, b in corners)
            hessian[i, j] = hessian[j, i] = sum(losses) / 4
        with np.errstate(all="ignore"):
            slopes = (
                np.subtract(*(self.layout.elements(self.z + s * moves, {}) for s in (1, -1))) / 2
            )
            return np.sqrt(np.sum(np.linalg.pinv(hessian, 1e-10) @ slopes * slopes, axis=0))
