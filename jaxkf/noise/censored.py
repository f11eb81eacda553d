"""A measurement that is only known to lie beyond a limit, such as that of detection."""

from dataclasses import KW_ONLY
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.noise import quantiles
from jaxkf.noise.family import Argument, Noise, Weighed, log_normal_cdf

_LEAST_SHARE = 1e-6


class Censored(Noise):
    """`noise`, where a value at or beyond a limit says only that the measurement lies at or beyond that limit.

    Record such a measurement as the limit, or as any value past it, such as 0. Forecasts are of the uncensored value.

    >>> from jaxkf.noise import LogNormal
    >>> assay = Censored(LogNormal(0.2), below=0.05)
    """

    is_censored: ClassVar[bool] = True
    noise: Noise
    _: KW_ONLY
    below: Argument = None
    above: Argument = None

    def __post_init__(self) -> None:
        if not isinstance(self.noise, Noise) or self.noise.is_censored:
            raise TypeError(f"Censored takes one uncensored family, such as Normal(1.0), not {self.noise!r}.")
        given = [name for name in ("below", "above") if getattr(self, name) is not None]
        if not given:
            raise ValueError("Censored needs a limit. Pass below=, above= or both.")
        for name in given:
            self._check(name)
        are_numbers = isinstance(self.below, np.ndarray) and isinstance(self.above, np.ndarray)
        if are_numbers and (self.below >= self.above).any():
            raise ValueError(f"Censored's below, {self.below}, must be less than its above, {self.above}.")

    def _side(self, y: Array) -> tuple[Array, Array, Array]:
        """Whether y is censored; -1 or 1 for its side; and y moved to the limit."""
        clipped = jnp.clip(y, self.below, self.above)
        is_low = jnp.zeros(y.shape, bool) if self.below is None else y <= self.below
        is_high = jnp.zeros(y.shape, bool) if self.above is None else y >= self.above
        return is_low | is_high, jnp.where(is_low, -1, 1).astype(y.dtype), clipped

    def log_density(self, y: Array, location: Array) -> Array:
        is_censored, side, y = self._side(y)
        return jnp.where(is_censored, self.noise.log_tail(y, location, side), self.noise.log_density(y, location))

    def weigh(self, y: Array, centre: Array, spread: Array) -> Weighed:
        is_censored, side, y = self._side(y)
        both = self.noise.weigh_tail(y, side, centre, spread), self.noise.weigh(y, centre, spread)
        return jax.tree.map(lambda tail, plain: jnp.where(is_censored, tail, plain), *both)

    def share_seen(self, centre: Array, variance: Array) -> Array:
        """The share for normal noise. Each limit loses its tail's information, except that in the tail's mass."""
        share = jnp.ones_like(centre)
        for limit, side in ((self.below, -1), (self.above, 1)):
            if limit is not None:
                distance = side * (centre - self.link(limit))
                distance = jnp.where(jnp.isfinite(distance), distance, -1e9)  # such a limit is never reached
                z = jnp.clip(distance / jnp.sqrt(variance), -8, 8)
                density = jnp.exp(-(z**2) / 2) / (2 * np.pi) ** 0.5
                tail = jnp.exp(log_normal_cdf(z))
                share += z * density + density**2 / tail - tail
        return jnp.maximum(share, _LEAST_SHARE)

    def link(self, location: Array) -> Array:
        return self.noise.link(location)

    def displaced(self, location: Array, error: Array) -> Array:
        return self.noise.displaced(location, error)

    def moments(self, location: Array) -> tuple[Array, Array]:
        return self.noise.moments(location)

    def working_variance(self, location: Array) -> Array:
        return self.noise.working_variance(location)

    def sample(self, key: Array, location: Array) -> Array:
        return jnp.clip(self.noise.sample(key, location), self.below, self.above)

    def allows(self, y: Array) -> Array:
        _, _, clipped = self._side(y)
        return self.noise.allows(clipped)

    def is_valid(self) -> Array:
        if self.below is None or self.above is None:
            return self.noise.is_valid()
        return self.noise.is_valid() & (self.below < self.above).all()

    @property
    def correlated(self) -> Noise | None:
        return self.noise.correlated

    @property
    def forecast_quantile(self) -> quantiles.Quantile:
        return self.noise.forecast_quantile
