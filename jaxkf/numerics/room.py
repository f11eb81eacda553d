"""Let a program's scans write their large results into arrays that the caller allocates.

The first touch of new memory costs about as much as filtering into it. Outside a kernel, XLA shares it among the cores.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from jaxkf.numerics.tracing import apply_equation, scan_parts

LARGE = 2**25  # bytes; below this, the allocator reuses memory that is already touched


def needed(program: ClosedJaxpr) -> list:
    """The shapes and types of the arrays of zeros that `run_into` takes."""
    return [aval for eqn in program.jaxpr.eqns for aval in _stacked(eqn)]


def run_into(program: ClosedJaxpr, args: Sequence, rooms: Sequence) -> tuple[list, list]:
    """The program's results, and the rooms as filled."""
    jaxpr, filled = program.jaxpr, []  # type: ignore[var-annotated]
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*program.consts, *args), strict=True))
    read = lambda variables: [var.val if isinstance(var, Literal) else values[var] for var in variables]
    for eqn in jaxpr.eqns:
        if count := len(_stacked(eqn)):
            outputs = _scan_into(eqn, read(eqn.invars), rooms[len(filled) : len(filled) + count])
            filled += outputs[-count:]
        else:
            outputs = list(apply_equation(eqn, read(eqn.invars)))
        values |= zip(eqn.outvars, outputs, strict=True)
    return read(jaxpr.outvars), filled


def glance(x: jax.Array) -> jax.Array:
    """A cheap result that depends on an array: whether its first entry is not zero, as an integer."""
    x = jax.random.key_data(x) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x
    return (x[(0,) * x.ndim] != 0).astype(jnp.int32)


def _stacked(eqn: Any) -> list:
    if eqn.primitive.name != "scan" or eqn.params["length"] < 2:
        return []
    avals = [var.aval for var in eqn.outvars[scan_parts(eqn)[1] :]]
    plain = all(aval.size and not jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended) for aval in avals)
    return avals if plain and sum(aval.size * aval.dtype.itemsize for aval in avals) >= LARGE else []


def _scan_into(eqn: Any, operands: list, rooms: Sequence) -> list:
    (constants, carried), length = scan_parts(eqn), eqn.params["length"]

    def step(count: jax.Array, state: list) -> list:
        at = {"index": length - 1 - count if eqn.params["reverse"] else count, "allow_negative_indices": False}
        row = [lax.dynamic_index_in_dim(x, **at, keepdims=False) for x in operands[constants + carried :]]
        outputs = jaxpr_as_fun(eqn.params["jaxpr"])(*operands[:constants], *state[:carried], *row)
        pairs = zip(state[carried:], outputs[carried:], strict=True)
        return [*outputs[:carried], *(lax.dynamic_update_index_in_dim(*pair, **at, axis=0) for pair in pairs)]

    # The count starts from the rooms' zeros. XLA then cannot find a room unused, on which it would abort the process.
    zero = sum(map(glance, rooms))
    return lax.fori_loop(zero, jnp.int32(length), step, [*operands[constants : constants + carried], *rooms])
