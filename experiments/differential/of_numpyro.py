"""A call of each of NumPyro's distributions and transforms."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import biject_to, transforms

from experiments.differential.functions import each

CHAIN = np.eye(3, k=1) + np.eye(3, k=-1)


def normal(a):
    return dist.Normal(a.v, a.x[:3])


def correlation(a):
    return a.m / jnp.sqrt(jnp.outer(jnp.diag(a.m), jnp.diag(a.m)))


def gamma(a):
    return dist.Gamma(1 + a.v, a.x[:3])


# The others take numbers from the domains that they declare.
DISTRIBUTIONS = {
    **each("Bernoulli Categorical Geometric", lambda f, a: f(logits=a.x)),
    **each("Binomial Multinomial NegativeBinomial", lambda f, a: f(total_count=5, logits=a.x)),
    **each("MultinomialLogits MultinomialProbs", lambda f, a: f(a.x / a.x.sum(), 5)),
    **each("LKJ LKJCholesky", lambda f, a: f(3, 1 + a.x[0])),
    **each("Wishart WishartCholesky", lambda f, a: f(4 + a.x[0], a.m)),
    **each("InverseWishart InverseWishartCholesky", lambda f, a: f(4 + a.x[0], a.m)),
    **each("Mixture MixtureSameFamily", lambda f, a: f(dist.Categorical(logits=a.v), normal(a))),
    **each("TruncatedCauchy TruncatedNormal", lambda f, a: f(a.x, a.y, low=-1.0, high=2.0)),
    **each("LeftTruncatedDistribution RightTruncatedDistribution", lambda f, a: f(normal(a), 0.5)),
    **each("LeftTruncatedGamma RightTruncatedGamma", lambda f, a: f(gamma(a), 1.5)),
    **each("LeftCensoredDistribution RightCensoredDistribution", lambda f, a: f(gamma(a), a.b[:3])),
    **each("HurdleLogits HurdleProbs", lambda f, a: f(dist.Poisson(1 + a.x), a.y)),
    **each("ZeroInflatedLogits ZeroInflatedProbs", lambda f, a: f(dist.Poisson(a.x), a.y)),
    **each("HurdleDistribution", lambda f, a: f(dist.Poisson(1 + a.x), gate=a.y)),
    **each("ZeroInflatedDistribution", lambda f, a: f(dist.Poisson(a.x), gate=a.y)),
    **each("HurdleNegativeBinomial2", lambda f, a: f(a.y, 1 + a.x, a.y)),
    **each("ZeroInflatedNegativeBinomial2", lambda f, a: f(1 + a.x, a.y, gate=a.y)),
    "CAR": lambda f, a: f(a.v, a.x[0], 1 + a.x[1], CHAIN),
    "CirculantNormal": lambda f, a: f(a.x[:4], covariance_rfft=a.v),
    "Delta": lambda f, a: f(a.i * 0.0, a.x),
    "DiscreteUniform": lambda f, a: f(-a.i, 4),
    "DoublyTruncatedPowerLaw": lambda f, a: f(a.x, 1.0, 3.0),
    "EulerMaruyama": lambda f, a: f(
        np.arange(4.0), lambda x, t: (-a.x[0] * x, a.y[0]), dist.Normal(a.x[1])
    ),
    "ExpandedDistribution": lambda f, a: f(normal(a), (2, 3)),
    "FoldedDistribution": lambda f, a: f(normal(a)),
    "GaussianCopula": lambda f, a: f(normal(a), correlation(a)),
    "GaussianCopulaBeta": lambda f, a: f(1 + a.v, 1 + a.x[:3], correlation(a)),
    "GaussianRandomWalk": lambda f, a: f(a.x, 4),
    "GaussianStateSpace": lambda f, a: f(4, a.m / 9, a.m),
    "Independent": lambda f, a: f(normal(a), 1),
    "IntervalCensoredDistribution": lambda f, a: f(gamma(a), a.i[:3] == 0, a.i[:3] == 1),
    "LogUniform": lambda f, a: f(a.x / 99, 99 + a.y),
    "LowRankMultivariateNormal": lambda f, a: f(a.v, a.r.T, a.x[:3]),
    "LowerTruncatedPowerLaw": lambda f, a: f(-2 - a.x, 1.0),
    "MaskedDistribution": lambda f, a: f(normal(a), a.b[:3]),
    "MatrixNormal": lambda f, a: f(a.m, jnp.tril(a.m), jnp.tril(a.m)),
    "MixtureGeneral": lambda f, a: f(
        dist.Categorical(logits=a.x[:2]), [dist.Normal(a.y[0]), dist.StudentT(3 + a.y[1])]
    ),
    "MultivariateNormal": lambda f, a: f(a.v, precision_matrix=a.m),
    "MultivariateStudentT": lambda f, a: f(3 + a.x[0], a.v, jnp.tril(a.m)),
    "OrderedLogistic": lambda f, a: f(a.x, jnp.cumsum(a.v)),
    "Pareto": lambda f, a: f(1.0, 1 + a.x),
    "RelaxedBernoulli": lambda f, a: f(a.y, logits=a.x),
    "SineBivariateVonMises": lambda f, a: f(a.x[0], a.x[1], 1 + a.y[0], 1 + a.y[1], a.x[2] / 2),
    "SineSkewed": lambda f, a: f(dist.VonMises(a.x[:2], a.y[:2]).to_event(1), a.v[:2] / 2),
    "TransformedDistribution": lambda f, a: f(normal(a), transforms.SoftplusTransform()),
    "TruncatedDistribution": lambda f, a: f(normal(a), -1.0, 2.0),
    "TruncatedGamma": lambda f, a: f(1 + a.x, a.y, low=0.5, high=4.0),
    "TruncatedPolyaGamma": lambda f, a: f((2,)),
    "TwoSidedTruncatedDistribution": lambda f, a: f(normal(a), -1.0, 2.0),
    "TwoSidedTruncatedGamma": lambda f, a: f(gamma(a), 0.5, 4.0),
    "Uniform": lambda f, a: f(-a.x - 9, a.y + 9),
    "Unit": lambda f, a: f(a.x),
    "ZeroSumNormal": lambda f, a: f(a.x[0], (3,)),
}
TRANSFORMS = {
    "AffineTransform": lambda f, a: (f(a.y, 1 + a.y), a.x),
    "CatTransform": lambda f, a: (
        f([transforms.ExpTransform(), transforms.SigmoidTransform()], lengths=[2, 4]),
        a.x,
    ),
    "CholeskyTransform": lambda f, a: (f(), a.m),
    "ComplexTransform": lambda f, a: (f(), a.r.T),
    "ComposeTransform": lambda f, a: (f([transforms.ExpTransform()] * 2), a.x),
    "CorrMatrixCholeskyTransform": lambda f, a: (f(), correlation(a)),
    "LowerCholeskyAffine": lambda f, a: (f(a.v, jnp.tril(a.m)), a.x[:3]),
    "PackRealFastFourierCoefficientsTransform": lambda f, a: (f((6,)), a.x),
    "PermuteTransform": lambda f, a: (f(jnp.argsort(a.i)), a.x),
    "PowerTransform": lambda f, a: (f(a.y), a.x),
    "ReshapeTransform": lambda f, a: (f((2, 3), (6,)), a.x),
    "SimplexToOrderedTransform": lambda f, a: (f(a.y[0]), a.x / a.x.sum()),
    "UnpackTransform": lambda f, a: (f(lambda x: {"a": x[:2], "b": x[2:]}), a.x),
}
UNUSABLE = {"Distribution", "ImproperUniform", "Transform"}  # they have no density or no map


@functools.cache
def public():
    return {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (dist, transforms)
        for name in module.__all__
        if name[0].isupper() and name not in UNUSABLE
    }


def by_domains(kind, a):
    arguments = {}
    for k, (name, given) in enumerate(inspect.signature(kind).parameters.items()):
        domain = kind.arg_constraints.get(name)
        if domain is None or given.default is None:
            continue
        free = jnp.roll(a.x, k)[:3] + a.v
        arguments[name] = 5 if domain.is_discrete else biject_to(domain)(free)
    return kind(**arguments)


def call_of(name, example):
    """As in `functions`."""
    kind, last = public()[name], name.rpartition(".")[2]
    if ".transforms." in name:

        def mapped(a):
            transform, x = TRANSFORMS.get(last, lambda f, a: (f(), a.x))(kind, a)
            y = transform(x)
            if last in ("AbsTransform", "UnpackTransform"):
                return y
            return y, transform.log_abs_det_jacobian(x, y), transform.inv(y)

        return mapped
    make = functools.partial(DISTRIBUTIONS.get(last, by_domains), kind)
    if last == "IntervalCensoredDistribution":
        return lambda a: make(a).log_prob(np.array([[0.5, 1.0], [0.2, 2.0], [1.0, 3.0]]))
    if last == "GaussianCopulaBeta":  # drawing from it needs TensorFlow Probability
        return lambda a: make(a).log_prob(a.x[:3])
    value = jax.jit(lambda a: make(a).sample(jax.random.key(1)))(example)
    return lambda a: make(a).log_prob(value)
