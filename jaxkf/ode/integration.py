"""Adaptive integration, differentiable in both modes.

Derivatives hold the accepted step sizes fixed and never see a rejected step, which may have overflowed.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxkf.numerics.checkpoint import WORTH_KEEPING
from jaxkf.numerics.jaxpr.interpreter import equations
from jaxkf.numerics.linear_map import linear_map
from jaxkf.numerics.masks import pick
from jaxkf.numerics.tracing import as_array, is_eager, is_zero
from jaxkf.ode import reverse
from jaxkf.ode.stepping import Cursor, Limits, Moving, Step, Stepper, Stepping, Value


def integrate(stepper: Stepper, value: Value, limits: Limits, start: Array) -> tuple[Value, Array]:
    """Step from `start` towards 1. Return the value, which is NaN after a failure, and the position reached."""
    limits, start = lax.stop_gradient((limits, start))
    return (Stepping.run if is_eager() else _differentiable)(Stepping.of(stepper, limits), value, start)


_differentiable = jax.custom_jvp(Stepping.run)


@partial(_differentiable.defjvp, symbolic_zeros=True)
def _jvp(primals: tuple, tangents: tuple) -> tuple:
    stepping, first, start = primals
    value, position = jax.tree.map(partial(checkpoint_name, name=WORTH_KEEPING), _differentiable(*primals))
    # The derivative steps again. It may round differently and find stiffness a step later, so it is told where to stop.
    limits = stepping.limits
    again = limits._replace(attempts=2 * limits.attempts, most_attempts=2 * limits.most_attempts)
    again = again._replace(patience=None, stop=position)
    point, structure = jax.tree.flatten((stepping._replace(limits=again), first, start))
    of_stepper, of_value = jax.tree.leaves(tangents[0].stepper), jax.tree.leaves(tangents[1])
    mask = [not is_zero(tangent) for tangent in of_stepper]
    vector = [*map(as_array, of_value), *pick(of_stepper, mask)]
    given = lambda rule: lambda point, vector: rule(*jax.tree.unflatten(structure, point), mask, vector)
    pushed = linear_map(given(_push), given(reverse.pull), point, vector, len(of_value), _is_pure(*primals))
    return (value, position), (jax.tree.unflatten(jax.tree.structure(value), pushed), jnp.zeros_like(position))


def _is_pure(stepping: Stepping, value: Value, start: Array) -> bool:
    """Whether the steps have no effect, nor a custom rule that could bring one into their derivative."""
    program = jax.make_jaxpr(Stepping.run)(stepping, value, start)
    return not program.effects and not any(each.primitive.name.startswith("custom_") for each in equations(program))


def _push(stepping: Stepping, value: Value, start: Array, mask: list[bool], vector: list) -> list:
    """Forward mode. `vector` holds the tangents of the value's leaves, then of the stepper's leaves in the `mask`."""
    moving, structure = Moving.of(stepping.stepper, mask), jax.tree.structure(value)
    count = len(jax.tree.leaves(value))
    of_value, of_leaves = jax.tree.unflatten(structure, vector[:count]), vector[count:]

    def advance(carry: tuple[Cursor, Value]) -> tuple[Cursor, Value]:
        cursor, tangent = carry
        after, _ = stepping.attempt(cursor)
        step = Step(cursor.steps, cursor.position, after.position - cursor.position)
        repeat = lambda value, leaves: moving.stepper_with(leaves).repeat(value, step)
        push = lambda tangent: jax.jvp(repeat, (cursor.value, moving.leaves), (tangent, of_leaves))[1]
        return after, lax.cond(after.steps > cursor.steps, push, lambda same: same, tangent)

    first = stepping.begin(value, start), of_value
    _, tangent = lax.while_loop(lambda carry: stepping.goes_on(carry[0]), advance, first)
    return jax.tree.leaves(tangent)
