"""Z and V in explicit form, for simulation. Axes: arm, intermediate, final, replicate."""

import numpy as np
from scipy.special import logit

_ROUNDS = 20_000
_SIGN = np.array([1.0, -1.0])[:, None]


def _over(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """A ratio in which 0/0 is 0."""
    return top / np.where(bottom == 0, np.inf, bottom)


def _wald(n: np.ndarray, m: np.ndarray, scale: str) -> tuple[np.ndarray, np.ndarray]:
    completers = n.sum(2)
    q, read = _over(n[:, :, 0], completers), completers + m
    share = read / read.sum(1, keepdims=True)
    p = np.sum(share * q, axis=1)
    variance = _over(share**2 * q * (1 - q), completers).sum(1)
    variance += share.prod(1) * (q[:, 0] - q[:, 1]) ** 2 / read.sum(1)
    if scale == "log-odds":
        p, variance = logit(p), variance / (p * (1 - p)) ** 2
    v = 1 / variance.sum(0)
    return (p[1] - p[0]) * v, v


def _null_fit(n: np.ndarray, m: np.ndarray) -> np.ndarray:
    """The expected complete counts under a common final rate, by EM; NaN if it does not settle."""
    e = n + m[:, :, None] * _over(n, n.sum(2, keepdims=True))
    settled, moving = np.full(n.shape, np.nan), np.arange(n.shape[-1])
    for _ in range(_ROUNDS):
        columns = e.sum(1, keepdims=True)
        joint = e * _over(columns.sum(0), columns)
        updated = n + joint * _over(m, joint.sum(2))[:, :, None]
        going = np.abs(updated - e).max(axis=(0, 1, 2)) >= 1e-10
        e = updated
        if not going.all():
            settled[..., moving[~going]] = e[..., ~going]
            n, m, e, moving = (np.compress(going, x, axis=-1) for x in (n, m, e, moving))
        if not moving.size:
            break
    return settled


def _score(n: np.ndarray, m: np.ndarray, scale: str) -> tuple[np.ndarray, np.ndarray]:
    e = _null_fit(n, m)
    columns = e.sum(1)
    sizes = columns.sum(1)
    final = columns.sum(0) / sizes.sum(0)
    w, r = final.prod(0), _over(e, columns[:, None])
    early = np.sum(r * final, axis=2)
    gap, weight = r[:, :, 0] - r[:, :, 1], _over(m, early**2)
    d = np.sum(n.sum(1) / final**2, axis=1) + np.sum(weight * gap**2, axis=1)
    a = _over(n, r**2).sum(1) + final**2 * weight.sum(1, keepdims=True)
    c = final * np.sum(_SIGN * weight * gap, axis=1, keepdims=True)
    c -= _SIGN * np.sum(_SIGN * _over(m, early), axis=1, keepdims=True)
    known = np.any(n == 0, axis=1)
    a, c, b = np.where(known, 1.0, a), c * ~known, w * weight.sum(1) * ~known.any(1)
    explained = c[:, 0] ** 2 * a[:, 1] - 2 * b * c.prod(1) + c[:, 1] ** 2 * a[:, 0]
    information = d - explained / (a.prod(1) - b**2)
    z = (sizes[0] * columns[1, 0] - sizes[1] * columns[0, 0]) / sizes.sum(0)
    if scale == "log-odds":
        information = w**2 * information + _SIGN * (1 - 2 * final[0]) * z
    return (z if scale == "log-odds" else z / w), information.prod(0) / information.sum(0)


def explicit(counts: np.ndarray, test: str, scale: str) -> tuple[np.ndarray, np.ndarray]:
    """Z and V for counts shaped (arm, cell, replicate)."""
    n = np.ascontiguousarray(counts[:, :4]).reshape(2, 2, 2, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (_wald if test == "wald" else _score)(n, counts[:, 4:] * (n.sum(2) > 0), scale)
