"""Noise for counts. A measurement is weighed by Gauss-Hermite quadrature about the location's most likely value."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jaxkf.noise import quantiles
from jaxkf.noise.family import Argument, Noise, Weighed, log_gamma_excess
from jaxkf.numerics.linalg import reciprocal, safe_sqrt
from jaxkf.numerics.node import static

_RULE = np.polynomial.hermite_e.hermegauss(12)  # nodes and weights
_TAIL_RULE = np.polynomial.hermite_e.hermegauss(32)
_NEWTON_STEPS = 4
_ROUNDED_CORNER = 0.02  # of the spread: how a rate that may be negative is bent to stay above zero


class _Counts(Noise):
    """The derivative of the log-density in the mean m is `damping(m) * (y / m - 1)`."""

    _: KW_ONLY
    _on_logs: bool = static(default=False, repr=False)  # whether the link is the log, on which `fn` is more linear

    def damping(self, mean: Array) -> Array:
        raise NotImplementedError

    def bound(self, call: Callable[[Callable], Array], location: Array, is_exponential: Callable[[], bool]) -> Self:
        return super().bound(call, location, is_exponential)._replace(_on_logs=is_exponential())

    def link(self, location: Array) -> Array:
        return jnp.log(jnp.maximum(location, jnp.finfo(location.dtype).tiny ** 0.5)) if self._on_logs else location

    def displaced(self, location: Array, error: Array) -> Array:
        return location * jnp.exp(error)

    def moments(self, location: Array) -> tuple[Array, Array]:
        mean = _rate(location)
        return mean, mean / self.damping(mean)

    def working_variance(self, location: Array) -> Array:
        mean, variance = self.moments(jnp.maximum(location, jnp.finfo(location.dtype).eps ** 0.5))  # of one count
        return variance / mean**2 if self._on_logs else variance

    def allows(self, y: Array) -> Array:
        return y >= 0

    @property
    def forecast_quantile(self) -> quantiles.Quantile:
        return quantiles.negative_binomial

    def weigh(self, y: Array, centre: Array, spread: Array) -> Weighed:
        peak, width = lax.stop_gradient(self._peak(y, centre, spread))
        log_density = lambda mean: jax.vmap(lambda mean: self.log_density(y, mean))(mean)
        return self._integrated(log_density, centre, spread, peak, width, _RULE)

    def weigh_tail(self, limit: Array, side: Array, centre: Array, spread: Array) -> Weighed:
        # Only a limit that the location is unlikely to pass moves the peak.
        is_surprise = side * (self.link(limit) - centre) > 0
        peak = jnp.where(is_surprise, lax.stop_gradient(self._peak(limit, centre, spread)[0]), 0)
        log_tail = lambda mean: jax.vmap(lambda mean: self.log_tail(limit, mean, side))(mean)
        return self._integrated(log_tail, centre, spread, peak, jnp.ones_like(centre), _TAIL_RULE)

    def _mean_at(self, value: Array, spread: Array) -> Array:
        """The mean count for a value on the link scale."""
        if self._on_logs:
            return jnp.exp(value)
        root = safe_sqrt(value**2 + _ROUNDED_CORNER * spread)
        return jnp.where(value >= 0, (value + root) / 2, _ROUNDED_CORNER * spread * reciprocal(root - value) / 2)

    def _peak(self, y: Array, centre: Array, spread: Array) -> tuple[Array, Array]:
        """The posterior's mode and width, in standard deviations of the prior from its centre."""
        return self._peak_on_logs(y, centre, spread) if self._on_logs else self._peak_on_counts(y, centre, spread)

    def _peak_on_logs(self, y: Array, centre: Array, spread: Array) -> tuple[Array, Array]:
        """Newton's method, from a weighted mean of the prior's centre and the logarithm of the count."""
        weight = spread * (y + 0.5) * self.damping(y + 0.5)
        value = jnp.where(y > 0, centre + weight / (1 + weight) * (jnp.log(y + 0.5) - centre), centre)
        # Without spread the mode is the centre, so the last term lifts the ceiling out of the way.
        ceiling = jnp.log(y + 1 + (jnp.abs(centre) + 1) * reciprocal(spread)) + 1e3 * (spread == 0)
        value = jnp.minimum(value, ceiling)

        def newton(value: Array, _: None) -> tuple[Array, Array]:
            mean = jnp.exp(value)
            damping = self.damping(mean)
            information = spread * damping * (damping * mean + (1 - damping) * y)
            step = (spread * damping * (y - mean) - value + centre) / (1 + information)
            return value + jnp.clip(step, -2, 2), information

        value, informations = lax.scan(newton, value, length=_NEWTON_STEPS)
        return (value - centre) * reciprocal(safe_sqrt(spread)), lax.rsqrt(1 + informations[-1])

    def _peak_on_counts(self, y: Array, centre: Array, spread: Array) -> tuple[Array, Array]:
        def root(mean: Array, _: None) -> tuple[Array, None]:
            """Solve mean - centre = spread damping (y / mean - 1), with the damping held fixed."""
            pull = spread * self.damping(mean)
            return (centre - pull + safe_sqrt((centre - pull) ** 2 + 4 * pull * y)) / 2, None

        mean, _ = lax.scan(root, _rate(centre), length=_NEWTON_STEPS)
        shift = jnp.where(y > 0, mean - centre, jnp.minimum(mean - centre, 0))
        damping = self.damping(mean)
        information = spread * damping * (y + (1 - damping) * (y - mean)) * reciprocal(mean**2)
        return shift * reciprocal(safe_sqrt(spread)), lax.rsqrt(1 + jnp.maximum(information, 0))

    def _integrated(
        self,
        log_density: Callable[[Array], Array],
        centre: Array,
        spread: Array,
        peak: Array,
        width: Array,
        rule: tuple,
    ) -> Weighed:
        """Integrate the density over the prior, with the rule's nodes placed by `peak` and `width`."""
        nodes, weights = (each.astype(centre.dtype).reshape(-1, *(1,) * centre.ndim) for each in rule)
        sd = safe_sqrt(spread)
        z = peak[None] + width[None] * nodes
        at = lambda values: log_density(self._mean_at(values, spread[None]))
        values = centre[None] + sd[None] * z
        logs, slopes = jax.jvp(at, (values,), (jnp.ones_like(values),))
        terms = logs + np.log(weights / weights.sum()) + (nodes**2 - z**2) / 2
        largest = lax.stop_gradient(jnp.where(terms.max(0) > -jnp.inf, terms.max(0), 0))
        masses = jnp.exp(terms - largest[None])
        shares = masses * reciprocal(masses.sum(0))[None]
        shift = (shares * z).sum(0)
        # The shift has lost its digits where the spread is tiny, and the mean slope where the spread is large.
        mean_slope = (shares * jnp.where(shares > 0, slopes, 0)).sum(0)
        shrinkage = 1 - (shares * (z - shift[None]) ** 2).sum(0)
        score = jnp.where(shrinkage < 1e-3, mean_slope, shift * reciprocal(sd))
        return Weighed(largest + jnp.log(masses.sum(0) * width), score, shrinkage * reciprocal(spread))


