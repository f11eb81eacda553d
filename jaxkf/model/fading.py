"""The dynamics from one row to the next, with the states of `noise.Correlated` after the model's own.

Each of those is a channel's error over its `sd`. It so has the variance 1 at all times, whatever the units are and
however `sd` changes, and its step across a gap is exact:

    z' = a z + w,    a = exp(-gap / timescale),    var(w) = 1 - a^2
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxkf.model.bound import Bound, Linear, value_and_jacobian
from jaxkf.model.eventful import Eventful
from jaxkf.model.flow import Flow
from jaxkf.noise.correlated import argument_of_errors
from jaxkf.numerics import linalg
from jaxkf.numerics.random import standard_normal
from jaxkf.types import State


@dataclasses.dataclass(frozen=True)
class Fading:
    """`inner` on the first `own` states, beside the errors' step, with the same interface as `inner`."""

    inner: Bound | Flow | Eventful
    sensor: Bound  # the observation at the start of the gap, which holds the timescales
    gap: Array
    own: int

    @property
    def angles(self) -> tuple[int, ...]:
        return tuple(index % self.own for index in self.inner.angles)

    @property
    def noise_size(self) -> int | None:
        """That of `inner`. The errors' own noise follows it in the argument of `mean`."""
        return self.inner.noise_size

    def timescales(self, z: State) -> Array:
        """(k,). The observation's `fn` is not called, as a live prediction may lack the input that it reads."""
        call = lambda fn: self.sensor.call(fn, z[: self.own])
        return argument_of_errors("timescale", self.sensor.piece.noise, call, z[self.own :])

    def _lapses(self, z: State) -> Array:
        """(k,): the gap in timescales. A quotient's derivative would hold 1 / timescale^2, which can overflow."""
        return self.gap * jnp.exp(-jnp.log(self.timescales(z)))

    def kept(self, z: State) -> Array:
        """(k,): a, the share of each error that outlasts the gap."""
        return jnp.exp(-self._lapses(z))

    def renewed(self, z: State) -> Array:
        """(k,): 1 - a^2, in a form that keeps its digits over a short gap."""
        return -jnp.expm1(-2 * self._lapses(z))

    def _faded(self, z: State) -> Array:
        return self.kept(z) * z[self.own :]

    def mean(self, z: State, noise: Array | None = None) -> Array:
        if noise is None:
            return jnp.concatenate([self.inner.mean(z[: self.own]), self._faded(z)])
        assert isinstance(self.inner, Bound)  # no other takes its noise as an argument
        state = self.inner.mean(z[: self.own], noise[: self.noise_size])
        return jnp.concatenate([state, self._faded(z) + noise[self.noise_size :]])

    def source_cov(self, z: State, output: Array) -> Array:
        """The covariance of the noise that `mean` takes."""
        assert isinstance(self.inner, Bound)
        return beside(self.inner.source_cov(z[: self.own], output[: self.own]), self.renewed(z))

    def mean_and_noise(self, z: State) -> tuple[Array, Array]:
        mean, noise = self.inner.mean_and_noise(z[: self.own])
        return jnp.concatenate([mean, self._faded(z)]), beside(noise, self.renewed(z))

    def linearize(self, z: State, variances: Array) -> Linear:
        inner = self.inner.linearize(z[: self.own], variances[: self.own])
        errors, of_errors = value_and_jacobian(self._faded, z)
        of_states = jnp.pad(inner.jacobian, ((0, 0), (0, len(errors))))
        return Linear(
            mean=jnp.concatenate([inner.mean, errors]),
            jacobian=jnp.concatenate([of_states, of_errors]),
            noise=beside(inner.noise, self.renewed(z)),
        )

    def draw(self, key: Array, count: int, z: State) -> Array:
        return jax.random.split(key, count)

    def sample(self, z: State, key: Array) -> Array:
        x = z[: self.own]
        keys = jax.random.split(key)
        state = self.inner.sample(x, self.inner.draw(keys[0], 1, x)[0])
        normals = standard_normal(keys[1], (len(z) - self.own,), z.dtype)
        errors = self._faded(z) + linalg.correlate(self.renewed(z), normals)
        return jnp.concatenate([state, errors])


def beside(cov: Array, variances: Array) -> Array:
    """The covariance of some states followed by independent ones. It stays a vector of variances if `cov` is one."""
    if cov.ndim == 1:
        return jnp.concatenate([cov, variances])
    return block_diag(cov, linalg.dense(variances))
