"""Reverse mode through adaptive steps, in memory that grows with the logarithm of their number.

Steps are grouped in blocks. A block is stepped through again, onto a tape, and then undone from that tape. The first
cursor of block i is saved in the slot given by the trailing zero bits of i. So a block's start is still saved if its
number is the current block's with low bits cleared. N blocks then take log N slots, and N log N / 2 blocks are computed
again (Griewank, 1992).
"""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxkf.numerics.linalg import entry
from jaxkf.numerics.row_update import with_row
from jaxkf.ode.stepping import Cursor, Moving, Reversible, Step, Stepper, Stepping, Value

_UNKNOWN = 2**30  # stands for the number of steps, until the first way forward has counted them


class _Taped(NamedTuple):
    """One step on the tape."""

    value: Value  # before it
    start: Array
    size: Array
    record: PyTree


class _Adjoint(NamedTuple):
    """How far reverse mode has come back."""

    steps: Array  # that are still to be undone
    of_value: Value
    of_leaves: list[Array]


class _Visit(NamedTuple):
    cursor: Cursor  # at the start of a block
    saved: Cursor  # such cursors, stacked
    at: _Adjoint


def pull(stepping: Stepping, value: Value, start: Array, mask: list[bool], cotangents: list) -> list:
    """From the cotangents of the result's leaves, those of `value`'s, then of the stepper's leaves in the `mask`."""
    first, moving = stepping.begin(value, start), Moving.of(stepping.stepper, mask)
    _, taped = jax.eval_shape(partial(_take, stepping), first)
    block = _block_length(sum(x.size for x in jax.tree.leaves(taped)))
    bits = block.bit_length() - 1
    levels = (stepping.limits.most_attempts >> bits).bit_length() + 1

    def slot(steps: Array) -> Array:
        trailing_zeros = lax.population_count(~steps & (steps - 1))
        return jnp.minimum(trailing_zeros - bits, levels - 1)

    def visit_block(visit: _Visit) -> _Visit:
        """Step through a block. If no later one is left, undo it and return to the nearest saved one before it."""
        cursor, at = visit.cursor, visit.at
        saved = _put(visit.saved, slot(cursor.steps), cursor)
        is_short = lambda cursor: (cursor.steps < visit.at.steps) & stepping.goes_on(cursor)

        def tape_step(carry: tuple[Cursor, _Taped]) -> tuple[Cursor, _Taped]:
            before, tape = carry
            after, taped = _take(stepping, before)
            return after, _put(tape, before.steps - cursor.steps, taped)

        is_in_block = lambda carry: is_short(carry[0]) & (carry[0].steps < cursor.steps + block)
        reached, tape = lax.while_loop(is_in_block, tape_step, (cursor, _slots(taped, block)))
        is_last = ~is_short(reached)
        at = at._replace(steps=jnp.where(is_last, reached.steps, at.steps))
        undo_step = lambda at: _undo(stepping.stepper, moving, _get(tape, at.steps - 1 - cursor.steps), at)
        at = lax.while_loop(lambda at: is_last & (at.steps > cursor.steps), undo_step, at)
        nearest = _get(saved, slot(at.steps & (at.steps - 1)))  # with the lowest set bit cleared
        return _Visit(jax.tree.map(partial(jnp.where, is_last), nearest, reached), saved, at)

    steps = jnp.where(stepping.goes_on(first), jnp.int32(_UNKNOWN), 0)
    of_result = jax.tree.unflatten(jax.tree.structure(value), cotangents)
    at_end = _Adjoint(steps, of_result, list(map(jnp.zeros_like, moving.leaves)))
    is_unfinished = lambda visit: visit.at.steps > visit.cursor.steps
    at_start = lax.while_loop(is_unfinished, visit_block, _Visit(first, _slots(first, levels), at_end)).at
    return [*jax.tree.leaves(at_start.of_value), *at_start.of_leaves]


def _block_length(numbers: int) -> int:
    """For steps that tape this many numbers. Longer blocks repeat fewer steps, but the tape is cleared for each."""
    if numbers > 2**16:  # where memory counts for more than time
        return 4
    return 64 if numbers <= 32 else 32 if numbers <= 64 else 16


def _take(stepping: Stepping, cursor: Cursor) -> tuple[Cursor, _Taped]:
    after, record = stepping.attempt(cursor)
    return after, _Taped(cursor.value, cursor.position, after.position - cursor.position, record)


def _undo(stepper: Stepper, moving: Moving, taped: _Taped, at: _Adjoint) -> _Adjoint:
    step = Step(at.steps - 1, *lax.stop_gradient((taped.start, taped.size)))
    if taped.record is None:
        repeat = lambda value, leaves: moving.stepper_with(leaves).repeat(value, step)
        of_value, of_leaves = jax.vjp(repeat, taped.value, moving.leaves)[1](at.of_value)
    else:
        of_value, of_leaves = cast(Reversible, stepper).undo(taped.value, step, taped.record, at.of_value, moving)
    return _Adjoint(step.index, of_value, list(map(jnp.add, at.of_leaves, of_leaves)))


def _slots(like: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), like)


def _put(slots: PyTree, index: Array, value: PyTree) -> PyTree:
    return jax.tree.map(lambda rows, row: with_row(rows, row, index), slots, value)


def _get(slots: PyTree, index: Array) -> PyTree:
    return jax.tree.map(lambda rows: entry(rows, index), slots)
