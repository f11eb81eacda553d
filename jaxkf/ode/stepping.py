"""Adaptive stepping: what a stepper provides, and the control of its step size."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxkf.numerics.masks import merge, pick
from jaxkf.numerics.node import Node, static

Value: TypeAlias = PyTree  # of floating-point arrays

_STIFF_STEPS = 3  # more steps must look stiff than not, by this many
_SETTLING_STEPS = 1000  # after which the step size is taken to tell how many are left
_SAFETY = 0.9  # the next step is this share of what the error estimate allows
_LEAST_FACTOR, _MOST_FACTOR = 0.1, 5  # by which the step size changes from one attempt to the next


class Step(NamedTuple):
    index: Array  # type: ignore[assignment]
    start: Array
    size: Array


class Trial(NamedTuple):
    """One attempt at a step."""

    value: Value
    excess: Array | None  # the error over what is allowed; None for fixed steps
    memo: PyTree = None  # for the next attempt, if this one is accepted
    memo_for_retry: PyTree = None
    looks_stiff: Array | None = None
    record: PyTree = None  # for `Reversible.undo`; without one, reverse mode differentiates `repeat`


class Stepper(Protocol):
    """What is integrated, and by which scheme. It is a pytree, and derivatives are in its leaves."""

    @property
    def order(self) -> int:
        """The power of the step size with which `excess` grows."""

    def first_memo(self, value: Value) -> PyTree:
        """A stand-in of the right shape."""

    def attempt(self, value: Value, memo: PyTree, step: Step, is_first: Array) -> Trial:
        """Take a step and judge it. This is never differentiated in reverse."""

    def repeat(self, value: Value, step: Step) -> Value:
        """The value of an attempt that was accepted."""


class Moving(NamedTuple):
    """The leaves of a stepper in which a derivative is taken."""

    leaves: list[Array]
    stepper_with: Callable  # the stepper, with other values for them

    @staticmethod
    def of(stepper: Stepper, mask: list[bool]) -> "Moving":
        leaves, structure = jax.tree.flatten(stepper)
        return Moving(pick(leaves, mask), lambda moved: jax.tree.unflatten(structure, merge(leaves, mask, moved)))


class Reversible(Stepper, Protocol):
    """A stepper whose trials leave a record, from which it goes back over a step without repeating it."""

    def undo(self, value: Value, step: Step, record: PyTree, cotangent: Value, moving: Moving) -> tuple[Value, list]:
        """From the cotangent after the step, those of `value` and of the moving leaves."""


class Limits(Node):
    largest: Array  # step size
    attempts: Array  # after which the integration fails
    most_attempts: int = static()  # a bound on that, known when compiling
    patience: int | None = static(default=None)  # stop early if the problem is stiff and more steps than this are left
    stop: Array | None = None  # in place of 1


class Cursor(NamedTuple):
    """How far the integration has come."""

    value: Value
    memo: PyTree
    position: Array  # NaN after a failure
    proposal: Array  # size to try next
    steps: Array
    attempts: Array
    stiff_steps: Array


class Stepping(Node):
    """A stepper within its limits."""

    stepper: Stepper
    limits: Limits
    try_step: Callable[..., Trial] = static()  # the stepper's `attempt`, which the derivatives need not trace again

    @staticmethod
    def of(stepper: Stepper, limits: Limits) -> "Stepping":
        return Stepping(stepper, limits, jax.jit(lambda stepper, *args: stepper.attempt(*args), inline=True))

    def run(self, value: Value, start: Array) -> tuple[Value, Array]:
        """The last value, which is NaN after a failure, and its position."""
        last = lax.while_loop(self.goes_on, lambda cursor: self.attempt(cursor)[0], self.begin(value, start))
        return jax.tree.map(lambda x: jnp.where(jnp.isnan(last.position), jnp.nan, x), last.value), last.position

    def begin(self, value: Value, start: Array) -> Cursor:
        is_finite = jnp.isfinite(jax.tree.leaves(value)[0]).all()
        zero = jnp.int32(0)
        memo = self.stepper.first_memo(value)
        position = jnp.where(is_finite, start, jnp.nan)
        return Cursor(value, memo, position, proposal=self.limits.largest, steps=zero, attempts=zero, stiff_steps=zero)

    def goes_on(self, cursor: Cursor) -> Array:
        limits = self.limits
        if limits.patience is None:
            return cursor.position < (1 if limits.stop is None else limits.stop)
        steps_left = (1 - cursor.position) / cursor.proposal
        is_stiff = (cursor.stiff_steps >= _STIFF_STEPS) & (steps_left > limits.patience)
        has_used_half = cursor.attempts >= limits.attempts / 2
        is_too_slow = (cursor.steps >= _SETTLING_STEPS) & (steps_left > limits.attempts)
        cannot_finish = has_used_half | is_too_slow
        return (cursor.position < 1) & ~is_stiff & ~cannot_finish

    def attempt(self, cursor: Cursor) -> tuple[Cursor, PyTree]:
        """One step, or none if it is rejected, and the trial's record.

        The controller is that of Hairer, Norsett and Wanner (1993), II.4.
        """
        stepper, limits = self.stepper, self.limits
        eps = float(jnp.finfo(cursor.position.dtype).eps)
        remaining = 1 - cursor.position
        # Whole fractions of what remains make the sizes locally constant in the parameters.
        pieces = jnp.ceil(remaining / cursor.proposal - eps**0.5)
        end = jnp.where(pieces > 1, cursor.position + remaining / pieces, 1)
        end = end if limits.stop is None else jnp.minimum(end, limits.stop)
        size = end - cursor.position
        step = Step(cursor.steps, *lax.stop_gradient((cursor.position, size)))
        trial = self.try_step(stepper, cursor.value, cursor.memo, step, cursor.attempts == 0)
        failed = cursor.attempts >= limits.attempts
        attempts = cursor.attempts + 1
        if trial.excess is None:
            position = jnp.where(failed, jnp.nan, end)
            after = cursor._replace(value=trial.value, position=position, steps=attempts, attempts=attempts)
            return after, trial.record

        # A step this short is accepted whatever its error, so that a jump in the drift can be crossed.
        smallest = 8 * eps * cursor.position + 1e-30
        excess = lax.stop_gradient(trial.excess)
        is_smallest = cursor.proposal <= smallest
        accepted = (excess <= 1) | is_smallest
        failed = failed | (is_smallest & jnp.isnan(excess))
        is_unusable = jnp.isnan(excess)
        factor = jnp.clip(_SAFETY * excess ** (-1 / stepper.order), _LEAST_FACTOR, _MOST_FACTOR)
        factor = jnp.where(is_unusable, _LEAST_FACTOR, factor)
        choose = lambda new, old: jax.tree.map(partial(jnp.where, accepted), new, old)
        stiff_steps = cursor.stiff_steps
        if limits.patience is not None and trial.looks_stiff is not None:
            recounted = jnp.where(trial.looks_stiff, stiff_steps + 1, jnp.maximum(stiff_steps - 1, 0))
            stiff_steps = choose(recounted, stiff_steps)
        after = Cursor(
            value=choose(trial.value, cursor.value),
            memo=choose(trial.memo, trial.memo_for_retry),
            position=jnp.where(failed, jnp.nan, choose(end, cursor.position)),
            proposal=jnp.minimum(jnp.maximum(size * factor, smallest), limits.largest),
            steps=cursor.steps + accepted,
            attempts=attempts,
            stiff_steps=stiff_steps,
        )
        return after, trial.record
