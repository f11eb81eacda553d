"""What a family of noise provides.

The observation's `fn` gives each channel's location. A Gaussian filter carries the location's uncertainty on the
family's link scale, and asks the family how one measurement changes it.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxkf.model.functions import Named, as_function
from jaxkf.model.validation import as_floats
from jaxkf.noise import quantiles
from jaxkf.numerics.node import Node
from jaxkf.numerics.tracing import is_concrete

# A number, an array, a parameter's name or a function; after `Noise.bound`, an array over the channels.
Argument: TypeAlias = PyTree

_NODES = 64
_NEGLIGIBLE = 1e-6  # of the noise's variance: a location with less spread counts as known


class Weighed(NamedTuple):
    """One measurement, against a location that is N(m, spread) on the link scale. Derivatives are in m."""

    log_likelihood: Array
    score: Array  # the first derivative
    curvature: Array  # minus the second


class Noise(Node):
    """A distribution of one measurement given its location. All methods work entry by entry, on a bound family."""

    is_gaussian: ClassVar[bool] = False  # on the link scale
    is_normal: ClassVar[bool] = False  # and that scale is the data's own
    is_censored: ClassVar[bool] = False

    def log_density(self, y: Array, location: Array) -> Array:
        raise NotImplementedError

    def log_tail(self, limit: Array, location: Array, side: Array) -> Array:
        """log P(y <= limit) where `side` is -1, and log P(y >= limit) where it is 1. Only `Censored` needs it."""
        raise ValueError(f"{type(self).__name__} cannot be censored.")

    def moments(self, location: Array) -> tuple[Array, Array]:
        """The measurement's mean and variance."""
        raise NotImplementedError

    def sample(self, key: Array, location: Array) -> Array:
        raise NotImplementedError

    def weigh(self, y: Array, centre: Array, spread: Array) -> Weighed:
        """Weigh y against a location that is N(centre, spread) on the link scale.

        This default integrates `log_density` by quadrature, and suits a family without a link. `Positive` has one.
        """
        return by_quadrature(self.log_density, y, centre, spread, self.working_variance(centre))

    def weigh_tail(self, limit: Array, side: Array, centre: Array, spread: Array) -> Weighed:
        """As `weigh`, for the news that y lies beyond a limit."""
        raise ValueError(f"{type(self).__name__} cannot be censored under a Gaussian filter, as it has no weigh_tail.")

    def link(self, location: Array) -> Array:
        return location

    def displaced(self, location: Array, error: Array) -> Array:
        """The location as a `Correlated` error moves it. This does not need a bound family."""
        return location + error

    def log_slope(self, y: Array) -> Array:
        """The logarithm of the link's derivative, which turns a log-density on the link scale into one of y."""
        return jnp.zeros_like(y)

    def working_variance(self, location: Array) -> Array:
        """One over a measurement's Fisher information about the location on the link scale."""
        return self.moments(location)[1]

    def share_seen(self, centre: Array, variance: Array) -> Array:
        """How much of that information is left for a measurement with this mean and variance on the link scale."""
        return jnp.ones_like(centre)

    def allows(self, y: Array) -> Array:
        """Whether it can be measured at all."""
        return jnp.ones(y.shape, bool)

    def is_valid(self) -> Array:
        """Whether the arguments are in range."""
        return jnp.asarray(True)

    @property
    def correlated(self) -> "Noise | None":
        """The `Correlated` that this family is or holds."""
        return None

    @property
    def forecast_quantile(self) -> quantiles.Quantile:
        """How a forecast's mean and variance become its interval."""
        return quantiles.normal

    def bound(self, call: Callable[[Callable], Array], location: Array, is_exponential: Callable[[], bool]) -> Self:
        """The family with each argument as an array like `location`. `call` evaluates a function of (x, p, t, u).

        `is_exponential()` says whether the location is an exponential of the state, as opposed to a sum or product.
        """

        def value(name: str) -> Argument:
            argument = getattr(self, name)
            if argument is None:
                return None
            if isinstance(argument, Noise):
                return argument.bound(call, location, is_exponential)
            return self._value(name, call, location)

        names = [field.name for field in dataclasses.fields(self) if not field.metadata.get("static")]  # type: ignore[arg-type]
        return self._replace(**{name: value(name) for name in names})

    def _value(self, name: str, call: Callable[[Callable], Array], like: Array) -> Array:
        """One argument, with the shape and precision of `like`."""
        argument = getattr(self, name)
        array = jnp.asarray(call(argument) if callable(argument) else argument, like.dtype)
        if array.shape not in ((), (1,), like.shape):
            raise ValueError(
                f"{type(self).__name__}'s {name} has shape {array.shape}; it must be a number or {like.shape}."
            )
        return jnp.broadcast_to(array, like.shape)

    def _check(self, name: str, least: float = -np.inf, strict: bool = False) -> None:
        """Bring an argument to its stored form, and refuse a number out of range."""
        argument = getattr(self, name)
        label = f"{type(self).__name__}'s {name}"
        if isinstance(argument, str):
            argument = Named(argument)
        if callable(argument):
            return self._assign(**{name: as_function(argument, label)})
        array = as_floats(argument, label)
        if is_concrete(array) and not (array > least if strict else array >= least).all():
            raise ValueError(f"{label} must be {'above' if strict else 'at least'} {least:g}, not {argument}.")
        return self._assign(**{name: array})


