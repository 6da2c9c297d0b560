"""The moment model: any distribution of p, known through its first few moments."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import comb

import jaxlik as jl
from jaxlik._checks import one_of, whole_number
from jaxlik._memo import once
from jaxlik._voice import arg
from jaxlik.models.fecundability._counts import CycleCounts, Design
from jaxlik.models.fecundability._hazard import Values, for_any_design, hazard_model, rate

MAX_ORDER = 20


def _survival_polynomials(design: Design, order: int) -> np.ndarray:
    """S before each cycle, and its fall in that cycle, as coefficients of μ_j·θ^i.

    S = E[(1 − p)^u_C (1 − θp)^u_E], cut after p^order. Axes: (2, sequence, cycle, j, i).
    """
    j, i = np.ogrid[: order + 1, : order + 1]

    def expand(control: np.ndarray, experimental: np.ndarray) -> np.ndarray:
        return (
            (-1.0) ** j
            * comb(experimental[..., None, None], i)
            * comb(control[..., None, None], j - i)
        )

    control, experimental = design.failures
    before = expand(control, experimental)
    return np.stack(
        [
            before,
            before - expand(control + ~design.experimental, experimental + design.experimental),
        ]
    )


def _powers(log_theta: Any, order: int) -> jax.Array:
    return jnp.exp(log_theta * np.arange(order + 1))


def _least_squares(matrix: jax.Array, target: jax.Array) -> jax.Array:
    """By elimination on the normal equations, which vectorises over a batch as LAPACK does not."""
    size = matrix.shape[1]
    rows = matrix.T @ jnp.column_stack([matrix, target])
    rows *= 1 + 1e-10 * np.eye(size, size + 1)
    for k in range(size):
        pivot = rows[k] / rows[k, k]
        rows = jnp.where(np.arange(size)[:, None] == k, pivot, rows - rows[:, k, None] * pivot)
    return rows[:, -1]


def _start(design: Design, polynomials: np.ndarray, data: CycleCounts) -> Values:
    """Given θ the model is linear in the moments: regress, then pull inside the admissible set."""
    order, treated = polynomials.shape[-1] - 1, design.experimental
    odd = np.arange(treated.shape[1]) % 2 == 0
    odd = odd if (treated & odd).any() and (~treated & odd).any() else odd | ~odd
    log_theta = jnp.log(rate(data, treated & odd) / rate(data, ~treated & odd)) * design.two_arms
    before, fall = polynomials @ _powers(log_theta, order)
    observed = (data.successes + 0.25) / (data.at_risk + 1)
    earlier = np.tri(len(odd), k=-1).T
    weight = jnp.sqrt(data.at_risk / observed) * jnp.exp(-jnp.log1p(-observed) @ earlier)
    equations = (weight[..., None] * (fall - observed[..., None] * before)).reshape(-1, order + 1)
    fitted = _least_squares(equations[:, 1:], -equations[:, 0])
    # A small mean alone is always admissible, and the admissible set is convex.
    safe = np.eye(order)[0] * 0.5 / jnp.max((fall - before)[:, -1, 1])
    fitted = jnp.where(jnp.isfinite(jnp.sum(fitted)), fitted, safe)
    margins = jnp.stack([fall, before - fall])
    here, there = (margins[..., 0] + margins[..., 1:] @ mu for mu in (safe, fitted))
    blocked = (there < 0.02 * here) & (data.at_risk > 0)
    share = jnp.min(jnp.where(blocked, 0.9 * here / (here - there), 1.0))
    starts = {"moments": safe + share * (fitted - safe)}
    return {"log_theta": log_theta, **starts} if design.two_arms else starts


def _censored(data: CycleCounts) -> jax.Array:
    """Those last seen, still waiting, after each cycle."""
    leaving = data.at_risk - data.successes - jnp.pad(data.at_risk[:, 1:], ((0, 0), (0, 1)))
    return jnp.where(jnp.abs(leaving) < 1e-9 * data.at_risk, 0.0, leaving)


def _require_cohorts(data: CycleCounts) -> None:
    if np.ndim(data.at_risk) != 2 or isinstance(data.at_risk, jax.core.Tracer):
        return
    for row, k in np.argwhere(_censored(data) < 0)[:1]:
        waiting = data.at_risk[row, k] - data.successes[row, k]
        raise ValueError(
            f"sequence {data.sequences[row]!r} has {data.at_risk[row, k + 1]:g} at risk in cycle "
            f"{k + 2} but only {waiting:g} still waiting after cycle {k + 1}, so it is not one "
            "multinomial. Use the binomial form."
        )


def _raw(order: int, form: str, design: Design) -> jl.Model:
    if order > (cycles := design.treatment.shape[1]):
        raise ValueError(
            f"{arg('order')} must not exceed the number of cycles, {cycles}: got {order}"
        )
    polynomials = _survival_polynomials(design, order)
    j, i = np.nonzero(np.abs(polynomials).sum(axis=(0, 1, 2))[1:])
    linear = polynomials[..., j + 1, i]

    def survival(p: Values) -> tuple[jax.Array, jax.Array]:
        monomials = (np.eye(order)[j] @ p["moments"]) * (
            np.eye(order + 1)[i] @ _powers(p.get("log_theta", 0.0), order)
        )
        before, fall = linear @ monomials
        return 1 + before, fall

    def hazard(p: Values, data: CycleCounts) -> jax.Array:
        before, fall = survival(p)
        before = jnp.where(data.at_risk > 0, before, 1.0)
        return jnp.where(before > 0, fall / before, jnp.nan)

    def multinomial(p: Values, data: CycleCounts) -> jax.Array:
        before, fall = survival(p)
        chances = jnp.where(data.at_risk[..., None] > 0, jnp.stack([fall, before - fall], -1), 0.5)
        counts = jnp.stack([data.successes, _censored(data)], -1)
        return jl.logprob.multinomial(counts, chances, constant=False)

    hooks: dict[str, Any] = {"loglik": multinomial, "adapt": _require_cohorts}
    params = {"log_theta": jl.Real(0.0)} if design.two_arms else {}
    return hazard_model(
        hazard,
        {**params, "moments": jl.Real(np.eye(order)[0] / 100)},
        start=functools.partial(_start, design, polynomials),
        labels={name: [str(k + 1) for k in range(order)] for name in ("moments", "canonical")},
        **(hooks if form == "multinomial" else {}),
    )


def _from_canonical(canonical: Any) -> jax.Array:
    """Raw moments on [0, 1], as powers of the Jacobi matrix (Dette and Studden, 1997)."""
    order = len(canonical)
    zeta = canonical * jnp.concatenate([jnp.ones(1), 1 - canonical[:-1]])
    # Weighted walks that return to level 0: a step up costs 1, a step down from k costs ζ_k.
    walks, moments = jnp.asarray(np.eye(order + 1)[0]), []
    for step in range(2 * order):
        walks = jnp.pad(walks[:-1], (1, 0)) + jnp.pad(zeta * walks[1:], (0, 1))
        moments += [walks[0]] * (step % 2)
    return jnp.stack(moments)


def _to_canonical(raw: jax.Array, margin: float) -> jax.Array:
    """The inverse, with each canonical moment kept `margin` inside [0, 1] before the next."""

    def solve(k: jax.Array, canonical: jax.Array) -> jax.Array:
        room = jnp.prod(jnp.where(np.arange(len(raw)) < k, canonical * (1 - canonical), 1.0))
        value = (raw - _from_canonical(canonical))[k] / room
        return canonical.at[k].set(jnp.clip(value, margin, 1 - margin))

    return jax.lax.fori_loop(0, len(raw), solve, jnp.zeros_like(raw))


def _support(p: Values, order: int) -> jax.Array:
    """Powers of the largest admissible p, min(1, 1/θ)."""
    log_theta = p.get("log_theta", 0.0)
    return _powers(-jnp.where(log_theta > 0, log_theta, 0.0), order)[1:]


def _canonical(order: int, form: str, design: Design) -> jl.Model:
    raw = _raw(order, form, design)

    def original(p: Values) -> Values:
        return {"moments": _support(p, order) * _from_canonical(p["canonical"])}

    def start(data: CycleCounts) -> Values:
        values = dict(raw.start(data))  # type: ignore[misc]
        values["canonical"] = _to_canonical(values.pop("moments") / _support(values, order), 0.05)
        admissible = jnp.isfinite(jnp.sum(raw.loglik({**values, **original(values)}, data)))
        # With every p this small, the truncated series alternates with shrinking terms.
        safe = 0.2 / design.treatment.shape[1]
        return {**values, "canonical": jnp.where(admissible, values["canonical"], safe)}

    params = {name: kind for name, kind in raw.params.items() if name != "moments"}
    params["canonical"] = jl.Real(np.full(order, 0.01), lower=0, upper=1)
    return raw.reparameterise(params, original, start=start)


@once
def moments(order: int, *, form: str = "binomial", canonical: bool = False) -> jl.Model:
    """Any distribution of p on control, with θ·p on the experimental treatment.

    The first `order` raw `moments` are free and the rest are 0. The `"multinomial"` form has the
    same maximum as the `"binomial"` but needs closed cohorts. With `canonical`, the parameters are
    canonical moments in [0, 1], so that the fitted moments are those of a real distribution.
    """
    one_of(form, "form", ("binomial", "multinomial"))
    order = whole_number(order, "order")
    if order > MAX_ORDER:
        raise ValueError(
            f"{arg('order')} must be at most {MAX_ORDER}, since rounding swamps high moments: got "
            f"{order}"
        )
    typical = Design(((0, 1) * order, (1, 0) * order))
    return for_any_design(
        functools.partial(_canonical if canonical else _raw, order, form), typical
    )


def valid_moments(fit: jl.Fit) -> Any:
    """Whether some distribution on [0, min(1, 1/θ)] has the fitted raw moments."""
    raw = np.asarray(fit.estimate["moments"])
    order = raw.shape[-1]
    stretch = np.maximum(fit.estimate.get("theta", 1.0), 1.0)
    with np.errstate(invalid="ignore"):
        m = np.insert(raw * np.power.outer(stretch, np.arange(1, order + 1)), 0, 1.0, axis=-1)
    valid = np.isfinite(m).all(axis=-1)
    m = np.where(valid[..., None], m, 0.0)
    gaps = m[..., :-1] - m[..., 1:]
    # Hausdorff's conditions: two Hankel matrices must be positive semi-definite.
    for sequence in (m[..., 1:], gaps) if order % 2 else (m, gaps[..., 1:]):
        index = np.arange((sequence.shape[-1] + 1) // 2)
        valid &= np.linalg.eigvalsh(sequence[..., index[:, None] + index])[..., 0] > -1e-12
    return valid if valid.ndim else bool(valid)
