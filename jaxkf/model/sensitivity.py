"""How the state at the next row depends on the state now and on the parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxkf.model.bound import value_and_jacobian
from jaxkf.model.flow import COVARIANCE_SLACK, Flow, Transition, excess, larger
from jaxkf.numerics import linalg


def sensitivities(
    transition_at: Callable[[Array], Transition], x: Array, unknowns: Array, spread: Array
) -> tuple[Array, Array]:
    """The mean (n,) of `transition_at(unknowns)` from x, and its derivatives (n, n + p) in x and in the unknowns.

    An explicit solver carries the derivatives along with the state, where differentiating `mean` would solve the ODE
    three times. It is accurate relative to each state's size plus its `spread`.
    """
    flow, n = transition_at(unknowns), len(x)
    if not isinstance(flow, Flow) or flow.drift.piece.solver != "adaptive" or flow.is_exact(x):
        return value_and_jacobian(lambda z: transition_at(z[n:]).mean(z[:n]), jnp.concatenate([x, unknowns]))
    seeds = jnp.eye(n + len(unknowns), dtype=x.dtype)

    def step(total: Array, index: Array, start: Array, size: Array) -> tuple[Array, Array | None]:
        def rate(columns: Array, s: Array) -> Array:
            columns = linalg.stored(columns)
            drift = lambda x, unknowns: transition_at(unknowns).step_rate(start, size)(x, s)  # type: ignore[union-attr]
            value, push = jax.linearize(drift, columns[:, 0], unknowns)
            return jnp.concatenate([value[:, None], jax.vmap(push, 1, 1)(columns[:, 1:], seeds[n:])], 1)

        after, error = flow.solve(rate, total)
        assert error is not None
        scale = larger(total[:, 0], after[:, 0]) + spread
        # A state at rest has no error of its own, so the derivatives in x must set the step too.
        slope_error, slope = (jnp.abs(each[:, 1 : n + 1]) for each in (error, after))
        mixed = jnp.where(scale > 0, linalg.matvec(slope_error, scale) / (scale + linalg.matvec(slope, scale)), 0)
        own = linalg.diagonal(slope_error) / (1 + linalg.diagonal(slope))
        of_slopes = excess(jnp.maximum(mixed, own), COVARIANCE_SLACK * flow.tolerance)
        of_mean = flow.state_excess(error[:, 0], flow.tolerance * scale, total[:, 0], start, size)
        return after, jnp.maximum(of_mean, of_slopes)

    total = flow.march(step, jnp.concatenate([x[:, None], seeds[:n]], 1))
    return total[:, 0], total[:, 1:]
