"""A model bound to one shape of data: the functions of flat coordinates that solvers work on."""

import functools
import itertools
import math
import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik._engine.model import Model, Values
from jaxlik._engine.program import trace
from jaxlik._engine.status import Flag, Status


class Case(NamedTuple):
    """All that one fit needs besides the model."""

    data: Any
    weights: Any
    fixed: dict[str, Any]  # whole parameters, which have no coordinates
    start: Any  # coordinates; NaN asks for the model's own start
    held: Any  # coordinates that stay at their start
    pin: Any = None  # (index of a reported quantity, the value it is constrained to)


def map_batched(function: Callable[[Any], Any], case: Case, batched: tuple[bool, ...]) -> Case:
    """`case` with `function` applied to each array that has a replicate axis."""
    leaves, tree = jax.tree.flatten(case)
    return jax.tree.unflatten(
        tree, [function(x) if b else x for x, b in zip(leaves, batched, strict=True)]
    )


class Outcome(NamedTuple):
    """The result of one fit, as arrays."""

    z: Any
    inverse: Any  # covariance of z, zero along directions that are held, bounded or singular
    estimate: Any
    se: Any
    flag: Any
    loglik: Any
    status: Any
    reason: Any
    iterations: Any
    multipliers: Any
    residual: Any
    rank: Any

    def typed(self) -> "Outcome":
        """With the same dtypes whichever solver made it."""
        small = {"flag": "int8", "status": "int8", "reason": "int8"}
        types = {**small, "iterations": "int32", "rank": "int32"}
        return Outcome(*(jnp.asarray(v, types.get(k, float)) for k, v in self._asdict().items()))


def flatten(values: Any) -> jax.Array:
    """The arrays of an iterable, end to end."""
    parts = [jnp.ravel(jnp.asarray(value, float)) for value in values]
    return jnp.concatenate(parts) if parts else jnp.zeros(0)


def with_hessian(function: Callable[[jax.Array], jax.Array], z: jax.Array) -> tuple[Any, Any, Any]:
    """Value, gradient and Hessian in one forward-over-reverse pass."""

    def gradient(point: jax.Array) -> tuple[jax.Array, Any]:
        value, slope = jax.value_and_grad(function)(point)
        return slope, (value, slope)

    def along(tangent: Any) -> Any:
        return jax.jvp(gradient, (z,), (tangent,), has_aux=True)[1:]

    hessian, (value, slope) = jax.vmap(along, out_axes=(0, None))(np.eye(z.size))
    return value, slope, hessian


class Layout:
    """Where each parameter that is not fixed sits among the coordinates."""

    def __init__(self, model: Model, fixed: tuple[str, ...]) -> None:
        self.kinds = {name: kind for name, kind in model.params.items() if name not in fixed}
        self.slices = _slices({name: kind._size for name, kind in self.kinds.items()})
        self.size = sum(kind._size for kind in self.kinds.values())
        # A model with everything fixed keeps one held coordinate, since solvers need an array.
        self.width = max(self.size, 1)
        self.lower, self.upper = np.full(self.width, -np.inf), np.full(self.width, np.inf)
        self.open = np.zeros(self.width, bool)
        for name, kind in self.kinds.items():
            where = self.slices[name]
            self.lower[where], self.upper[where] = kind._bounds()
            self.open[where] = kind._open
        self.bounded = bool(np.isfinite([self.lower, self.upper]).any())


def _slices(sizes: Mapping[str, int]) -> dict[str, slice]:
    ends = np.cumsum([0, *sizes.values()]).tolist()
    return {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(sizes)}


def element_labels(model: Model, name: str, shape: tuple[int, ...]) -> list[str]:
    """`name` for a scalar, else `name[label]` or `name[i,j]` for each element."""
    if not shape:
        return [name]
    given = (model.labels or {}).get(name)
    if given is None:
        return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]
    if (len(given),) != shape or len(set(given)) != len(given):
        raise ValueError(f"labels[{name!r}] must be distinct, one per element of shape {shape}")
    return [f"{name}[{label}]" for label in given]


