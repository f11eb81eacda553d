"""The base of families of positive measurements, whose noise grows with their size."""

import jax.numpy as jnp
from jax import Array

from jaxkf.noise import quantiles
from jaxkf.noise.family import Noise, Weighed, by_quadrature


class Positive(Noise):
    """Gaussian filters expand the logarithm of the location, which is exact if `fn` is an exponential of the state."""

    def link(self, location: Array) -> Array:
        return jnp.log(location)

    def displaced(self, location: Array, error: Array) -> Array:
        return location * jnp.exp(error)

    def working_variance(self, location: Array) -> Array:
        mean, variance = self.moments(location)
        return variance / mean**2

    def weigh(self, y: Array, centre: Array, spread: Array) -> Weighed:
        of_logs = lambda _, log_location: self.log_density(y, jnp.exp(log_location))
        return by_quadrature(of_logs, jnp.log(y), centre, spread, self.working_variance(jnp.exp(centre)))

    def allows(self, y: Array) -> Array:
        return y > 0

    @property
    def forecast_quantile(self) -> quantiles.Quantile:
        return quantiles.log_normal
