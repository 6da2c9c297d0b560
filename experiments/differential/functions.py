"""A call of each public function of JAX's that a likelihood can use.

Most get the first of the `USUAL` arguments on which plain JAX gives finite numbers.
"""

import functools
import importlib
import inspect
import pkgutil
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy
import numpy as np
from jax.scipy import linalg

from experiments.differential.plain import QUICK


class Inputs(NamedTuple):
    x: jax.Array  # six numbers between 0 and 1, as is y
    y: jax.Array
    i: jax.Array  # six codes from 0 to 3

    b = property(lambda a: a.i % 2 == 0)
    v = property(lambda a: a.y[:3])
    r = property(lambda a: a.x.reshape(2, 3))
    m = property(lambda a: a.r.T @ a.r + jnp.diag(1 + a.v))  # positive definite
    t = property(lambda a: jnp.outer(a.x[:2], a.y[:4]).reshape(2, 2, 2))


USUAL = [
    lambda f, a: f(a.x),
    lambda f, a: f(a.x, a.y),
    lambda f, a: f(a.m),
    lambda f, a: f(a.m, a.v),
    lambda f, a: f(1 + a.x),
    lambda f, a: f(a.x, a.y, 1 + a.y),
    lambda f, a: f(a.i),
    lambda f, a: f(a.i, a.i[::-1]),
    lambda f, a: f(a.i, a.x),
    lambda f, a: f(a.x, 2),
    lambda f, a: f(a.m, 3),
    lambda f, a: f(a.t, 2),
    lambda f, a: f(a.m, 0, 1),
    lambda f, a: f([a.x, a.y]),
    lambda f, a: f(4),
    lambda f, a: f(4, 2),
]


def each(names, call):
    return dict.fromkeys(names.split(), call)


