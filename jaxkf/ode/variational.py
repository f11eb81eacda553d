"""One step together with its derivatives, and with the covariance that white noise adds during it.

With A = df/dx, each step solves dS = A S + df/dtheta from S = (I, 0), and dQ = A Q + Q A' + noise from Q = 0. Starting
afresh keeps the noise of earlier steps positive semidefinite.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkf.numerics.linalg import dense, entry, outer, product, stored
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
    stage_values: Array | None = None  # of an explicit step: S and Q packed, in the rows of `RungeKutta.sums`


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


def at_start(shape: tuple[int, ...], size: int, dtype: np.dtype) -> np.ndarray:
    """S = (I, 0) of this shape, then Q = 0 if the `size` has room for it, as one row."""
    return np.pad(np.eye(*shape, dtype=dtype).ravel(), (0, size - math.prod(shape)))


def unpack(row: Array, shape: tuple[int, ...]) -> Derivatives:
    """S of this shape, then Q if there is noise, from their entries in one row."""
    n, cut = shape[0], math.prod(shape)
    return Derivatives(row[:cut].reshape(shape), row[cut:].reshape(n, n) if len(row) > cut else None)


def explicit_step(scheme: RungeKutta, stages: Stages, x: Array, step: Step) -> Varied:
    """Take a step from evaluated stages. Only the mean needs the drift, so S and Q take plain matrix products."""
    jacobians, noises = stages.extras
    n, count, shape = len(x), len(stages.slopes), jacobians.shape[1:]
    outcome = scheme.outcome(x, step, stages.slopes)
    table = scheme.sums(count).astype(x.dtype)

    def packed(of_s: Array, of_q: Array | None) -> Array:
        return stored(of_s.ravel() if of_q is None else jnp.concatenate([of_s.ravel(), of_q.ravel()]))

    # Each stage adds its slope to the sums of all later stages, of the result and of the error. Long rows vectorise.
    def stage(sums: Array, row: tuple) -> tuple[Array, None]:
        index, weights, jacobian, noise = row
        sensitivity, added = unpack(stored(entry(sums, index)), shape)
        jacobian = stored(jacobian)
        slope = stored(product(jacobian[:, :n], sensitivity))
        if shape[1] > n:
            slope += jnp.where(np.arange(shape[1])[None] < n, 0, jacobian)
        if added is not None:
            moved = stored(product(jacobian[:, :n], added))
            added = stored(moved + moved.T + dense(noise))
        return sums + outer(stored(step.size * weights), packed(slope, added)), None

    first = packed(jacobians[0], None if noises is None else dense(noises[0]))
    start = np.outer(np.arange(len(table)) < scheme.needed, at_start(shape, len(first), x.dtype))
    sums = outer(step.size * table[:, 0], first) + start
    if count > 1:
        later = jax.tree.map(lambda values: values[1:], (jacobians, noises))
        sums, _ = lax.scan(stage, sums, (np.arange(count - 1, dtype=np.int32), table.T[1:], *later))
    errors = None if outcome.error is None else unpack(sums[-1], shape)
    return Varied(outcome, unpack(sums[scheme.needed - 1], shape), errors, sums)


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
