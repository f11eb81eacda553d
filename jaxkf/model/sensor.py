"""An `Observation` with a family of noise, at one row."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxkf.model.bound import Bound
from jaxkf.model.clock import Time
from jaxkf.model.params import Params
from jaxkf.model.pieces import Observation
from jaxkf.noise.family import Noise
from jaxkf.numerics.jaxpr.dependence import passes_through
from jaxkf.types import Input, Measurement, State

_EXPONENTIALS = frozenset("exp exp2 expm1 logistic pow".split())


def sensor_at(observation: Observation, params: Params, time: Time, input: Input) -> Bound:
    return (Bound if observation.noise is None else Measured)(observation, params, time, input)


@dataclasses.dataclass(frozen=True)
class WithFamily(Bound):
    def location(self, x: State) -> Array:
        """What the user's `fn` gives."""
        return Bound.mean(self, x)

    def family(self, x: State) -> Noise:
        """The family of noise, with its arguments evaluated at this state."""
        call: Callable = lambda fn: self.call(fn, x)
        return self.piece.noise.bound(call, self.location(x), lambda: passes_through(_EXPONENTIALS, self.location, x))


@dataclasses.dataclass(frozen=True)
class Measured(WithFamily):
    """On the scale of the data: `mean` and the noise are the measurement's own moments."""

    @property
    def has_density(self) -> bool:
        return not self.piece.noise.is_normal

    @property
    def linked(self) -> "Linked":
        return Linked(self.piece, self.params, self.time, self.input)

    def mean(self, x: State, noise: Array | None = None) -> Array:
        return self.family(x).moments(self.location(x))[0]

    def source_cov(self, x: State, output: Array) -> Array:
        return self.family(x).moments(self.location(x))[1]

    def log_densities(self, y: Measurement, x: State) -> Array:
        return self.family(x).log_density(filled(y), self.location(x))

    def draw(self, key: Array, count: int, x: State) -> Array:
        return jax.random.split(key, count)

    def sample(self, x: State, randomness: Array) -> Array:
        return self.family(x).sample(randomness, self.location(x))

    def is_valid(self, x: State) -> Array:
        """Whether the noise's arguments are in range."""
        return self.family(x).is_valid()

    def refuses(self, y: Measurement, x: State) -> Array:
        return ~self.family(x).allows(filled(y)).all()


@dataclasses.dataclass(frozen=True)
class Linked(WithFamily):
    """On the family's link scale, where Gaussian filters work. Only noise that is Gaussian there counts as noise."""

    def mean(self, x: State, noise: Array | None = None) -> Array:
        return self.family(x).link(self.location(x))

    def source_cov(self, x: State, output: Array) -> Array:
        family = self.family(x)
        return family.working_variance(self.location(x)) if family.is_gaussian else jnp.zeros_like(output)

    def on_scale(self, y: Measurement, x: State) -> Array:
        return jnp.where(jnp.isnan(y), jnp.nan, self.family(x).link(filled(y)))

    def to_data_scale(self, x: State) -> Array:
        family, location = self.family(x), self.location(x)
        both = lambda location: (family.moments(location)[0], family.link(location))
        _, (of_mean, of_link) = jax.jvp(both, (location,), (jnp.ones_like(location),))
        return jnp.where(of_link == 0, 0, of_mean / of_link)


def filled(y: Measurement) -> Array:
    """Missing channels get a value that every family allows, or their unused derivatives could be NaN."""
    return jnp.where(jnp.isnan(y), 1, y)