OWN = {
    **each("argwhere flatnonzero nonzero", lambda f, a: f(a.x > 0.5, size=4)),
    **each("unique unique_all unique_counts unique_inverse", lambda f, a: f(a.i, size=5)),
    **each("unique_values", lambda f, a: f(a.x, size=4)),
    **each("intersect1d setdiff1d setxor1d union1d", lambda f, a: f(a.i, a.i[:3] + 1, size=3)),
    **each("tril_indices triu_indices", lambda f, a: a.m[f(3, 1)]),
    **each("diag_indices_from tril_indices_from triu_indices_from", lambda f, a: a.m[f(a.m)]),
    **each("percentile nanpercentile", lambda f, a: f(a.x, 30)),
    **each("searchsorted", lambda f, a: f(jnp.sort(a.y), a.x)),
    **each("cg bicgstab gmres", lambda f, a: f(a.m, a.v, tol=1e-14)[0]),
    **each("cross", lambda f, a: f(a.v, a.x[:3])),
    **each("reshape broadcast_to resize", lambda f, a: f(a.r, (1, 2, 3))),
    **each("convolve2d correlate2d", lambda f, a: f(a.m, a.r)),
    **each("stft welch", lambda f, a: f(a.x, nperseg=4)),
    **each("segment_sum segment_prod", lambda f, a: f(a.x, a.i, 4)),
    **each("segment_max segment_min", lambda f, a: jnp.tanh(f(a.x, a.i, 3))),
    **each("packbits", lambda f, a: f(a.b)),
    **each("logsumexp", lambda f, a: (f(a.x), f(a.r, axis=1, b=a.v * (a.i[:3] != 1) + a.b[:3]))),
    "apply_along_axis": lambda f, a: f(jnp.prod, 0, a.r),
    "apply_over_axes": lambda f, a: f(jnp.sum, a.t, [0, 2]),
    "astype": lambda f, a: f(10 * a.x, int),
    "bessel_jn": lambda f, a: f(1 + a.x, v=2, n_iter=12),
    "betainc": lambda f, a: f(1 + a.y, 2 + a.x, a.x),
    "bincount": lambda f, a: (f(a.i, a.x, length=3), f(a.i - 1, length=4)),
    "cho_solve": lambda f, a: f(linalg.cho_factor(a.m), a.v),
    "choose": lambda f, a: f(a.i, [a.x, a.y], mode="clip"),
    "clip": lambda f, a: f(a.x, 0.3, 0.7),
    "compress": lambda f, a: f(a.b, a.x, size=3),
    "csd": lambda f, a: f(a.x, a.y, nperseg=4),
    "delete": lambda f, a: (f(a.x, 2), f(a.x, a.i[:1], assume_unique_indices=True)),
    "digitize": lambda f, a: f(a.x, jnp.sort(a.y)),
    "dot_product_attention": lambda f, a: f(a.t, a.t, a.t),
    "eigh_tridiagonal": lambda f, a: f(a.x, a.y[1:], eigvals_only=True),
    "einsum": lambda f, a: f("ij,jk,k->i", a.r, a.m, a.v),
    "expm_frechet": lambda f, a: f(a.m / 4, a.m.T),
    "extract": lambda f, a: f(a.b, a.x, size=4),
    "fill_diagonal": lambda f, a: f(a.m, a.v, inplace=False),
    "fromfunction": lambda f, a: f(lambda i, j: i * a.x[0] + j, (2, 2)),
    "frompyfunc": lambda f, a: f(lambda u, v: u * v + u, 2, 1).accumulate(a.x),
    "full": lambda f, a: f(3, a.x[0]),
    "funm": lambda f, a: f(a.m, jnp.sin),
    "histogram": lambda f, a: (f(a.x, jnp.linspace(0.3, 0.7, 4), weights=a.y), f(a.x, 3)),
    "histogramdd": lambda f, a: f(a.r.T, 2),
    "indices": lambda f, a: a.m[tuple(f((2, 3)))],
    "tensordot": lambda f, a: f(a.r, a.m, axes=1),
    "vecmat": lambda f, a: f(a.v, a.m),
    "rsf2csf": lambda f, a: f(*linalg.schur(a.m)),
    "hyp2f1": lambda f, a: f(a.y, 1 + a.y, 3 + a.x, a.x / 2),
    "expn": lambda f, a: f(1 + a.i, a.x),
    "insert": lambda f, a: (f(a.x, 0, 0.0), f(a.x, a.i[:2], a.y[:2])),
    "interp": lambda f, a: f(a.x, jnp.sort(a.y), a.y),
    "istft": lambda f, a: f(a.m + 0j),
    "kaiser": lambda f, a: f(4, a.x[0]),
    "leslie": lambda f, a: f(a.x, a.y[1:]),
    "linspace": lambda f, a: f(a.x[0], a.y[0], 4),
    "log1mexp": lambda f, a: f(2 * a.x),
    "lu_solve": lambda f, a: f(linalg.lu_factor(a.m), a.v),
    "map_coordinates": lambda f, a: f(a.m, [3 * a.x, 3 * a.y], 1),
    "mask_indices": lambda f, a: a.m[f(3, jnp.triu, size=6)],
    "multi_dot": lambda f, a: f([a.r, a.m, a.v]),
    "ndtri_exp": lambda f, a: f(-a.x),
    "one_hot": lambda f, a: f(a.i, 3) * a.x[:, None],
    "permute_dims": lambda f, a: f(a.t, (2, 0, 1)),
    "piecewise": lambda f, a: f(a.x, [a.y < 0.5], [jnp.exp, jnp.square]),
    "place": lambda f, a: f(a.x, a.b, a.v, inplace=False),
    "polyfit": lambda f, a: f(a.x, a.y, 2),
    "put": lambda f, a: f(a.x, jnp.array([1, 9]), a.y[:2], mode="clip", inplace=False),
    "put_along_axis": lambda f, a: f(a.r, a.i[:2, None] % 3, a.y[0], 1, inplace=False),
    "ravel_multi_index": lambda f, a: f((a.i, a.i[::-1]), (3, 4), mode="clip"),
    "repeat": lambda f, a: (f(a.x, 2), f(a.x, a.i, total_repeat_length=9)),
    "roots": lambda f, a: jnp.abs(f(a.v, strip_zeros=False)),
    "select": lambda f, a: f([a.i == 0, a.i == 1], [a.x, a.y], -1.0),
    "solve_sylvester": lambda f, a: f(a.m, a.m.T, a.m @ a.m),
    "sph_harm_y": lambda f, a: f(a.i, a.i // 2, a.x, a.y, n_max=3),
    "take": lambda f, a: (f(a.x, a.i), f(a.v, a.i, mode="wrap"), f(a.v, a.i, fill_value=0.5)),
    "take_along_axis": lambda f, a: f(a.r, a.i.reshape(2, 3) % 3, 1),
    "tensorinv": lambda f, a: f(a.m, 1),
    "unpackbits": lambda f, a: f(a.i.astype(np.uint8)),
    "unravel_index": lambda f, a: f(a.i, (2, 2)),
    "vectorize": lambda f, a: f(jnp.dot, signature="(n),(n)->()")(a.r, a.v),
    "vq": lambda f, a: f(a.r, a.m),
    "where": lambda f, a: (f(a.b, a.x, a.y), f(a.b, size=2)),
    "zeta": lambda f, a: f(2 + a.y, a.x),
}
# By the name of a distribution of `jax.scipy.stats`.
STATS = {
    "bernoulli": lambda a: (a.i % 2, a.x),
    "beta": lambda a: (a.x, 1 + a.y, 2 + a.x),
    "betabinom": lambda a: (a.i, 5, 1 + a.y, a.x),
    "binom": lambda a: (a.i, 5, a.x),
    "dirichlet": lambda a: (a.x / a.x.sum(), 1 + a.y),
    "geom": lambda a: (a.i + 1, a.x),
    "multinomial": lambda a: (a.i, a.i.sum(), a.x / a.x.sum()),
    "multivariate_normal": lambda a: (a.r, a.v, a.m),
    "nbinom": lambda a: (a.i, 1 + a.y, a.x),
    "pareto": lambda a: (a.x, 1 + a.y, -1.0),
    "poisson": lambda a: (a.i, a.x),
    "truncnorm": lambda a: (a.x, -a.y, 1 + a.y),
    **each("chi2 gamma gennorm t vonmises wrapcauchy", lambda a: (a.x, a.y)),
    **each("cauchy expon gumbel_l gumbel_r laplace logistic", lambda a: (a.x, -a.y, 1 + a.y)),
    **each("norm uniform", lambda a: (a.x, -a.y, 2 + a.y)),
}
# They give no numbers, read or write files, need concrete values, or need an accelerator.
UNUSABLE = {
    *("array_repr", "array_str", "broadcast_shapes", "can_cast", "einsum_path", "empty"),
    *("empty_like", "from_dlpack", "frombuffer", "fromfile", "fromiter", "fromstring", "isdtype"),
    *("get_printoptions", "get_scaled_dot_general_config", "issubdtype", "load", "minimize"),
    *("printoptions", "promote_types", "result_type", "save", "savez", "scaled_dot_general"),
    *("scaled_matmul", "set_printoptions", "trim_zeros"),
    "pascal",  # it works in float32, so plain JAX itself differs with how it is compiled
}


@functools.cache
def public():
    """Every function, by its full name."""
    modules = ["jax.numpy", "jax.numpy.linalg", "jax.numpy.fft", "jax.nn", "jax.ops"]
    modules += [found.name for found in pkgutil.walk_packages(jax.scipy.__path__, "jax.scipy.")]
    with warnings.catch_warnings(action="ignore"):
        members = [(m, inspect.getmembers(importlib.import_module(m), callable)) for m in modules]
    return {
        f"{module}.{name}": function
        for module, own in members
        for name, function in own
        if not (name.startswith("_") or inspect.isclass(function) or name in UNUSABLE)
    }


def numbers(result):
    """Whatever a function returns, as one real vector."""
    arrays = [jnp.ravel(jnp.asarray(x)) for x in jax.tree.leaves(result)]
    parts = [y for x in arrays for y in ([x.real, x.imag] if jnp.iscomplexobj(x) else [x])]
    return jnp.concatenate([x.astype(float) for x in parts])


def call_of(name, example):
    """A function of `Inputs`, or None if no usual call serves. `example` is concrete."""
    *_, module, last = name.split(".")
    function = public()[name]
    if name.startswith("jax.scipy.stats.") and module in STATS:
        first = {"ppf": lambda a: (a.x,), "isf": lambda a: (a.x,), "entropy": lambda a: ()}
        calls = [
            lambda f, a: f(
                *first.get(last, lambda a: STATS[module](a)[:1])(a), *STATS[module](a)[1:]
            )
        ]
    else:
        calls = [OWN[last]] if last in OWN else USUAL
    for call in calls:
        try:
            with warnings.catch_warnings(action="error"):
                own = functools.partial(call, function)
                found = jax.jit(lambda a, own=own: numbers(own(a))).lower(example)
                if np.isfinite(found.compile(QUICK)(example)).all():
                    return own
        except Exception:  # these are not its arguments
            continue
    return None
