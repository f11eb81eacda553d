"""An `Observation` with `noise.Correlated` at one row, as a function of the model's states followed by the errors'."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxkf.model.bound import Bound
from jaxkf.model.sensor import Linked, Measured, WithFamily
from jaxkf.noise.channels import parts_of
from jaxkf.noise.correlated import argument_of_errors, correlated_parts, is_correlated
from jaxkf.noise.family import Noise
from jaxkf.types import State


def error_count(sensor: Bound, x: State) -> int:
    """How many channels have a correlated error. `x` holds the model's own states, here and below."""
    if not is_correlated(sensor.piece.noise):
        return 0
    channels = len(jax.eval_shape(sensor.mean, x))
    return sum(own.stop - own.start for _, own in correlated_parts(sensor.piece.noise, channels))


def error_argument(name: str, sensor: Measured, x: State) -> Array:
    """(k,): the errors' `sd` or `timescale`."""
    call: Callable = lambda fn: sensor.call(fn, x)
    return argument_of_errors(name, sensor.piece.noise, call, sensor.location(x))


def displace(sensor: Measured, x: State, location: Array, standardized: Array) -> Array:
    """(m,): the location, moved by errors of `standardized` (k,) standard deviations."""
    errors = error_argument("sd", sensor, x) * standardized
    moved = []
    for part, channels in parts_of(sensor.piece.noise, len(location)):
        own = location[channels]
        if part.correlated is not None:
            own, errors = part.correlated.displaced(own, errors[: len(own)]), errors[len(own) :]
        moved.append(own)
    return jnp.concatenate(moved)


@dataclasses.dataclass(frozen=True)
class _WithErrors(WithFamily):
    own: int  # how many of the states are the model's

    @property
    def _plain(self) -> Measured:
        return Measured(self.piece, self.params, self.time, self.input)

    def location(self, z: State) -> Array:
        x = z[: self.own]
        return displace(self._plain, x, self._plain.location(x), z[self.own :])

    def family(self, z: State) -> Noise:
        return self._plain.family(z[: self.own])


@dataclasses.dataclass(frozen=True)
class Displaced(_WithErrors, Measured):
    """As `Measured`, given the errors."""

    @property
    def linked(self) -> Linked:
        return _LinkedDisplaced(self.piece, self.params, self.time, self.input, self.own)

    def is_valid(self, z: State) -> Array:
        sds = error_argument("sd", self._plain, z[: self.own])
        return self.family(z).is_valid() & jnp.isfinite(sds).all()


@dataclasses.dataclass(frozen=True)
class _LinkedDisplaced(_WithErrors, Linked):
    """As `Linked`, given the errors."""
