"""`fused`: mark a loop so that it, its derivatives and its batches each compile to one kernel.

The mark is a primitive because only the final program, after every transformation, shows whether fusing is safe.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxkf.numerics import xla
from jaxkf.numerics.lanes import DivergentLanes, in_lanes
from jaxkf.numerics.tracing import hoist, merge, pick, prune

_LANES = 50  # members of a batch that run side by side on a CPU; more would leave the first-level cache
_FEWEST_LANES = 16

_kernel = Primitive("jaxkf_kernel")
_kernel.multiple_results = True


def fused(fn: Callable[[], Any]) -> Any:
    """Return `fn()`, computed as a single CPU kernel where that is known to be safe."""
    if not xla.enabled():
        return fn()
    return _call(*hoist(fn))


def _call(fn: Callable, args: Sequence, linear: bool = False) -> Any:
    program, shapes = jax.make_jaxpr(fn, return_shape=True)(args)
    run = jaxpr_as_fun(program) if program.effects else lambda *xs: _kernel.bind(*xs, program=program, linear=linear)
    return jax.tree.structure(shapes).unflatten(run(*args))  # type: ignore[attr-defined]


def _jvp(primals: Sequence, tangents: Sequence, *, program: ClosedJaxpr, linear: bool) -> tuple[list, list]:
    """One kernel for the values and residuals, and one, linear and so transposable, for the tangents."""
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    inexact = [jnp.issubdtype(aval.dtype, jnp.inexact) for aval in program.out_avals]

    def linearize(args: Sequence) -> tuple:
        def run(*moved: jax.Array) -> tuple[list, list]:
            outputs = jaxpr_as_fun(program)(*merge(args, moving, moved))
            return pick(outputs, inexact), outputs

        return jax.linearize(run, *pick(args, moving), has_aux=True)[1:]

    push, outputs = _call(linearize, primals)
    residuals, tree = jax.tree.flatten(push)
    count = len(residuals)
    pushed = _call(lambda xs: tree.unflatten(xs[:count])(*xs[count:]), residuals + pick(tangents, moving), linear=True)  # type: ignore[attr-defined]
    return outputs, merge([ad.Zero(aval.to_tangent_aval()) for aval in program.out_avals], inexact, pushed)


def _transpose(cotangents: Sequence, *args: Any, program: ClosedJaxpr, linear: bool) -> list:
    unknown = [ad.is_undefined_primal(arg) for arg in args]
    known = [not flag for flag in unknown]
    live = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]
    shapes, count = pick(program.in_avals, unknown), sum(known)

    def pull(xs: Sequence) -> Any:
        given = merge([None] * len(known), known, xs[:count])
        push = lambda *tangents: pick(jaxpr_as_fun(program)(*merge(given, unknown, tangents)), live)
        return jax.linear_transpose(push, *shapes)(list(xs[count:]))

    return merge([None] * len(args), unknown, _call(pull, pick(args, known) + pick(cotangents, live), linear=True))


def _batch(args: Sequence, axes: Sequence, *, program: ClosedJaxpr, linear: bool) -> tuple[list, list]:
    """Arrays of small matrices are slow, so a batch runs in SIMD lanes, or else one member after another."""
    mapped = [axis is not None for axis in axes]
    args = [arg if axis is None else jnp.moveaxis(arg, axis, 0) for arg, axis in zip(args, axes, strict=True)]
    size, widest = len(pick(args, mapped)[0]), xla.widest_batch(program)
    on_cpu = jax.default_backend() == "cpu"
    width = min(widest, _LANES) if on_cpu else size

    def together(xs: Sequence) -> list:
        return jax.vmap(jaxpr_as_fun(program), [0 if flag else None for flag in mapped])(*xs)

    def in_turn(xs: Sequence) -> list:
        return jax.lax.map(lambda rows: jaxpr_as_fun(program)(*merge(xs, mapped, rows)), pick(xs, mapped))

    def in_groups(xs: Sequence) -> list:
        def group(rows: list) -> list:
            lanes = merge(xs, mapped, [jnp.moveaxis(x, 0, -1) for x in rows])
            return [jnp.moveaxis(x, -1, 0) for x in in_lanes(program, lanes, mapped, len(rows[0]))]

        return map_groups(group, pick(xs, mapped), width)

    outputs = None
    # Tangents share their primal work, so even a few are worth running side by side.
    if widest and size and min(size, width) >= (2 if linear else _FEWEST_LANES):
        with contextlib.suppress(DivergentLanes):
            outputs = _call(in_groups, args, linear)
    if outputs is None:
        outputs = _call(in_turn if widest and on_cpu else together, args, linear)
    return outputs, [0] * len(outputs)


def map_groups(fn: Callable[[Any], Any], batch: Any, width: int) -> Any:
    """Apply a batched function to equal groups of at most `width` members. The last is filled up with repeats."""
    size = len(jax.tree.leaves(batch)[0])
    if size <= width:
        return fn(batch)
    groups = -(-size // width)
    width = -(-size // groups)
    fill = lambda x: jnp.concatenate([x, x[: groups * width - size]]).reshape(groups, width, *x.shape[1:])
    return jax.tree.map(
        lambda x: x.reshape(groups * width, *x.shape[2:])[:size], jax.lax.map(fn, jax.tree.map(fill, batch))
    )


def _drop_unused(wanted: list[bool], *context: Any) -> tuple[list[bool], Any]:
    eqn = context[-1]  # what comes before it differs between JAX versions
    if not any(wanted):
        return [False] * len(eqn.invars), None
    program, used = prune(eqn.params["program"], wanted)
    params = {**eqn.params, "program": program}
    return used, eqn.replace(invars=pick(eqn.invars, used), outvars=pick(eqn.outvars, wanted), params=params)


def _inline(*args: jax.Array, program: ClosedJaxpr, linear: bool) -> list:
    return jaxpr_as_fun(program)(*args)


_kernel.def_impl(_inline)
_kernel.to_lojax = _inline  # type: ignore  # JAX 0.12 expands some operations only when it lowers
_kernel.def_abstract_eval(lambda *_, program, linear: program.out_avals)
ad.primitive_jvps[_kernel] = _jvp
ad.primitive_transposes[_kernel] = _transpose
batching.primitive_batchers[_kernel] = _batch
partial_eval.dce_rules[_kernel] = _drop_unused
mlir.register_lowering(_kernel, mlir.lower_fun(_inline))
mlir.register_lowering(
    _kernel, mlir.lower_fun(lambda *args, program, linear: xla.as_one_kernel(program, args)), platform="cpu"
)