def _rate(location: Array) -> Array:
    """A mean below zero, as a Gaussian state can give, counts as zero."""
    return jnp.where(location < 0, 0, location)


def _log_power(mean: Array, y: Array) -> Array:
    """log(mean^y / y!), with a finite derivative at a mean of zero."""
    is_zero = mean == 0
    return jnp.where(is_zero & (y > 0), -jnp.inf, y * jnp.log(jnp.where(is_zero, 1, mean))) - lax.lgamma(y + 1)


def _log_chance(chance: Array) -> Array:
    return jnp.log(jnp.maximum(chance, jnp.finfo(chance.dtype).tiny))


class Poisson(_Counts):
    """Counts with the mean `fn`, and as large a variance.

    >>> import jaxkf
    >>> cases = jaxkf.Observation(lambda x, p, t, u: jnp.exp(x), noise=Poisson())
    """

    def damping(self, mean: Array) -> Array:
        return jnp.ones_like(mean)

    def log_density(self, y: Array, location: Array) -> Array:
        return _log_power(_rate(location), y) - _rate(location)

    def log_tail(self, limit: Array, location: Array, side: Array) -> Array:
        mean = jnp.maximum(location, jnp.finfo(location.dtype).eps ** 2)
        below = special.gammaincc(jnp.floor(limit) + 1, mean)
        above = special.gammainc(jnp.maximum(jnp.ceil(limit), 1), mean)
        return _log_chance(jnp.where(side < 0, below, above))

    def sample(self, key: Array, location: Array) -> Array:
        return _poisson(key, _rate(location))


