"""A `Map` or an `Observation` at one row: a noisy function of the state alone."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jaxkf.model import arguments, covariance
from jaxkf.model.clock import Time
from jaxkf.model.functions import Function
from jaxkf.model.params import Params
from jaxkf.model.pieces import Gaussian, Model, Observation
from jaxkf.model.validation import as_vector
from jaxkf.numerics import linalg
from jaxkf.numerics.angles import wrap
from jaxkf.numerics.jaxpr.structure import arithmetic
from jaxkf.numerics.random import standard_normal
from jaxkf.numerics.tracing import is_eager
from jaxkf.types import Input, Measurement, State

LOG_TWO_PI = float(np.log(2 * np.pi))


class Linear(NamedTuple):
    """Near a point m, the output is `mean + jacobian (x - m) + e`, with e ~ N(0, noise)."""

    mean: Array
    jacobian: Array
    noise: Array  # a matrix, or variances
    push: Callable[[Array], Array] | None = None  # `jacobian @ v`, where that is cheaper; a pytree, as from `linearize`

    def apply(self, rows: Array) -> Array:
        """`rows @ jacobian.T`."""
        return linalg.matmul(rows, self.jacobian.T) if self.push is None else jax.vmap(self.push)(rows)

    def times(self, columns: Array) -> Array:
        """`jacobian @ columns`."""
        return linalg.matmul(self.jacobian, columns) if self.push is None else jax.vmap(self.push, 1, 1)(columns)


def value_and_jacobian(fn: Callable[[Array], Array], x: State) -> tuple[Array, Array]:
    """fn(x) and its Jacobian, from one evaluation."""
    jacobian, value = jax.jacfwd(lambda x: (fn(x),) * 2, has_aux=True)(x)
    return value, jacobian


@dataclasses.dataclass(frozen=True)
class Bound:
    """A piece of the model with its parameters, time and input filled in."""

    piece: Any
    params: Params
    time: Time
    input: Input

    @property
    def angles(self) -> tuple[int, ...]:
        return self.piece.angles

    @property
    def noise_size(self) -> int | None:
        """The length of the noise argument, or None if the noise is added."""
        return self.piece.noise_size

    @property
    def noise_floor(self) -> Array | None:
        """Positive variances that the output's noise exceeds in every direction, if they are known when compiling."""
        known = self.noise_size is None and isinstance(self.piece.cov, covariance.Checked)
        return self.piece.cov.floor if known else None

    @property
    def has_density(self) -> bool:
        """Whether an observation's noise has a density of its own, and is not simply Gaussian."""
        return getattr(self.piece, "log_density", None) is not None

    @property
    def linked(self) -> "Bound":
        """An observation on the scale on which Gaussian filters work; see `sensor.Linked`."""
        return self

    def on_scale(self, y: Measurement, x: State) -> Array:
        """A measurement on the scale of `mean`."""
        return y

    def to_data_scale(self, x: State) -> Array:
        """How the measurement's mean changes with `mean`, entry by entry."""
        return jnp.ones_like(self.mean(x))

    def log_densities(self, y: Measurement, x: State) -> Array:
        """Each channel's log-density, from the user's `log_density`."""
        # Missing channels get a value in the noise's support, or their unused derivative could be NaN.
        y = jnp.where(jnp.isnan(y), lax.stop_gradient(self.mean(x)), y)
        terms = jnp.asarray(self.call(self.piece.log_density, y, x, signature="y, x, p, t, u"), x.dtype)
        if terms.size != len(y):
            raise ValueError(
                f"log_density returned shape {terms.shape}; it must return one value per channel, {y.shape}."
            )
        return terms.reshape(-1)

    def call(self, fn: Function, *before: PyTree, after: Sequence = (), signature: str = "x, p, t, u") -> PyTree:
        """One of the user's functions here: `fn(*before, p, t, u, *after)`."""
        place = lambda p, u: (*before, p, self.time.value, u, *after)
        return arguments.call(fn, place, self.params, self.time, self.input, signature)

    def mean(self, x: State, noise: Array | None = None) -> Array:
        """The output, with the noise argument at zero unless given."""
        piece = self.piece
        extra = [] if piece.noise_size is None else [jnp.zeros(piece.noise_size, x.dtype) if noise is None else noise]
        size = None if isinstance(piece, Observation) else len(x)
        output = self.call(piece.fn, x, after=extra, signature="x, p, t, u, noise" if extra else "x, p, t, u")
        value = as_vector(output, size, x.dtype, f"{piece._owner} fn")
        if any(not -len(value) <= index < len(value) for index in piece.angles):
            raise ValueError(f"{piece._owner} angles {piece.angles} must be positions below {len(value)}.")
        return value

    def source_cov(self, x: State, output: Array) -> Array:
        """The covariance that the user gave: that of the noise itself."""
        call = lambda x, time, u: dataclasses.replace(self, time=time, input=u).call(self.piece.cov, x)
        size = self.piece.noise_size or len(output)
        name = f"{self.piece._owner} cov"
        return covariance.evaluate(self.piece.cov, call, (x, self.time, self.input), size, x.dtype, name)

    def mean_and_noise(self, x: State) -> tuple[Array, Array]:
        """The output's mean and covariance given x, to first order in noise that is not added."""
        if self.piece.noise_size is None:
            mean = self.mean(x)
            return mean, self.source_cov(x, mean)
        mean, gain = value_and_jacobian(lambda w: self.mean(x, w), jnp.zeros(self.piece.noise_size, x.dtype))
        return mean, linalg.congruence(gain, self.source_cov(x, mean))

    def linearize(self, x: State, variances: Array) -> Linear:
        """Expand about x. The state's variances tell an integrator how accurate to be."""
        if is_eager():  # so that the user's function also sees plain numbers
            self.mean(x)
        mean, push = jax.linearize(self.mean, x)
        program = jax.make_jaxpr(push)(x)
        jacobian = jax.vmap(push, out_axes=1)(jnp.eye(len(x), dtype=x.dtype))
        # Pushing skips structural zeros. At BLAS sizes it also pays for a dense product, by not forming the Jacobian.
        cheap = arithmetic(program) < (2 if len(x) <= linalg.SMALL else 3) * jacobian.size
        noise = self.source_cov(x, mean) if self.noise_size is None else self.mean_and_noise(x)[1]
        return Linear(mean, jacobian, noise, push if cheap else None)

    def draw(self, key: Array, count: int, x: State) -> Array:
        """The randomness for `count` calls of `sample`, drawn at once because that is far cheaper."""
        if getattr(self.piece, "sample", None) is not None:
            return jax.random.split(key, count)
        return standard_normal(key, (count, self.noise_size or len(jax.eval_shape(self.mean, x))), x.dtype)

    def sample(self, x: State, randomness: Array) -> Array:
        """A random output given x."""
        mean = self.mean(x)
        if getattr(self.piece, "sample", None) is not None:
            drawn = self.call(self.piece.sample, randomness, x, signature="key, x, p, t, u")
            return as_vector(drawn, len(mean), x.dtype, "sample")
        noise = linalg.correlate(self.source_cov(x, mean), randomness)
        return wrap(mean + noise if self.noise_size is None else self.mean(x, noise), self.angles)


