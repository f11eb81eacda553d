"""The band within which new measurements would lie."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.fitting.data import Data
from jaxkf.fitting.signal import Signal, sensor_problem
from jaxkf.inference import driver, verbs
from jaxkf.inference.problem import Problem
from jaxkf.inference.results import normal_quantile
from jaxkf.inference.rows import Rows
from jaxkf.model.displaced import displace, error_count
from jaxkf.model.pieces import Model
from jaxkf.model.sensor import Measured
from jaxkf.types import UserParams

Z_95 = normal_quantile(0.95)  # half the width of a 95% band, in standard deviations
_DRAWS = 2000
_MOST_ROWS = 800  # at which measurements are drawn; the band is interpolated between them


def predictive_band(
    model: Model, params: UserParams, data: Data, states: np.ndarray, signal: Signal
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper edge, each (T, m), between which 95% of new measurements would lie."""
    if model.observation.noise is None or model.observation.noise.is_normal:
        half_width = Z_95 * np.sqrt(signal.variance + signal.noise)
        return signal.mean - half_width, signal.mean + half_width
    rows = np.unique(np.linspace(0, len(states) - 1, _MOST_ROWS).round().astype(int))
    ends = _quantiles(*sensor_problem(model, params, data.take(rows)), states[rows], np.sqrt(signal.variance[rows]))
    low, high = (
        np.column_stack([np.interp(data.times, data.times[rows], channel) for channel in end.T])
        for end in np.moveaxis(ends, 1, 0)
    )
    return low, high


@verbs.compiled
def _quantiles(problem: Problem, rows: Rows, means: Array, sds: Array) -> Array:
    """The band's two edges, (T, 2, m). All rows draw the same random numbers, which keeps the edges smooth."""
    location_key, noise_key = jax.random.split(jax.random.key(0))

    def at(row: tuple) -> Array:
        place, y, mean, sd = row
        sensor = problem.own_row(place, place, y).observation
        assert isinstance(sensor, Measured)
        family, location = sensor.family(mean), sensor.location(mean)
        errors = jax.random.normal(location_key, (_DRAWS, len(y)), y.dtype)
        # A location that must stay positive is drawn from a log-normal with the same relative spread.
        log_sd = jnp.sqrt(jnp.log1p((sd / jnp.where(location > 0, location, 1)) ** 2))
        may_be_negative = family.allows(-jnp.ones_like(y))
        locations = jnp.where(may_be_negative, location + sd * errors, location * jnp.exp(log_sd * errors))
        if count := error_count(sensor, mean):
            lingering = jax.random.normal(jax.random.fold_in(location_key, 1), (_DRAWS, count), y.dtype)
            locations = jax.vmap(partial(displace, sensor, mean))(locations, lingering)
        draws = jax.vmap(family.sample)(jax.random.split(noise_key, _DRAWS), locations)
        return jnp.quantile(draws, jnp.array([0.025, 0.975]), axis=0)

    return jax.lax.map(at, (driver.places_of(rows), rows.ys, means, sds))
