"""The unscented Kalman filter."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from functools import partial

import jax
import jax.numpy as jnp

from jaxkf.filters.gaussian import GaussianFilter, with_noise_as_state
from jaxkf.filters.kalman import Normal
from jaxkf.model.bound import Bound, Linear
from jaxkf.model.fading import Fading
from jaxkf.model.transition import Transition
from jaxkf.numerics import linalg
from jaxkf.numerics.angles import wrap
from jaxkf.numerics.node import static


class UKF(GaussianFilter):
    """The unscented Kalman filter: functions are evaluated at m and at m +- alpha sqrt((n + kappa) P).

    The defaults give no point a negative weight, so covariances stay valid in either precision.

    Args:
        alpha, kappa: set how far the points lie from the mean.
        beta: weights the fourth moment; 2 suits a Gaussian.
        square_root: as for `EKF`.

    >>> UKF(kappa=1.0).kappa
    1.0
    """

    _: KW_ONLY
    alpha: float = static(default=1.0)
    beta: float = static(default=2.0)
    kappa: float = static(default=0.0)

    def __post_init__(self) -> None:
        self._assign(alpha=float(self.alpha), beta=float(self.beta), kappa=float(self.kappa))
        if not self.alpha > 0:
            raise ValueError(f"alpha must be positive, not {self.alpha}.")

    def expand(self, function: Transition, state: Normal) -> Linear:
        regress = partial(self._regress, function.angles)
        if isinstance(function, Bound | Fading) and function.noise_size is not None:
            return with_noise_as_state(regress, function, state)
        linear = regress(function.mean, state)
        return linear._replace(noise=linalg.add(linear.noise, function.mean_and_noise(state.mean)[1]))

    def _regress(self, angles: tuple[int, ...], fn: Callable, state: Normal) -> Linear:
        """The unscented transform, written as a Jacobian and the scatter about it."""
        n = len(state.mean)
        centre = state.mean[None]
        if n + self.kappa <= 0:
            raise ValueError(f"kappa must be above minus the number of states, {-n}, not {self.kappa}.")
        reach = self.alpha**2 * (n + self.kappa)
        lower, pivots = linalg.ldl(state.cov)
        offsets = lower.T * linalg.safe_sqrt(reach * pivots)[:, None]
        points = jnp.concatenate([centre, centre + offsets, centre - offsets])
        values = jax.vmap(fn)(points)
        changes = wrap(values[1:] - values[:1], angles)
        # Dividing by the offsets as they were rounded keeps a narrow Gaussian far from zero right in float32.
        spans = points[1 : n + 1] - points[n + 1 :]
        scale = linalg.reciprocal(linalg.diagonal(spans))[:, None]
        jacobian = linalg.solve_upper(spans * scale, (changes[:n] - changes[n:]) * scale).T
        bends = (changes[:n] + changes[n:]) / 2
        bias = bends.sum(0) / reach
        scatter = linalg.matmul(bends.T, bends) / reach + (self.beta - self.alpha**2) * linalg.outer(bias, bias)
        return Linear(values[0] + bias, jacobian, scatter)