def initial_state(model: Model, params: Params, time: Time, dtype: DTypeLike | None = None) -> tuple[Array, Array]:
    """The mean (n,) and covariance of the state at the first row."""
    initial = model.initial
    if not isinstance(initial, Gaussian):
        initial = arguments.call(initial, lambda p, _: (p,), params, time, None, "p")  # type: ignore[arg-type]
    if not isinstance(initial, Gaussian):
        raise TypeError(f"initial(p) must return a jaxkf.Gaussian, not {type(initial).__name__}.")
    mean = jnp.asarray(initial.mean, dtype)
    if model.state_names is not None and len(model.state_names) != len(mean):
        raise ValueError(
            f"state_names has {len(model.state_names)} names, but the initial mean has {len(mean)} states."
        )
    cov = covariance.checked(initial.cov)
    call = lambda: Bound(initial, params, time, None).call(initial.cov, mean)
    return mean, covariance.evaluate(cov, call, (), len(mean), mean.dtype, "The initial cov")


def detach_unless(needed: Array, tree: PyTree) -> PyTree:
    """Block derivatives of values that go unused, where a NaN times a zero cotangent would spread."""
    is_float = lambda x: jnp.issubdtype(jnp.result_type(x), jnp.floating)
    return jax.tree.map(lambda x: jnp.where(needed, x, lax.stop_gradient(x)) if is_float(x) else x, tree)
