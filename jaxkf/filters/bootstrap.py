"""The bootstrap particle filter."""

from functools import partial

import jax

from jaxkf.filters import ensemble
from jaxkf.filters.density import log_measurement, require_density
from jaxkf.filters.method import Evidence, Row
from jaxkf.filters.particles import Cloud, ParticleFilter
from jaxkf.types import Covariance, State


class Bootstrap(ParticleFilter):
    """The bootstrap particle filter: particles move by the dynamics and are weighted by p(y | x).

    It needs no derivative of the model, and its likelihood (not its logarithm) is unbiased.

    Args:
        particles: how many.
        resample_below: resample when the effective sample size falls below this share of the particles.
        keep_particles: also return every row's `particles` and `log_weights`.

    >>> import jaxkf
    >>> walk = jaxkf.linear(1.0, 1.0, Q=1.0, R=1.0, initial=jaxkf.Gaussian(0.0, cov=1.0))
    >>> result = jaxkf.filter(walk, {}, [2.0], method=Bootstrap(10_000), key=jax.random.key(0))
    >>> print(f"{result.mean[0, 0]:.1f}")
    1.0
    """

    def init(self, mean: State, cov: Covariance, row: Row) -> Cloud:
        require_density(row, mean, "Bootstrap")
        return self.cloud(ensemble.scatter(mean, cov, self.particles, row))

    def predict(self, state: Cloud, row: Row) -> Cloud:
        state = self.resample(state, row)
        return state._replace(points=ensemble.move(state.points, row))

    def update(self, state: Cloud, row: Row) -> tuple[Cloud, Evidence]:
        points, guarded = row.guard(state.points)
        return self.reweight(state, state.points, jax.vmap(partial(log_measurement, guarded))(points), row)
