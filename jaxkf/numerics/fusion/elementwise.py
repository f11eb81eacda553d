"""Products and indexed updates of small arrays, written as elementwise operations and sums."""

import math
import operator
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

Shape = tuple[int, ...]

MOST_TERMS = 32  # of a matrix product that is written out term by term, and then runs along its rows in SIMD lanes
_MOST_SHARED = 8  # terms that are cut from one product; XLA would store a product that many more terms read


def dot_general(
    left: jax.Array, right: jax.Array, *, dimension_numbers: Any, preferred_element_type: Any = None, **_: object
) -> jax.Array:
    """`lax.dot_general` as multiply and sum."""
    contracting, batch = dimension_numbers
    dtype = preferred_element_type or left.dtype
    operands = (left, right)
    free = [[i for i in range(x.ndim) if i not in (*contracting[k], *batch[k])] for k, x in enumerate(operands)]
    # In this order of axes, a plain product transposes nothing and reads the right operand along its rows.
    left = left.astype(dtype).transpose(*batch[0], *free[0], *contracting[0])
    right = right.astype(dtype).transpose(*batch[1], *contracting[1], *free[1])
    summed = range(len(batch[0]) + len(free[0]), left.ndim)
    left = lax.expand_dims(left, range(summed.stop, summed.stop + len(free[1])))
    right = lax.expand_dims(right, range(len(batch[0]), summed.start))
    if len(summed) == 1 and free[1] and 0 < left.shape[summed.start] <= MOST_TERMS:
        return reduce(operator.add, _terms(left, right, summed.start)).squeeze(summed.start)
    return (left * right).sum(summed, dtype=dtype)


def _terms(left: jax.Array, right: jax.Array, axis: int) -> Iterator[jax.Array]:
    """The products along the axis. Cutting them from a few larger ones leaves fewer operations to compile."""
    cuts = list(range(_MOST_SHARED, left.shape[axis], _MOST_SHARED))
    for group in map(operator.mul, jnp.split(left, cuts, axis), jnp.split(right, cuts, axis)):
        yield from jnp.split(group, group.shape[axis], axis)


class WholeAxes(NamedTuple):
    """The axes that a scatter does not index and updates from end to end, such as those of a Jacobian or a batch."""

    of_operand: list[int]
    of_updates: list[int]
    size: int  # of all of them together

    @staticmethod
    def of(operand: Shape, updates: Shape, dims: lax.ScatterDimensionNumbers) -> "WholeAxes":
        pairs = [
            (axis, window)
            for axis, window in zip(_window_axes(len(operand), dims), dims.update_window_dims, strict=True)
            if axis not in dims.scatter_dims_to_operand_dims and operand[axis] == updates[window] > 0
        ]
        of_operand = [axis for axis, _ in pairs]
        return WholeAxes(of_operand, [window for _, window in pairs], math.prod(operand[axis] for axis in of_operand))

    def is_written_out(self, updates: Shape) -> bool:
        """Whether the updates are summed term by term, as in a matrix product."""
        return self.size > 1 and 0 < math.prod(updates) // self.size <= MOST_TERMS


def scatter_add(operand: jax.Array, indices: jax.Array, updates: jax.Array, **params: Any) -> jax.Array:
    """`lax.scatter_add` as a masked sum."""
    landing = _Landing.of(operand, indices, updates, **params)
    return operand + landing.collect(updates)


def scatter(operand: jax.Array, indices: jax.Array, updates: jax.Array, **params: Any) -> jax.Array:
    """`lax.scatter` as a masked sum. Of several updates to one place, the last wins."""
    landing = _Landing.of(operand, indices, updates, **params)
    order = jnp.arange(len(landing.hits))[:, None]
    last = jnp.where(landing.hits, order, -1).max(0, initial=-1)
    is_set = (last >= 0).reshape(_without(operand.shape, landing.whole.of_operand))
    return jnp.where(is_set, landing._replace(hits=order == last[None]).collect(updates), operand)


class _Landing(NamedTuple):
    """Where the updates of a scatter land. Along its whole axes, all land alike."""

    hits: jax.Array  # (updates, places), both apart from those axes
    whole: WholeAxes
    shape: Shape  # of the operand

    @staticmethod
    def of(
        operand: jax.Array, indices: jax.Array, updates: jax.Array, *, dimension_numbers: Any, mode: Any, **_: object
    ) -> "_Landing":
        """Found by gathering the positions themselves."""
        dims = dimension_numbers
        whole = WholeAxes.of(operand.shape, updates.shape, dims)
        of_places, of_updates = _without(operand.shape, whole.of_operand), _without(updates.shape, whole.of_updates)
        windows = dict(zip(_window_axes(operand.ndim, dims), dims.update_window_dims, strict=True))
        places = jnp.arange(math.prod(of_places))
        targets = lax.gather(
            places.reshape(of_places),
            indices,
            lax.GatherDimensionNumbers(*dims),
            [of_updates[windows[axis]] if axis in windows else 1 for axis in range(operand.ndim)],
            mode=mode if mode == lax.GatherScatterMode.CLIP else "fill",  # XLA drops an update that breaks its promise
            fill_value=-1,
        )
        return _Landing(targets.reshape(-1, 1) == places[None], whole, operand.shape)

    def collect(self, updates: jax.Array) -> jax.Array:
        """The sum of the updates at each place, shaped like the operand."""
        whole, last = self.whole, range(-len(self.whole.of_operand), 0)
        rows = jnp.moveaxis(updates, whole.of_updates, last).reshape(len(self.hits), 1, whole.size)
        masked = lambda hits, rows: jnp.where(hits[..., None], rows, jnp.zeros((), updates.dtype))
        if whole.is_written_out(updates.shape):
            total = reduce(operator.add, map(masked, self.hits, rows))
        else:
            total = masked(self.hits, rows).sum(0, dtype=updates.dtype)
        indexed = [size for axis, size in enumerate(self.shape) if axis not in whole.of_operand]
        total = total.reshape((*indexed, *(self.shape[axis] for axis in whole.of_operand)))
        return jnp.moveaxis(total, last, whole.of_operand)


def _window_axes(rank: int, dims: lax.ScatterDimensionNumbers) -> list[int]:
    """The operand's axes that the updates also have."""
    return [axis for axis in range(rank) if axis not in (*dims.inserted_window_dims, *dims.operand_batching_dims)]


def _without(shape: Shape, axes: list[int]) -> Shape:
    """The shape with a length of 1 along these axes."""
    return tuple(1 if axis in axes else size for axis, size in enumerate(shape))
