"""`with_row`: set one row of an array, at an index that is traced.

Under `vmap` or `jacfwd`, JAX turns its own slice update into a scatter, which is slow and too large for a kernel.
This one stays a slice update, or becomes a mask where each member of the batch has an index of its own.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxkf.numerics import internals


def with_row(rows: Array, row: Array, index: Array) -> Array:
    """`rows` (k, ...) with `row` (...) at an index from 0 to k - 1."""
    operands = rows, lax.expand_dims(row, [0]), index
    return (_update(*operands, axis=0) if _primitive is None else _primitive.bind(*operands, axis=0))[0]


def _update(rows: Array, row: Array, index: Array, *, axis: int) -> list[Array]:
    """`row` has length 1 along the axis."""
    return [lax.dynamic_update_slice_in_dim(rows, row, index, axis, allow_negative_indices=False)]


def _jvp(primals: Sequence, tangents: Sequence, *, axis: int) -> tuple[list, list]:
    of_rows, of_row = map(internals.instantiate_zeros, tangents[:2])
    return _primitive.bind(*primals, axis=axis), _primitive.bind(of_rows, of_row, primals[2], axis=axis)


def _transpose(cotangents: Sequence, rows: object, row: object, index: Array, *, axis: int) -> list:
    cotangent = internals.instantiate_zeros(cotangents[0])
    of_row = lax.dynamic_slice_in_dim(cotangent, index, 1, axis, allow_negative_indices=False)
    (of_rows,) = _primitive.bind(cotangent, jnp.zeros_like(of_row), index, axis=axis)
    is_wanted = internals.is_undefined_primal
    return [of_rows if is_wanted(rows) else None, of_row if is_wanted(row) else None, None]


def _batch(args: Sequence, axes: Sequence, *, axis: int) -> tuple[list, list]:
    size = next(arg.shape[at] for arg, at in zip(args, axes, strict=True) if at is not None)
    batch = next((at for at in axes[:2] if at is not None), 0)  # it stays where it is, so that nothing is transposed

    def batched(x: Array, at: int | None) -> Array:
        if at is not None:
            return jnp.moveaxis(x, at, batch)
        return jnp.broadcast_to(jnp.expand_dims(x, batch), (*x.shape[:batch], size, *x.shape[batch:]))

    rows, row, index = batched(args[0], axes[0]), batched(args[1], axes[1]), args[2]
    axis += batch <= axis
    if axes[2] is None:
        return _primitive.bind(rows, row, index, axis=axis), [batch]
    is_here = lax.broadcasted_iota(index.dtype, rows.shape, axis) == lax.broadcast_in_dim(index, rows.shape, [batch])
    return [jnp.where(is_here, row, rows)], [batch]


_primitive: Any = None
if internals.CAN_DEFINE_PRIMITIVES:
    _primitive = internals.define_primitive(
        "jaxkf_with_row",
        meaning=_update,
        shapes=lambda rows, *_, axis: [rows.update(weak_type=False)],
        jvp=_jvp,
        transpose=_transpose,
        batch=_batch,
    )
