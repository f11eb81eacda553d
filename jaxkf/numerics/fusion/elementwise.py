"""Products and indexed updates of small arrays, written as elementwise operations and sums."""

import operator
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

MOST_TERMS = 32  # of a matrix product that is written out term by term, and then runs along its rows in SIMD lanes


def dot_general(
    left: jax.Array, right: jax.Array, *, dimension_numbers: Any, preferred_element_type: Any = None, **_: object
) -> jax.Array:
    """`lax.dot_general` as multiply and sum."""
    contracting, batch = dimension_numbers
    dtype = preferred_element_type or left.dtype
    operands = (left, right)
    free = [[i for i in range(x.ndim) if i not in (*contracting[k], *batch[k])] for k, x in enumerate(operands)]
    left, right = (x.astype(dtype).transpose(*batch[k], *free[k], *contracting[k]) for k, x in enumerate(operands))
    start = len(batch[0])
    middle = start + len(free[0])
    end = middle + len(free[1])
    left, right = lax.expand_dims(left, range(middle, end)), lax.expand_dims(right, range(start, middle))
    if left.ndim == end + 1 and free[1] and 0 < left.shape[end] <= MOST_TERMS:
        return reduce(operator.add, jnp.split(left * right, left.shape[end], end))[..., 0]
    product = left * right
    return product.sum(range(end, product.ndim), dtype=dtype)


def scatter_add(operand: jax.Array, indices: jax.Array, updates: jax.Array, **params: object) -> jax.Array:
    """`lax.scatter_add` as a masked sum."""
    return operand + _collect(_hits(operand, indices, updates, **params), updates).reshape(operand.shape)


def scatter(operand: jax.Array, indices: jax.Array, updates: jax.Array, **params: object) -> jax.Array:
    """`lax.scatter` as a masked sum. Of several updates to one place, the last wins."""
    hits = _hits(operand, indices, updates, **params)
    order = jnp.arange(updates.size)[:, None]
    last = jnp.where(hits, order, -1).max(0, initial=-1)
    return jnp.where(last >= 0, _collect(order == last[None], updates), operand.ravel()).reshape(operand.shape)


def _collect(hits: jax.Array, updates: jax.Array) -> jax.Array:
    return jnp.where(hits, updates.reshape(-1, 1), jnp.zeros((), updates.dtype)).sum(0, dtype=updates.dtype)


def _hits(
    operand: jax.Array, indices: jax.Array, updates: jax.Array, *, dimension_numbers: Any, mode: Any, **_: object
) -> jax.Array:
    """(updates.size, operand.size): where each update lands, found by gathering the positions themselves."""
    dims = dimension_numbers
    window = iter(updates.shape[axis] for axis in dims.update_window_dims)
    collapsed = (*dims.inserted_window_dims, *dims.operand_batching_dims)
    places = jnp.arange(operand.size)
    targets = lax.gather(
        places.reshape(operand.shape),
        indices,
        lax.GatherDimensionNumbers(*dims),
        [1 if axis in collapsed else next(window) for axis in range(operand.ndim)],
        mode=mode if mode == lax.GatherScatterMode.CLIP else "fill",  # XLA drops an update that breaks its promise
        fill_value=-1,
    )
    return targets.reshape(-1, 1) == places[None]
