"""The truncated and Gaussian second-order filters."""

from collections.abc import Callable
from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp
from jax import Array

from jaxkf.filters.gaussian import GaussianFilter, with_noise_as_state
from jaxkf.filters.kalman import Normal
from jaxkf.model.bound import Bound, Linear, value_and_jacobian
from jaxkf.model.fading import Fading
from jaxkf.model.transition import Transition
from jaxkf.numerics import linalg
from jaxkf.numerics.node import static
from jaxkf.types import State


class SecondOrder(GaussianFilter):
    """Filters that keep each function's Hessians A_i. They cost about n times as much as `EKF`.

    The mean of output i gains tr(A_i P) / 2, and the covariance of outputs i and j gains tr(A_i P A_j P) / 2. Both
    are exact for a quadratic function of a Gaussian.

    Args:
        truncated: correct only the mean, dropping fourth moments.
        square_root: as for `EKF`.

    >>> SecondOrder(truncated=True)
    SecondOrder(square_root=False, truncated=True)
    """

    _: KW_ONLY
    truncated: bool = static(default=False)

    def expand(self, function: Transition, state: Normal) -> Linear:
        if isinstance(function, Bound | Fading) and function.noise_size is not None:
            return with_noise_as_state(self._expand_plain, function, state)
        return self._add_curvature(lambda x: function.linearize(x, state.variances), state)

    def _expand_plain(self, fn: Callable, state: Normal) -> Linear:
        def linearize(x: State) -> Linear:
            value, jacobian = value_and_jacobian(fn, x)
            return Linear(value, jacobian, jnp.zeros((len(value),) * 2, x.dtype))

        return self._add_curvature(linearize, state)

    def _add_curvature(self, linearize: Callable[[Array], Linear], state: Normal) -> Linear:
        def jacobian_at(x: State) -> tuple[Array, Linear]:
            linear = linearize(x)
            return linear.jacobian, linear._replace(push=None)  # a function cannot be returned through `jacfwd`

        hessians, linear = jax.jacfwd(jacobian_at, has_aux=True)(state.mean)
        scaled = jax.vmap(linalg.matmul, (0, None))(hessians, linalg.multiply_out(state.cov))
        mean = linear.mean + jax.vmap(linalg.diagonal)(scaled).sum(1) / 2
        if self.truncated:
            return linear._replace(mean=mean)
        spread = linalg.matmul(scaled.reshape(len(mean), -1), scaled.mT.reshape(len(mean), -1).T) / 2
        return Linear(mean, linear.jacobian, linalg.add(linear.noise, spread))
