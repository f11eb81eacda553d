"""What the instrument would read in given states, apart from its noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.filters.ekf import EKF
from jaxkf.fitting.data import Data
from jaxkf.inference import driver, verbs
from jaxkf.inference.problem import Place, Problem
from jaxkf.inference.results import Moments
from jaxkf.inference.rows import Rows
from jaxkf.model.displaced import error_count
from jaxkf.model.pieces import Model
from jaxkf.numerics import linalg
from jaxkf.numerics.padding import padded_rows
from jaxkf.types import UserParams

_USUAL_ROWS = 1024  # which hold a report's rows and those between them
_MOST_PADDING = 2**20  # numbers


class Signal(NamedTuple):
    mean: np.ndarray  # (T, m), without noise
    variance: np.ndarray  # (T, m), from that of the states
    noise: np.ndarray  # (T, m) variances, with those of correlated errors
    reads: np.ndarray  # (m, n): which states each channel depends on

    def at(self, rows: np.ndarray) -> "Signal":
        return Signal(self.mean[rows], self.variance[rows], self.noise[rows], self.reads)


def spread_of(states: Moments) -> np.ndarray:
    """The covariances, or the variances where a method keeps only those."""
    return np.asarray(states.variance if states.cov is None else states.cov)


def signal_of(model: Model, params: UserParams, data: Data, mean: np.ndarray, spread: np.ndarray) -> Signal:
    """The signal at each row, from the states' means and their covariances or variances, `spread`.

    Correlated errors count as noise. If their states follow the model's own, as in a fit's passes, they are ignored.
    """
    padded = padded_rows(len(mean), least=min(_USUAL_ROWS, _MOST_PADDING // spread[0].size))
    found = _signal(*sensor_problem(model, params, data.take(padded)), mean[padded], spread[padded])
    return Signal._make(map(np.asarray, found)).at(np.arange(len(mean)))


def sensor_problem(model: Model, params: UserParams, data: Data) -> tuple:
    """The arguments of a compiled program that reads only the observation."""
    return verbs.prepare(model._replace(events=()), params, data.ys, data.times, data.inputs, EKF(), None)


@verbs.compiled
def _signal(problem: Problem, rows: Rows, means: Array, spreads: Array) -> tuple[Array, Array, Array, Array]:
    def at(place: Place, y: Array, mean: Array, cov: Array) -> tuple[Array, Array, Array, Array]:
        own = slice(problem.own_states)
        mean, cov = mean[own], cov[(own,) * cov.ndim]
        sensor = problem.own_row(place, place, y).observation
        linear = sensor.linearize(mean, linalg.diagonal(cov))
        variance = linalg.diagonal(linalg.congruence(linear.jacobian, cov))
        noise = linalg.diagonal(linear.noise)
        if count := error_count(sensor, mean):
            by_errors = jax.jacfwd(problem.row(place, place, y).observation.mean)(jnp.pad(mean, (0, count)))
            noise += (by_errors[:, -count:] ** 2).sum(1)
        return linear.mean, variance, noise, linear.jacobian != 0

    mean, variance, noise, reads = jax.vmap(at)(driver.places_of(rows), rows.ys, means, spreads)
    return mean, variance, noise, reads.any(0)
