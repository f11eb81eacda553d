"""The one file that marks kernels for XLA: which programs its CPU back end can emit as one function, and how to ask.

XLA normally dispatches each operation of a loop body separately, which costs ten times the arithmetic of a small
filter. A call marked `xla_cpu_small_call` is emitted whole instead, by an emitter that fails to compile some
operations. So the mark goes only on programs made of operations, sizes and JAX versions that are known to work.
Set the environment variable JAXKF_FUSE=0 before the first call to turn it off.
"""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import mlir

from jaxkf.numerics import elementwise, room
from jaxkf.numerics.tracing import ELEMENTWISE, merge, pick

TESTED_VERSIONS = {(0, 10), (0, 12)}
# From this many elements XLA hands a reduction to a library, which a small call cannot reach.
LIBRARY_SIZE = 4096

_CONTROL = "checkpoint closed_call cond custom_jvp_call custom_vjp_call jaxkf_linear jit remat2 scan while"
_MOVES = (
    "bitcast_convert_type broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice empty empty2 "
    "gather iota optimization_barrier pad reshape rev "
    "slice split squeeze stack stop_gradient tile transpose unstack"
)
_RANDOM = "random_bits random_fold_in random_split random_unwrap random_wrap"
_ANY_SIZE = ELEMENTWISE | frozenset(f"{_CONTROL} {_MOVES} {_RANDOM}".split())
_REDUCTIONS = frozenset("argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum".split())


def enabled() -> bool:
    """Whether loops are fused at all in this process."""
    return jax.__version_info__[:2] in TESTED_VERSIONS and os.environ.get("JAXKF_FUSE") != "0"


def fusable(program: ClosedJaxpr) -> bool:
    """Whether every operation of the program can stand in a small call."""
    return widest_batch(program) > 0


def widest_batch(program: ClosedJaxpr) -> int:
    """How many copies of the program can run side by side in a small call; 0 if not even one can."""
    return int((LIBRARY_SIZE - 1) // max(map(_library_size, _equations(program.jaxpr)), default=1))


def as_one_kernel(program: ClosedJaxpr, args: Sequence[jax.Array]) -> list:
    """Evaluate the program, as a marked call if it is fusable."""
    if _fuses_unasked(program) or not fusable(program):
        return jaxpr_as_fun(program)(*args)
    filled = [aval.size > 0 for aval in program.in_avals]

    def kernel(operands: list, rooms: list) -> tuple:
        empty = [None if aval.size else jnp.zeros(aval.shape, aval.dtype) for aval in program.in_avals]
        results, written = room.run_into(_rewrite(program), merge(empty, filled, operands), rooms)
        # XLA aborts the process if it finds an operand of a small call unused, so one more result reads them all.
        return results, sum(map(room.glance, operands + written))

    # For the same reason, an array must not look constant, or XLA would copy it into the call.
    hide = lambda arrays: [jax.lax.optimization_barrier(x) if x.ndim else x for x in arrays]
    rooms = [jnp.zeros(aval.shape, aval.dtype) for aval in room.needed(program)]
    first, *rest = jax.jit(kernel)(hide(pick(args, filled)), hide(rooms))[0]
    return [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest]


def _fuses_unasked(program: ClosedJaxpr) -> bool:
    """Whether XLA can be left to mark the program's loop. A second mark around its own slows compiling by a sixth.

    JAX 0.12 marks loops of up to 512 fusions, 64 of them over more than 16 elements. A fusion holds several operations,
    so the limits on operations here leave a margin. Batches are too wide to qualify. The scan's results are then
    allocated outside the kernel anyway.
    """
    loops = [eqn for eqn in program.jaxpr.eqns if eqn.primitive.name == "scan"]
    if jax.__version_info__ < (0, 12) or len(loops) != 1:
        return False
    body = list(_equations(loops[0].params["jaxpr"].jaxpr))
    sizes = [max((var.aval.size for var in (*eqn.invars, *eqn.outvars)), default=0) for eqn in body]
    small = len(body) <= 512 and sum(size > 16 for size in sizes) <= 128 and max(sizes, default=0) <= 256
    return small and not any(eqn.primitive.name in _SUBSTITUTES for eqn in body)


def _equations(jaxpr: Any) -> Iterator[Any]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from _equations(inner)


def _library_size(eqn: Any) -> int:
    """The size by which XLA decides to call a library for this operation. An unknown one always counts as too large."""
    name, shapes = eqn.primitive.name, [getattr(var.aval, "shape", ()) for var in eqn.invars]
    if any(str(getattr(var.aval, "dtype", "")).startswith(("complex", "float16", "bfloat")) for var in eqn.outvars):
        return LIBRARY_SIZE
    if name == "dot_general":
        size = eqn.outvars[0].aval.size * math.prod(shapes[0][axis] for axis in eqn.params["dimension_numbers"][0][0])
    elif name in ("scatter", "scatter-add"):
        size = math.prod(shapes[0]) * math.prod(shapes[2])
    elif name in _REDUCTIONS:
        size = math.prod(shapes[0])
    else:
        size = 1 if name in _ANY_SIZE else LIBRARY_SIZE
    return max(size, 1)


def _rewrite(value: Any) -> Any:
    """Swap the operations that the emitter lacks, or runs slowly, for elementwise equivalents."""
    if isinstance(value, Jaxpr):
        return value.replace(
            eqns=[
                eqn.replace(
                    primitive=_SUBSTITUTES.get(eqn.primitive.name, eqn.primitive),
                    params={name: _rewrite(param) for name, param in eqn.params.items()},
                )
                for eqn in value.eqns
            ]
        )
    if isinstance(value, ClosedJaxpr):
        return ClosedJaxpr(_rewrite(value.jaxpr), value.consts)
    if type(value) is tuple:  # the branches of a cond
        return tuple(map(_rewrite, value))
    return value


def _substitute(original: Primitive, equivalent: Callable) -> Primitive:
    primitive = Primitive(f"jaxkf_{original.name}")
    primitive.multiple_results = original.multiple_results
    primitive.def_effectful_abstract_eval(original.abstract_eval)
    mlir.register_lowering(primitive, mlir.lower_fun(equivalent, multiple_results=original.multiple_results))
    return primitive


def _opaque(x: jax.Array) -> jax.Array:
    """Before JAX 0.11, XLA drops barriers before it fuses, but it cannot fuse through a call.

    The call computes nothing, or XLA would split it among threads, which a small call cannot reach. So its result is
    its operand's buffer, and a fusion that read that under both names could overwrite it in place and give wrong
    numbers. The operand therefore comes from an operation that nothing else reads.
    """
    through_call = lambda x: set_xla_metadata(_same(x), inlineable="false")
    if jnp.issubdtype(x.dtype, jnp.floating):  # rounded to more bits than it has, which changes nothing
        return through_call(jax.lax.reduce_precision(x, jnp.finfo(x.dtype).nexp + 1, jnp.finfo(x.dtype).nmant + 1))
    return x if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else ~through_call(~x)


_same = jax.jit(lambda x: jax.lax.reshape(x, x.shape))
_SUBSTITUTES = {
    "dot_general": _substitute(jax.lax.dot_general_p, elementwise.dot_general),
    "scatter": _substitute(jax.lax.scatter_p, elementwise.scatter),
    "scatter-add": _substitute(jax.lax.scatter_add_p, elementwise.scatter_add),
}
if jax.__version_info__ < (0, 11):
    _SUBSTITUTES["optimization_barrier"] = _substitute(jax.lax.optimization_barrier_p, lambda *xs: [*map(_opaque, xs)])
