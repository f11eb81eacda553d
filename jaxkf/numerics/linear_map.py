"""A linear map with a hand-written transpose, which gives `while` loops both modes of differentiation.

`jax.custom_vjp` would give reverse mode alone, and `jax.custom_derivatives.linear_call` cannot be batched.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxkf.numerics import internals
from jaxkf.numerics.jaxpr.interpreter import Deferred, Program, evaluate
from jaxkf.numerics.masks import merge, pick

Rule = Callable[[list, list], list]


def linear_map(push: Rule, pull: Rule, point: Sequence, vector: Sequence, count: int, is_pure: bool) -> list:
    """Return `push(point, vector)`, linear in `vector`, whose transpose is `pull(point, cotangents)`.

    The results are shaped like the first `count` entries of `vector`. Neither rule may capture traced values.
    `is_pure` promises that `push` has no effect, such as a print; otherwise it is traced now, to find out.
    """
    of_point, of_vector = list(map(jax.typeof, point)), list(map(jax.typeof, vector))
    results = [aval.update(weak_type=False) for aval in of_vector[:count]]
    # Reverse mode never runs `push`, and so need not trace it.
    program = Deferred(lambda: jax.make_jaxpr(push)(of_point, of_vector), of_point + of_vector, results)
    if not _primitive_works() or (not is_pure and program.program.effects):
        return _through_matrix(push, list(point), list(vector))
    return _linear.bind(*point, *vector, program=program, pull=pull, count=len(point))


def _through_matrix(push: Rule, point: list, vector: list) -> list:
    """The same map as a product with its matrix, which JAX transposes itself. It costs one push for each column."""
    blocks = jax.jacfwd(lambda vector: push(point, vector))([jnp.zeros(x.shape, x.dtype) for x in vector])
    product = lambda block, x: jnp.tensordot(block, x, x.ndim, precision="highest").astype(block.dtype)
    return [sum(map(product, row, vector)) for row in blocks]


def lift_linear_map(lift: Callable[[Rule], Rule], point: Sequence, vector: Sequence, params: dict) -> list:
    """Apply the linear map with these primitive parameters to a batch, given how to batch its two rules."""
    pull = params["pull"] or _pull_by_basis(params["program"], params["count"])
    return _bind(lift(_push(params["program"])), lift(pull), point, vector)


def _bind(push: Rule, pull: Rule | None, point: Sequence, vector: Sequence) -> list:
    """The primitive's first `count` operands are the point, and the rest are the vector.

    Without `pull`, the transpose pushes every basis vector through.
    """
    program = jax.make_jaxpr(push)(list(point), list(vector))
    return _linear.bind(*point, *vector, program=program, pull=pull, count=len(point))


def _derivative(fn: Callable, moving: Sequence[bool]) -> Rule:
    def push(point: list, vector: list) -> list:
        return jax.jvp(lambda moved: fn(*merge(point, moving, moved)), [pick(point, moving)], [vector])[1]

    return push


def _push(program: Program) -> Rule:
    return lambda point, vector: evaluate(program, [*point, *vector])


def _pull_by_basis(program: Program, count: int) -> Rule:
    def pull(point: list, cotangents: list) -> list:
        def pairing(vector: list) -> Array:
            return sum(jnp.sum(a * b) for a, b in zip(cotangents, _push(program)(point, vector), strict=True))  # type: ignore[return-value]

        return jax.jacfwd(pairing)([jnp.zeros(aval.shape, aval.dtype) for aval in program.in_avals[count:]])

    return pull


def _transpose(cotangents: Sequence, *args: PyTree, program: Program, pull: Rule | None, count: int) -> list:
    given = [internals.instantiate_zeros(cotangent) for cotangent in cotangents]
    pulled = _bind(pull or _pull_by_basis(program, count), _push(program), args[:count], given)
    wanted = map(internals.is_undefined_primal, args[count:])
    return [None] * count + [x if flag else None for x, flag in zip(pulled, wanted, strict=True)]


def _jvp(primals: Sequence, tangents: Sequence, *, program: Program, **params: Any) -> tuple[list, list]:
    moving = [not isinstance(tangent, internals.Zero) for tangent in tangents]
    pushed = _bind(_derivative(lambda *args: evaluate(program, args), moving), None, primals, pick(tangents, moving))
    return _linear.bind(*primals, program=program, **params), pushed


def _batch(args: Sequence, axes: Sequence, **params: Any) -> tuple[list, list]:
    count = params["count"]
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    in_front = lambda x, axis: jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
    vector = list(map(in_front, args[count:], axes[count:]))
    outputs = lift_linear_map(lambda rule: jax.vmap(rule, (list(axes[:count]), 0)), args[:count], vector, params)
    return outputs, [0] * len(outputs)


@cache
def _primitive_works() -> bool:
    """A later JAX may keep the names and change what the rules get, so they are tried once."""
    multiply = lambda point, vector: [point[0] * vector[0]]
    product = lambda a, b: _bind(multiply, multiply, [a], [b])[0]
    try:
        jax.eval_shape(jax.vmap(lambda a: jax.linear_transpose(lambda b: product(a, b), a)(a)), jnp.ones(2))
    except Exception:
        return False
    return True


_linear: Any = None
if internals.CAN_DEFINE_PRIMITIVES:
    _linear = internals.define_primitive(
        "jaxkf_linear",
        meaning=lambda *args, program, **_: evaluate(program, args),
        shapes=lambda *_, program, **__: program.out_avals,
        jvp=_jvp,
        transpose=_transpose,
        batch=_batch,
    )
