"""The Gaussian update for a family of noise, by assumed-density filtering (Opper, 1998).

Channel by channel, the family gives the exact posterior's mean and variance along what that channel measures. A
Gaussian stand-in with the same effect then goes through the usual update, so every form of that, and the smoother, work
unchanged. The stand-in cannot widen the state, as a doubtful outlier would.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxkf.filters.kalman import Correction, condition, propagate
from jaxkf.filters.method import Working
from jaxkf.model.bound import Linear
from jaxkf.model.sensor import filled
from jaxkf.noise.channels import parts_of
from jaxkf.noise.family import Noise
from jaxkf.numerics import linalg

_TELLING = 0.1  # share of a measurement's information, below which its residual is too skewed to check a model by


class _StandIn(NamedTuple):
    y: Array
    noise: Array
    log_likelihood: Array
    working: Working


def condition_on_family(
    cov: PyTree, linear: Linear, family: Noise, location: Array, y: Array
) -> tuple[Correction, Array]:
    """As `condition`, where `linear` gives the link of the location, which is `location` at the state's mean."""
    belief = linear.mean, linalg.dense(linalg.multiply_out(propagate(linalg.multiply_out(cov), linear)))
    parts = []
    for part, channels in parts_of(family, len(y)):
        arrays = (
            part,
            jnp.arange(len(y), dtype=jnp.int32)[channels],
            y[channels],
            part.working_variance(location[channels]),
        )

        def channel(belief: tuple, j: Array | int, arrays: tuple = arrays) -> tuple[tuple, _StandIn]:
            return _weigh(belief, *jax.tree.map(lambda x: linalg.entry(x, j), arrays))

        belief, found = linalg.over_indices(channel, belief, len(arrays[1]))
        parts.append(found)
    stand_in = jax.tree.map(lambda *values: jnp.concatenate(values), *parts)
    correction = condition(cov, linear._replace(noise=linalg.add(linear.noise, stand_in.noise)), stand_in.y, ())[0]
    return correction._replace(working=stand_in.working), stand_in.log_likelihood.sum()


def _weigh(belief: tuple[Array, Array], family: Noise, j: Array, y: Array, own: Array) -> tuple[tuple, _StandIn]:
    """One channel. `belief` is the mean and covariance of all channels' links."""
    (means, cov), seen, eps = belief, ~jnp.isnan(y), float(jnp.finfo(y.dtype).eps)
    centre, column = linalg.entry(means, j), linalg.entry(cov, j)
    spread = jnp.maximum(linalg.entry(column, j), 0)
    log_likelihood, score, curvature = linalg.stored(family.weigh(filled(y), centre, spread))
    variance = jnp.maximum(1 / jnp.maximum(curvature, eps**0.5 / (spread + own)), spread * (1 + 8 * eps))
    score, gain = jnp.where(seen, score, 0), jnp.where(seen, 1 / variance, 0)
    share = family.share_seen(centre, spread + own)
    expected = jnp.where(seen, (spread + own) / share, 1)
    working = Working(score * expected, expected, expected - jnp.where(seen, spread, 0), share > _TELLING)
    stand_in = _StandIn(
        jnp.where(seen, centre + score * variance, jnp.nan),
        variance - spread,
        jnp.where(seen, log_likelihood, 0),
        working,
    )
    return (means + column * score, cov - gain * linalg.outer(column, column)), stand_in
