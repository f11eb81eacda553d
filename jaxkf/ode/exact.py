"""Exact discretisation of dx = (A x + b) dt + dw, by scaling and squaring."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxkf.numerics.linalg import congruence, dense, matmul, matvec, symmetrize
from jaxkf.numerics.node import Node
from jaxkf.ode.integration import integrate
from jaxkf.ode.stepping import Limits, Step, Trial

_TERMS = 14  # of a Taylor series whose argument has norm at most 1/2
_MOST_DOUBLINGS = 64


class Discretized(NamedTuple):
    transition: Array  # e^(A t)
    offset: Array  # the integral of e^(A s) b over s in [0, t]
    noise: Array  # the integral of e^(A s) Q e^(A's) over the same range


class _Span(NamedTuple):
    """`Discretized`, in the form that is doubled."""

    change: Array  # e^(A t) - I, so that a slow mode beside a fast one is not rounded away
    offset: Array
    noise: Array


def discretize(jacobian: Array, rate: Array, diffusion: Array, span: Array) -> Discretized:
    """Discretise over the time t = `span`, with A = `jacobian`, b = `rate` and Q = `diffusion`.

    Unlike Van Loan's block exponential this never forms e^(-A t), which overflows over a long gap.
    """
    norm = lax.stop_gradient(jnp.abs(jacobian).sum(1).max() * span)
    doublings = jnp.ceil(jnp.log2(jnp.fmax(4 * norm, 2)))
    size = jnp.where(doublings <= _MOST_DOUBLINGS, span * jnp.exp2(-doublings), jnp.nan)
    small = jacobian * size
    identity = jnp.eye(len(jacobian), dtype=jacobian.dtype)
    added = dense(diffusion) * size

    def horner(carry: tuple, divisor: Array) -> tuple[tuple, None]:
        series, noise = carry
        series = identity + matmul(small, series) / divisor
        noise = added + 2 * symmetrize(matmul(small, noise)) / divisor
        return (series, noise), None

    (series, noise), _ = lax.scan(horner, (identity, added), jnp.arange(_TERMS, 1, -1, dtype=jacobian.dtype))
    shortest = _Span(matmul(small, series), matvec(series, rate) * size, noise)
    limits = Limits(1 / doublings, jnp.int32(_MOST_DOUBLINGS), _MOST_DOUBLINGS)
    whole, _ = integrate(_Doubling(), shortest, limits, jnp.zeros_like(doublings))
    return Discretized(identity + whole.change, whole.offset, symmetrize(whole.noise))


class _Doubling(Node):
    """Each fixed step doubles the span. This is a stepper because the number of doublings is unknown when compiling."""

    order = 1

    def first_memo(self, span: _Span) -> None:
        return None

    def attempt(self, span: _Span, memo: None, step: Step, is_first: Array) -> Trial:
        return Trial(self.repeat(span, step), None)

    def repeat(self, span: _Span, step: Step) -> _Span:
        change, offset, noise = span
        later = congruence(jnp.eye(len(offset), dtype=offset.dtype) + change, noise)
        return _Span(2 * change + matmul(change, change), 2 * offset + matvec(change, offset), noise + later)
