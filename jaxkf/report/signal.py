"""What the instrument would read in given states."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.filters.ekf import EKF
from jaxkf.fitting.data import Data
from jaxkf.inference import driver, verbs
from jaxkf.inference.problem import Place, Problem
from jaxkf.inference.results import normal_quantile
from jaxkf.inference.rows import Rows
from jaxkf.model.pieces import Model
from jaxkf.model.sensor import Measured
from jaxkf.numerics import linalg

REACH = normal_quantile(0.95)
_DRAWS = 2000


class Signal(NamedTuple):
    mean: np.ndarray  # (T, m), without noise
    variance: np.ndarray  # (T, m), from that of the states
    noise: np.ndarray  # (T, m) variances
    reads: np.ndarray  # (m, n): which states each channel depends on


def signal_of(model: Model, params: object, data: Data, mean: np.ndarray, spread: np.ndarray) -> Signal:
    """`spread` holds the states' covariances or their variances. Series of about the same length share one program."""
    rows = np.minimum(np.arange(1 << (len(mean) - 1).bit_length()), len(mean) - 1)
    *found, reads = _signal(*_prepared(model, params, data.take(rows)), mean[rows], spread[rows])
    centre, variance, noise = (np.asarray(each)[: len(mean)] for each in found)
    return Signal(centre, variance, noise, np.asarray(reads))


def predictive_band(
    model: Model, params: object, data: Data, states: np.ndarray, signal: Signal
) -> tuple[np.ndarray, np.ndarray]:
    """(T, m) each: where 95% of new measurements would lie."""
    if model.observation.noise is None or model.observation.noise.is_normal:
        reach = REACH * np.sqrt(signal.variance + signal.noise)
        return signal.mean - reach, signal.mean + reach
    rows = np.unique(np.linspace(0, len(states) - 1, 800).round().astype(int))
    ends = _quantiles(*_prepared(model, params, data.take(rows)), states[rows], np.sqrt(signal.variance[rows]))
    low, high = (
        np.column_stack([np.interp(data.times, data.times[rows], channel) for channel in end.T])
        for end in np.moveaxis(ends, 1, 0)
    )
    return low, high


def _prepared(model: Model, params: object, data: Data) -> tuple:
    return verbs.prepare(model._replace(events=()), params, data.ys, data.times, data.inputs, EKF(), None)


@verbs.compiled
def _signal(problem: Problem, rows: Rows, means: Array, spreads: Array) -> tuple[Array, Array, Array, Array]:
    def at(place: Place, y: Array, mean: Array, cov: Array) -> tuple[Array, Array, Array, Array]:
        linear = problem.row(place, place, y).observation.linearize(mean, linalg.diagonal(cov))
        variance = linalg.diagonal(linalg.congruence(linear.jacobian, cov))
        return linear.mean, variance, linalg.diagonal(linear.noise), linear.jacobian != 0

    mean, variance, noise, reads = jax.vmap(at)(driver.places_of(rows), rows.ys, means, spreads)
    return mean, variance, noise, reads.any(0)


@verbs.compiled
def _quantiles(problem: Problem, rows: Rows, means: Array, sds: Array) -> Array:
    """(T, 2, m). All rows draw the same random numbers, which keeps the band's edges smooth."""
    of_location, of_noise = jax.random.split(jax.random.key(0))

    def at(row: tuple) -> Array:
        place, y, mean, sd = row
        sensor = problem.row(place, place, y).observation
        assert isinstance(sensor, Measured)
        family, location = sensor.family(mean), sensor.location(mean)
        errors = jax.random.normal(of_location, (_DRAWS, len(y)), y.dtype)
        relative = jnp.sqrt(jnp.log1p((sd / jnp.where(location > 0, location, 1)) ** 2))
        may_be_negative = family.allows(-jnp.ones_like(y))
        locations = jnp.where(may_be_negative, location + sd * errors, location * jnp.exp(relative * errors))
        draws = jax.vmap(family.sample)(jax.random.split(of_noise, _DRAWS), locations)
        return jnp.quantile(draws, jnp.array([0.025, 0.975]), axis=0)

    return jax.lax.map(at, (driver.places_of(rows), rows.ys, means, sds))
