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
from jaxkf.ode.variational import Coefficients, Derivatives, at_start, joined

Evaluate = Callable[[list[Array], Array, Array], Stages]  # `variational.at_stage`, after the constants that it uses


class Record(NamedTuple):
    slopes: Array  # (stages, n): of the mean
    stage_values: Array  # see `Varied`


class _Cotangent(NamedTuple):
    """Of x, S and Q, or of their slopes."""

    mean: Array  # (n,)
    matrices: Array  # of `joined`, and transposed, so that no product has to transpose it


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
    count, first_value = scheme.needed, at_start(len(x), record.stage_values.shape[1], x.dtype)

    def reaching(weights: Array | np.ndarray, of_value: _Cotangent) -> _Cotangent:
        """What each stage's slope gets from a value that it entered with these weights; one row for each stage."""
        return jax.tree.map(lambda part: outer(step.size * weights, flattened(part)), of_value)

    def stage(carry: tuple, row: tuple) -> tuple[tuple, None]:
        of_slopes, of_x, of_constants = carry
        index, weights, node = row
        of_slope = jax.tree.map(lambda rows, like: stored(entry(rows, index)).reshape(like.shape), of_slopes, of_result)
        value = jnp.where(index == 0, first_value, entry(record.stage_values, jnp.maximum(index - 1, 0)))
        point = stored(x + step.size * combine(weights, record.slopes[:count]))
        here = lambda constants, point: evaluate(constants, point, step.start + node * step.size)
        of_value, more = _through_slope(*jax.vjp(here, constants, point), stored(value).reshape(len(x), -1), of_slope)
        of_slopes = jax.tree.map(jnp.add, of_slopes, reaching(weights, of_value))
        return (of_slopes, of_x + of_value.mean, list(map(jnp.add, of_constants, more))), None

    of_result = _Cotangent(of_after, stored(joined(*of_derivatives).T))
    last = reaching(scheme.weights[:count].astype(x.dtype), of_result), of_after, list(map(jnp.zeros_like, constants))
    matrix = scheme.matrix[:count, :count]
    rows = np.arange(count, dtype=np.int32), matrix.astype(x.dtype), matrix.sum(1).astype(x.dtype)
    (_, of_x, of_constants), _ = lax.scan(stage, last, rows, reverse=True)
    return of_x, of_constants


def _through_slope(stage: Stages, pull: Callable, value: Array, of_slope: _Cotangent) -> tuple[_Cotangent, list]:
    """Pull back through dx = f, dS = A S + (0, df/dtheta) and dQ = A Q + Q A' + noise. `pull` does so for the stage."""
    (n, columns), noise = stage.extras.jacobian.shape, stage.extras.noise
    of_moved, of_noise = of_slope.matrices, None  # the first is of A (S, Q)
    of_square = product(value[:, :columns], of_moved[:columns])  # of A; one longer product would leave the kernel
    if noise is not None:
        of_sensitivity, of_added = jnp.split(of_slope.matrices, [columns])
        of_moved = stored(jnp.vstack([of_sensitivity, of_added + of_added.T]))
        of_square += product(value[:, columns:], of_moved[columns:])
        of_noise = of_added.T if noise.ndim == 2 else diagonal(of_added)
    of_jacobian = stored(jnp.vstack([of_square, of_slope.matrices[n:columns]])).T
    of_constants, of_point = pull(Stages(of_slope.mean, Coefficients(of_jacobian, of_noise)))
    of_matrices = product(of_moved, stored(stage.extras.jacobian[:, :n]))
    return stored(_Cotangent(of_point, of_matrices)), of_constants