class NegativeBinomial(_Counts):
    """Counts with the mean m = `fn` and the variance m + m^2 / size. As `size` grows they become Poisson.

    >>> overdispersed = NegativeBinomial("size")
    """

    size: Argument

    def __post_init__(self) -> None:
        self._check("size", 0, strict=True)

    def damping(self, mean: Array) -> Array:
        return self.size / (self.size + mean)

    def log_density(self, y: Array, location: Array) -> Array:
        mean = _rate(location)
        return _log_power(mean, y) + log_gamma_excess(self.size, y) - (self.size + y) * jnp.log1p(mean / self.size)

    def log_tail(self, limit: Array, location: Array, side: Array) -> Array:
        mean = jnp.maximum(location, jnp.finfo(location.dtype).eps ** 2)
        below = _beta_cdf(self.size, jnp.floor(limit) + 1, self.damping(mean))
        above = _beta_cdf(jnp.maximum(jnp.ceil(limit), 1), self.size, mean / (self.size + mean))
        return _log_chance(jnp.where(side < 0, below, above))

    def sample(self, key: Array, location: Array) -> Array:
        keys = jax.random.split(key)
        count_key = keys[0]
        mean = _rate(location) * jax.random.gamma(keys[1], self.size, dtype=location.dtype) / self.size
        return _poisson(count_key, mean)

    def is_valid(self) -> Array:
        return (self.size > 0).all()


def _poisson(key: Array, mean: Array) -> Array:
    """JAX's sampler works in float32, which fails for large means; there the count is normal to within rounding."""
    is_large = mean > 1e5
    exact = jax.random.poisson(key, jnp.where(is_large, 0, mean)).astype(mean.dtype)
    normal = jnp.round(mean + jnp.sqrt(mean) * jax.random.normal(key, mean.shape, mean.dtype))
    return jnp.where(is_large | jnp.isnan(mean), normal, exact)


@jax.custom_jvp
def _beta_cdf(a: Array, b: Array, x: Array) -> Array:
    return special.betainc(a, b, x)


@_beta_cdf.defjvp
def _beta_cdf_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """JAX has no derivative in a and b, so those are central differences."""
    a, b, x = primals
    da, db, dx = tangents
    step = float(jnp.finfo(x.dtype).eps) ** (1 / 3)
    in_a = (_beta_cdf(a * (1 + step), b, x) - _beta_cdf(a * (1 - step), b, x)) / (2 * step * a)
    in_b = (_beta_cdf(a, b * (1 + step), x) - _beta_cdf(a, b * (1 - step), x)) / (2 * step * b)
    inside = jnp.clip(x, jnp.finfo(x.dtype).tiny, 1 - jnp.finfo(x.dtype).eps)
    log_beta = lax.lgamma(a) + lax.lgamma(b) - lax.lgamma(a + b)
    in_x = jnp.exp((a - 1) * jnp.log(inside) + (b - 1) * jnp.log1p(-inside) - log_beta)
    return _beta_cdf(a, b, x), in_a * da + in_b * db + in_x * dx
