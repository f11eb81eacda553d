"""One step together with its derivatives, and with the covariance that white noise adds during it.

With A = df/dx, each step solves dS = A S + df/dtheta from S = (I, 0), and dQ = A Q + Q A' + noise from Q = 0. Starting
afresh keeps the noise of earlier steps positive semidefinite.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkf.numerics.linalg import dense, entry, flattened, outer, product, stored
from jaxkf.numerics.tracing import is_eager
from jaxkf.ode import exact
from jaxkf.ode.runge_kutta import RungeKutta, Stages
from jaxkf.ode.scheme import Outcome, Scheme
from jaxkf.ode.stepping import Step

# (x, s, theta) -> dx/ds, and the noise's covariance per unit of s or None
Field = Callable[[Array, Array, Array], tuple[Array, Array | None]]


class Coefficients(NamedTuple):
    """The coefficients of those two equations at one stage."""

    jacobian: Array  # (n, n + p): of the rate, in x and in theta
    noise: Array | None  # the covariance per unit of s


class Derivatives(NamedTuple):
    """S and Q at the end of a step."""

    jacobian: Array  # (n, n + p): in x and in theta
    added: Array | None  # (n, n): the covariance that the noise adds


class Varied(NamedTuple):
    """A step's results."""

    outcome: Outcome
    derivatives: Derivatives
    errors: Derivatives | None
    stage_values: Derivatives | None = None  # of an explicit step: flattened, in the rows of `RungeKutta.sums`


def at_stage(field: Field, theta: Array) -> Callable[[Array, Array], Stages]:
    """A function that evaluates one stage: the rate, with its `Coefficients` as the extras."""

    def evaluate(x: Array, s: Array) -> Stages:
        if is_eager():  # so that the user's function also sees plain numbers
            field(x, s, theta)

        def rate_at(z: Array) -> tuple[Array, tuple]:
            rate, noise = field(z[: len(x)], s, z[len(x) :] if theta.size else theta)
            return rate, (rate, noise)

        jacobian, (rate, noise) = jax.jacfwd(rate_at, has_aux=True)(jnp.concatenate([x, theta]))
        return Stages(rate, Coefficients(jacobian, noise))

    return evaluate


def at_start(like: Derivatives) -> Derivatives:
    """S = (I, 0) and Q = 0."""
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), like)
    return zeros._replace(jacobian=np.eye(*like.jacobian.shape, dtype=like.jacobian.dtype))


def explicit_step(scheme: RungeKutta, stages: Stages, x: Array, step: Step) -> Varied:
    """Take a step from evaluated stages. Only the mean needs the drift, so S and Q take plain matrix products."""
    n, count = len(x), len(stages.slopes)
    outcome = scheme.outcome(x, step, stages.slopes)
    table = scheme.sums(count).astype(x.dtype)
    jacobian, noise = jax.tree.map(lambda values: values[0], stages.extras)
    first = stored(Derivatives(jacobian, None if noise is None else dense(noise)))

    def row_of(sums: Derivatives, index: Array | int) -> Derivatives:
        return jax.tree.map(lambda rows, like: entry(rows, index).reshape(like.shape), sums, first)

    # Each stage adds its slope to the sums of all later stages, of the result and of the error. Flat rows vectorise.
    # S and Q stay apart, since XLA joins arrays entry by entry, which would cost more than the sums.
    def added_to(sums: Derivatives, weights: Array | np.ndarray, slope: Derivatives) -> Derivatives:
        scaled = stored(step.size * weights)
        return jax.tree.map(lambda rows, part: rows + outer(scaled, flattened(part)), sums, slope)

    def stage(sums: Derivatives, row: tuple) -> tuple[Derivatives, None]:
        index, weights = row
        sensitivity, added = row_of(sums, index - 1)
        jacobian, noise = jax.tree.map(lambda values: entry(values, index), stages.extras)
        slope = product(jacobian[:, :n], sensitivity)
        if jacobian.shape[1] > n:
            slope += jnp.where(np.arange(jacobian.shape[1])[None] < n, 0, jacobian)
        if added is not None:
            moved = stored(product(jacobian[:, :n], added))
            added = moved + moved.T + dense(noise)
        return added_to(sums, weights, stored(Derivatives(slope, added))), None

    is_value = np.arange(len(table)) < scheme.needed  # and not the error
    sums = jax.tree.map(partial(np.outer, is_value), at_start(first))
    sums = added_to(sums, table[:, 0], first)
    if count > 1:
        sums, _ = lax.scan(stage, sums, (np.arange(1, count, dtype=np.int32), table.T[1:]))
    errors = None if outcome.error is None else row_of(sums, len(table) - 1)
    return Varied(outcome, row_of(sums, scheme.needed - 1), errors, sums)


def implicit_step(scheme: Scheme, field: Field, theta: Array, x: Array, step: Step, allowed: Array) -> Varied:
    """Take an implicit step without solving for n^2 unknowns.

    S comes from differentiating the step itself. Q is exact for the drift's Jacobian at the step's midpoint, and so is
    of second order.
    """
    n = len(x)

    def advance(z: Array) -> tuple[tuple, Outcome]:
        outcome = scheme.step(lambda x, s: field(x, s, z[n:])[0], z[:n], step, allowed)
        return (outcome.after, outcome.error), outcome

    (sensitivity, sensitivity_error), outcome = jax.jacfwd(advance, has_aux=True)(jnp.concatenate([x, theta]))
    jacobian, noise = at_stage(field, theta)((x + outcome.after) / 2, step.start + step.size / 2).extras
    added = None if noise is None else exact.discretize(jacobian[:, :n], jnp.zeros_like(x), noise, step.size).noise
    return Varied(outcome, Derivatives(sensitivity, added), Derivatives(sensitivity_error, None))