class Problem:
    """A model, the shapes of its case, and the code compiled for the two.

    A subclass for a special structure brings `own_fit` and `own_covariance` in place of the
    general solvers.
    """

    hidden: tuple[str, ...] = ()  # parameters that are not reported
    covariances: tuple[str, ...] = ("observed", "expected", "sandwich", "cluster")
    default_covariance = "observed"
    own_fit: Any = None
    own_covariance: Any = None

    def __init__(self, model: Model, example: Case, batched: tuple[bool, ...]) -> None:
        self.model, self.example, self.batched = model, example, batched
        self.layout = Layout(model, tuple(example.fixed))
        self.kernels: dict[Any, Any] = {}
        self.lock = threading.RLock()
        self.shapes = {
            name: kind.start.shape for name, kind in model.params.items() if name not in self.hidden
        }
        self.parameter_count = sum(map(math.prod, self.shapes.values()))
        self.term_shape = jax.eval_shape(self._survey, example.start, example).shape
        self.slices = _slices({name: math.prod(shape) for name, shape in self.shapes.items()})
        self.constraint_count = jax.eval_shape(self.constraints, example.start, example).size

    def _survey(self, z: jax.Array, case: Case) -> jax.Array:
        """Note the shapes of the derived quantities, in the order the model gives them."""
        for name, value in self._derived(self.values(z, case)).items():
            if name in self.model.params:
                raise ValueError(f"derived quantity {name!r} has the name of a parameter")
            self.shapes[name] = jnp.shape(value)
        return self.terms(z, case)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "kernels": {}, "lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, lock=threading.RLock())

    @functools.cached_property
    def labels(self) -> list[str]:
        """One label per reported number: the parameters, then the derived quantities."""
        names = self.shapes.items()
        return [text for name, shape in names for text in element_labels(self.model, name, shape)]

    @functools.cached_property
    def footprint(self) -> int:
        """The bytes of the largest array that one replicate's Hessian needs."""
        program = trace(self.objective, self.example.start, self.example)
        own = itertools.compress(program.inputs[1:], self.batched)
        moving = program.downstream(program.inputs[:1])
        sizes = [math.prod(program.shapes[slot]) * self.layout.width for slot in moving]
        return 8 * max(sizes + [math.prod(program.shapes[slot]) for slot in own])

    def values(self, z: jax.Array, case: Case, heading: jax.Array | None = None) -> dict[str, Any]:
        """The parameters on their declared scales, or their limits along `heading`."""
        values = dict(case.fixed)
        for name, kind in self.layout.kinds.items():
            at = self.layout.slices[name]
            values[name] = (
                kind._forward(z[at]) if heading is None else kind._limit(z[at], heading[at])
            )
        return {name: values[name] for name in self.model.params}

    def _derived(self, p: Values) -> Values:
        derived = self.model.derived(p) if self.model.derived else {}
        if not isinstance(derived, Mapping):
            raise TypeError("derived(p) must return a dict of named quantities")
        return derived

    def report(self, z: jax.Array, case: Case, heading: jax.Array | None = None) -> jax.Array:
        """Every reported number, in the order of `labels`."""
        p = self.values(z, case, heading)
        p |= self._derived(p)
        return flatten(p[name] for name in self.shapes)

    def terms(self, z: jax.Array, case: Case) -> jax.Array:
        terms = self.model.loglik(self.values(z, case), case.data)
        if not isinstance(terms, jax.Array | np.ndarray | float | int):
            raise TypeError(f"loglik must return an array or a number, not {type(terms).__name__}")
        if jnp.result_type(terms) == jnp.float32:
            raise TypeError("loglik returned float32: make its arrays after importing jaxlik")
        return jnp.asarray(terms, float)

    def weighted(self, terms: jax.Array, case: Case) -> jax.Array:
        """The terms times their frequency weights; a weight of 0 removes a term altogether."""
        if case.weights is None:
            return terms
        if case.weights.shape != terms.shape[: case.weights.ndim] or not terms.ndim:
            raise ValueError(
                f"weights have shape {case.weights.shape}, but loglik returns terms of shape "
                f"{terms.shape}: give one weight per term"
            )
        weights = jnp.expand_dims(case.weights, range(case.weights.ndim, terms.ndim))
        return jnp.where(weights == 0, 0.0, jnp.where(weights >= 0, weights, jnp.nan) * terms)

    def objective(self, z: jax.Array, case: Case) -> jax.Array:
        """Minus the log-likelihood."""
        return -jnp.sum(self.weighted(self.terms(z, case), case))

    def derivatives(self, case: Case, z: jax.Array) -> tuple[Any, Any, Any]:
        """The objective with its gradient and Hessian."""
        return with_hessian(lambda point: self.objective(point, case), z)

    def constraints(self, z: jax.Array, case: Case) -> jax.Array:
        parts = []
        if self.model.constraints:
            given = self.model.constraints(self.values(z, case))
            parts = jax.tree.leaves(list(given.values()) if isinstance(given, Mapping) else given)
        if case.pin is not None:
            parts.append(self.report(z, case)[case.pin[0]] - case.pin[1])
        return flatten(parts)

    def origin(self, case: Case) -> jax.Array:
        """The start: the caller's where given, else the data-driven one, else the declared one."""
        layout = self.layout
        starts = self.model.start(case.data) if self.model.start else {}
        if unknown := [name for name in starts if name not in self.model.params]:
            raise ValueError(f"start(data) gives {unknown[0]!r}, which is not a parameter")
        own = flatten(
            kind._inverse(jnp.broadcast_to(starts.get(name, kind.start), kind.start.shape) * 1.0)
            for name, kind in layout.kinds.items()
        )
        own = jnp.clip(jnp.pad(own, (0, layout.width - layout.size)), layout.lower, layout.upper)
        return jnp.where(jnp.isnan(case.start), own, case.start)

    def delta_method(self, case: Case, z: jax.Array, inverse: jax.Array) -> tuple[Any, Any, Any]:
        """Estimates, variances and flags where every direction is regular, held or on a bound."""
        estimate, jacobian = self.report(z, case), jax.jacfwd(self.report)(z, case)
        free = jnp.sum(jnp.where(np.eye(z.size, dtype=bool), inverse, 0.0), axis=0) > 0
        moving = jnp.where(free, jacobian, 0.0)
        variance = jnp.sum((moving @ inverse) * moving, axis=1)
        bounded = jnp.sum(jnp.where(free | case.held, 0.0, jnp.abs(jacobian)), axis=1) != 0
        regular = (variance > 0) & jnp.isfinite(variance) & jnp.isfinite(estimate)
        flag = jnp.where(regular, Flag.REGULAR, jnp.where(bounded, Flag.AT_BOUND, Flag.FIXED))
        return estimate, variance, flag

    def covariance(self, case: Case, z: jax.Array, inverse: jax.Array) -> jax.Array:
        """The covariance of the reported numbers."""
        jacobian = jnp.where(jnp.diag(inverse) > 0, jax.jacfwd(self.report)(z, case), 0.0)
        return jacobian @ inverse @ jacobian.T

    def units(self, case: Case, z: jax.Array) -> jax.Array:
        """The sample size of BIC."""
        terms = self.terms(z, case)
        return jnp.sum(self.weighted((terms != 0) * 1.0, case)) * (1.0 if terms.ndim else jnp.nan)


def standard_errors(variance: jax.Array, flag: jax.Array, status: jax.Array) -> jax.Array:
    """NaN unless the quantity is regular and the fit reached a supremum."""
    valid = (flag == Flag.REGULAR) & (status < Status.NOT_CONVERGED)
    return jnp.where(valid, jnp.sqrt(jnp.maximum(variance, 0.0)), jnp.nan)


def problem_for(model: Model, case: Case, batched: tuple[bool, ...]) -> Problem:
    """The problem for a case whose `batched` leaves have a leading replicate axis."""
    leaves, tree = jax.tree.flatten(case)
    shapes = tuple((x.shape[b:], x.dtype) for x, b in zip(leaves, batched, strict=True))
    key = (tree, shapes, batched)
    if key not in model._compiled:
        example = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
        model._compiled.setdefault(key, (model._problem_type or Problem)(model, example, batched))
    return model._compiled[key]
