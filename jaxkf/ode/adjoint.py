"""The transpose of `variational.explicit_step`, from the stage values that the step left behind.

JAX's own would take the step once more and keep a residual for every operation, which is slow to compile. This is the
discrete adjoint of a Runge-Kutta method. From the last stage to the first, the cotangent of a stage's slope is pulled
back to the stage's value, and from there reaches the slopes of the earlier stages, by the weights that made that value.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkf.numerics.linalg import diagonal, entry, flattened, outer, product, stored
from jaxkf.ode.runge_kutta import RungeKutta, Stages
from jaxkf.ode.scheme import combine
from jaxkf.ode.stepping import Step
from jaxkf.ode.variational import Coefficients, Derivatives, at_start

Evaluate = Callable[[list[Array], Array, Array], Stages]  # `variational.at_stage`, after the constants that it uses


class Record(NamedTuple):
    slopes: Array  # (stages, n): of the mean
    stage_values: Derivatives  # see `Varied`


class _Cotangent(NamedTuple):
    """Of x, S and Q, or of their slopes. The matrices are transposed, so that no product has to transpose them."""

    mean: Array  # (n,)
    sensitivity: Array  # (n + p, n)
    added: Array | None  # (n, n)


def pull_back(
    scheme: RungeKutta,
    evaluate: Evaluate,
    constants: list[Array],
    x: Array,
    step: Step,
    record: Record,
    of_after: Array,
    of_derivatives: Derivatives,
) -> tuple[Array, list[Array]]:
    """From the cotangents of the step's x, S and Q, those of the x before it and of the constants."""
    count, first_value = scheme.needed, at_start(of_derivatives)

    def reaching(weights: Array | np.ndarray, of_value: _Cotangent) -> _Cotangent:
        """What each stage's slope gets from a value that it entered with these weights; one row for each stage."""
        return jax.tree.map(lambda part: outer(step.size * weights, flattened(part)), of_value)

    def stage(carry: tuple, row: tuple) -> tuple[tuple, None]:
        of_slopes, of_x, of_constants = carry
        index, weights, node = row
        of_slope = jax.tree.map(lambda rows, like: stored(entry(rows, index)).reshape(like.shape), of_slopes, of_result)
        before = jnp.maximum(index - 1, 0)
        read = lambda first, rows: jnp.where(index == 0, first, entry(rows, before).reshape(first.shape))
        value = stored(jax.tree.map(read, first_value, record.stage_values))
        point = stored(x + step.size * combine(weights, record.slopes[:count]))
        here = lambda constants, point: evaluate(constants, point, step.start + node * step.size)
        of_value, more = _through_slope(*jax.vjp(here, constants, point), value, of_slope)
        of_slopes = jax.tree.map(jnp.add, of_slopes, reaching(weights, of_value))
        return (of_slopes, of_x + of_value.mean, list(map(jnp.add, of_constants, more))), None

    of_added = None if of_derivatives.added is None else of_derivatives.added.T
    of_result = _Cotangent(of_after, stored(of_derivatives.jacobian.T), of_added)
    last = reaching(scheme.weights[:count].astype(x.dtype), of_result), of_after, list(map(jnp.zeros_like, constants))
    matrix = scheme.matrix[:count, :count]
    rows = np.arange(count, dtype=np.int32), matrix.astype(x.dtype), matrix.sum(1).astype(x.dtype)
    (_, of_x, of_constants), _ = lax.scan(stage, last, rows, reverse=True)
    return of_x, of_constants


def _through_slope(stage: Stages, pull: Callable, value: Derivatives, of_slope: _Cotangent) -> tuple[_Cotangent, list]:
    """Pull back through dx = f, dS = A S + (0, df/dtheta) and dQ = A Q + Q A' + noise. `pull` does so for the stage."""
    n = len(stage.slopes)
    jacobian, noise = stored(stage.extras.jacobian[:, :n]), stage.extras.noise
    of_square = product(value.jacobian, of_slope.sensitivity)  # of A, transposed
    of_noise = of_added = None
    if value.added is not None and of_slope.added is not None:
        of_noise = of_slope.added.T if noise.ndim == 2 else diagonal(of_slope.added)
        of_moved = stored(of_slope.added + of_slope.added.T)  # of A Q
        of_square += product(value.added, of_moved)
        of_added = stored(product(of_moved, jacobian))
    of_jacobian = stored(jnp.vstack([of_square, of_slope.sensitivity[n:]])).T
    of_constants, of_point = pull(Stages(of_slope.mean, Coefficients(of_jacobian, of_noise)))
    return _Cotangent(stored(of_point), stored(product(of_slope.sensitivity, jacobian)), of_added), of_constants
