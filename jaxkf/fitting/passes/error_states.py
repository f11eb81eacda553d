"""The rows and columns that the states of `noise.Correlated` add to a linearised step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.fitting.passes.filtering import Values
from jaxkf.model.fading import Fading, beside


class StatePart(NamedTuple):
    """The fields of `Linearized` that describe the step, at one visit."""

    state: Array
    transition: Array
    slopes: Values
    noise: Array
    noise_slopes: Values


class ErrorSlopes(NamedTuple):
    """How the unknowns of a correlated error change the Jacobians. That is their main effect, so it cannot be held."""

    kept: np.ndarray  # (k,): the last k entries on the diagonal of `transition`
    kept_slopes: dict[str, np.ndarray]  # (k, L)
    sensor_slopes: dict[str, np.ndarray]  # (m, n, L): of `sensor`


def with_error_states(
    part: StatePart, fading: Callable[[Values], Fading], start: Array, unknowns: Values, is_first: Array
) -> tuple[StatePart, Values]:
    """Extend the step of the model's own states. Also return the slopes of a, the share of each error that is kept.

    `fading(unknowns)` is the whole step, from the state `start`. A first row keeps nothing, and so has the variance 1.
    """
    own = len(part.state)
    errors = start[own:]
    count = len(errors)
    kept_at = lambda z, moved: jnp.where(is_first, 0, fading(moved).kept(z))
    kept = kept_at(start, unknowns)
    kept_slopes = jax.jacfwd(kept_at, 1)(start, unknowns) if unknowns else {}
    of_errors = jax.jacfwd(lambda z: kept_at(z, unknowns) * z[own:])(start)
    renewed = jnp.where(is_first, 1, fading(unknowns).renewed(start))

    slopes = {name: jnp.pad(each, ((0, count), (0, 0))) for name, each in part.slopes.items()}
    noise_slopes = {name: jnp.pad(each, ((0, count), (0, count), (0, 0))) for name, each in part.noise_slopes.items()}
    for name, each in kept_slopes.items():
        slopes[name] = slopes.get(name, 0) + jnp.pad(errors[:, None] * each, ((own, 0), (0, 0)))
        if name in noise_slopes:
            of_variances = jnp.pad(-2 * kept[:, None] * each, ((own, 0), (0, 0)))
            noise_slopes[name] += jnp.eye(len(start))[..., None] * of_variances
    extended = StatePart(
        state=jnp.concatenate([part.state, kept * errors]),
        transition=jnp.concatenate([jnp.pad(part.transition, ((0, 0), (0, count))), of_errors]),
        slopes=slopes,
        noise=beside(part.noise, renewed),
        noise_slopes=noise_slopes,
    )
    return extended, kept_slopes