def by_derivatives(log_likelihood: Callable[[Array], Array], centre: Array) -> Weighed:
    """Weigh a measurement by differentiating, at `centre`, a log-likelihood that works entry by entry."""
    value_and_score = lambda centre: jax.jvp(log_likelihood, (centre,), (jnp.ones_like(centre),))
    (value, score), (_, second_derivative) = jax.jvp(value_and_score, (centre,), (jnp.ones_like(centre),))
    return Weighed(value, score, -second_derivative)


def by_quadrature(
    log_density: Callable[[Array, Array], Array], y: Array, centre: Array, spread: Array, noise: Array
) -> Weighed:
    """Weigh a measurement by two Gauss-Hermite rules in the standardised location u.

    One lies over its prior, which an outlier leaves as it is. The other finds a sharp peak: it lies over the posterior
    that normal noise of this variance would give, at twice its width to hold heavier tails.
    """
    import chex  # on first use, since it takes a while to load

    chex.assert_equal_shape([log_density(y, centre), y], custom_message="log_density must work entry by entry.")
    nodes, weights = (
        each.astype(y.dtype).reshape(-1, *(1,) * y.ndim) for each in np.polynomial.hermite_e.hermegauss(_NODES)
    )
    is_certain = spread < _NEGLIGIBLE * noise
    variance = jnp.where(is_certain, noise, spread)
    shift = variance**0.5 * (y - centre) / (variance + noise)
    width = 2 * jnp.sqrt(noise / (variance + noise))
    us = jnp.concatenate([nodes + 0 * shift, shift + width * nodes])  # `0 * shift` gives both rules the same shape
    prior = -(us**2) / 2
    peak = -(((us - shift) / width) ** 2) / 2 - jnp.log(width)
    # The rules share each point by their squared densities, so the coarse one has next to no part in a sharp peak.
    proposals = jnp.logaddexp(2 * prior, 2 * peak) - jnp.concatenate([prior[:_NODES], peak[_NODES:]])
    densities = jax.vmap(log_density, (None, 0))(y, centre + variance**0.5 * us)
    shares = np.log(np.concatenate([weights, weights]) / weights.sum()) + prior - proposals
    terms = shares + jnp.where(jnp.isnan(densities), -jnp.inf, densities)  # outside the family's range
    total = jax.nn.logsumexp(terms, 0)
    mean = (jnp.exp(terms - total) * us).sum(0)
    scatter = (jnp.exp(terms - total) * (us - mean) ** 2).sum(0)
    found = Weighed(total, mean / variance**0.5, (1 - scatter) / variance)
    at_centre = by_derivatives(partial(log_density, y), centre)
    return jax.tree.map(partial(jnp.where, is_certain), at_centre, found)


def log_gamma_excess(a: Array, y: Array) -> Array:
    """log(Gamma(a + y) / (Gamma(a) a^y)), which by Stirling's series keeps its digits as a grows without limit."""
    is_large = a > 30
    small, large = jnp.where(is_large, 1, a), jnp.where(is_large, a, 30)
    tail = lambda z: (1 - (1 - 2 / (7 * z**2)) / (30 * z**2)) / (12 * z)
    series = (large + y - 0.5) * jnp.log1p(y / large) - y + tail(large + y) - tail(large)
    return jnp.where(is_large, series, jax.lax.lgamma(small + y) - jax.lax.lgamma(small) - y * jnp.log(small))


def log_normal_cdf(z: Array) -> Array:
    """log P(Z <= z) for a standard normal Z. Far in the lower tail, where erfc underflows, it uses a series."""
    is_far = z < -10
    near, far = jnp.where(is_far, 0, z), jnp.where(is_far, z, -10)
    series = 1 - (1 - (3 - (15 - (105 - 945 / far**2) / far**2) / far**2) / far**2) / far**2
    asymptote = jnp.log(-series / far) - far**2 / 2 - float(np.log(2 * np.pi) / 2)
    return jnp.where(is_far, asymptote, jnp.log(jax.lax.erfc(-near / 2**0.5) / 2))
