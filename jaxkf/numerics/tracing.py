"""Questions about what a function computes, answered from its jaxpr."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jax.interpreters import partial_eval

ELEMENTWISE = frozenset(
    "abs acos add add_any and asin atan atan2 ceil clamp convert_element_type cos cosh div eq erf erf_inv exp "
    "exp2 expm1 floor ge gt integer_pow is_finite le le_to lgamma log log1p logistic lt lt_to max min mul ne neg "
    "not one_minus_square or population_count pow reduce_precision rem round rsqrt select_n shift_left "
    "shift_right_arithmetic shift_right_logical sign sin sinh sqrt square sub tan tanh xor".split()
)
_LINEAR = frozenset(
    "add add_any broadcast_in_dim concatenate convert_element_type copy cumsum neg pad reduce_sum reshape rev "
    "slice split squeeze stack sub transpose unstack".split()
)
_ARITHMETIC = frozenset("add add_any cumsum div mul neg reduce_sum select_n sub".split())
# Linear in the listed operands while the others (indices, predicates, divisors) are constant.
_LINEAR_IN = {
    "div": [0],
    "dynamic_slice": [0],
    "dynamic_update_slice": [0, 1],
    "gather": [0],
    "scatter": [0, 2],
    "scatter-add": [0, 2],
    "select_n": [1, 2],
}


def is_concrete(tree: Any) -> bool:
    """Whether the values can be read now, as opposed to being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def hoist(fn: Callable, *args: Any) -> tuple[Callable, list]:
    """Return `(pure, captured)` with `pure(captured, *args) == fn(*args)`, where `pure` captures nothing."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    captured, tree = list(closed.consts), jax.tree.structure(shapes)
    program = jax.make_jaxpr(lambda consts, leaves: jax.core.eval_jaxpr(closed.jaxpr, consts, *leaves))(
        captured, jax.tree.leaves(args)
    )
    return lambda *values: tree.unflatten(jaxpr_as_fun(program)(*jax.tree.leaves(values))), captured  # type: ignore[attr-defined]


def prune(program: ClosedJaxpr, wanted: Sequence[bool]) -> tuple[ClosedJaxpr, list[bool]]:
    """Drop what the wanted outputs do not need; also say which inputs remain."""
    jaxpr, used_consts, used = partial_eval.dce_jaxpr_consts(program.jaxpr, list(wanted))
    return ClosedJaxpr(jaxpr, pick(program.consts, used_consts)), used


def used_arguments(fn: Callable, *args: Any) -> list[bool]:
    """For each argument, whether the result can depend on it."""
    program = jax.make_jaxpr(fn)(*args)
    used = iter(prune(program, [True] * len(program.out_avals))[1])
    return [any([next(used) for _ in jax.tree.leaves(arg)]) for arg in args]


def is_affine(fn: Callable, x: jax.Array) -> bool:
    """Whether `fn(x)` is built as A x + b. A function that is affine only by cancellation counts as not."""
    return max(_degrees(jax.make_jaxpr(fn)(x).jaxpr, [1])) <= 1


def _degrees(jaxpr: Any, inputs: list[int]) -> list[int]:
    """Mark each output as constant (0), affine (1) or neither (2 or more)."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Sequence) -> list[int]:
        return [0 if isinstance(var, Literal) else known.get(var, 0) for var in variables]

    for eqn in jaxpr.eqns:
        name, degrees = eqn.primitive.name, read(eqn.invars)
        if name == "jit":
            known.update(zip(eqn.outvars, _degrees(eqn.params["jaxpr"].jaxpr, degrees), strict=True))
            continue
        if name in ("mul", "dot_general"):
            degree = sum(degrees)
        else:
            rounds = name == "convert_element_type" and eqn.params["new_dtype"].kind != "f"
            linear = range(len(degrees)) if name in _LINEAR and not rounds else _LINEAR_IN.get(name, [])
            degree = max((d if i in linear else 2 * d for i, d in enumerate(degrees)), default=0)
        known.update(dict.fromkeys(eqn.outvars, min(degree, 2)))
    return read(jaxpr.outvars)


def arithmetic(jaxpr: Any) -> float:
    """Roughly how many floating-point operations a program takes; infinite if it has loops or calls a library."""
    total = 0.0
    for eqn in jaxpr.eqns:
        name, sizes = eqn.primitive.name, [var.aval.size for var in (*eqn.invars, *eqn.outvars)]
        if name == "jit":
            total += arithmetic(eqn.params["jaxpr"].jaxpr)
        elif name == "dot_general":
            total += 2 * math.sqrt(math.prod(sizes))
        elif name in _ARITHMETIC:
            total += max(sizes)
        elif name not in _LINEAR and name not in _LINEAR_IN:
            return math.inf
    return total


def scan_parts(eqn: Any) -> tuple[int, int]:
    """How many operands are constants and carries. Counted from shapes, since JAX versions record it differently."""
    body = eqn.params["jaxpr"]
    same = lambda outer, inner: sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))
    carried = same(eqn.outvars, body.out_avals)
    return same(eqn.invars, body.in_avals) - carried, carried


def apply_equation(eqn: Any, operands: Sequence, **changes: Any) -> Sequence[jax.Array]:
    """Evaluate one equation of a jaxpr, with some of its parameters changed."""
    result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params({**eqn.params, **changes}))
    return result if eqn.primitive.multiple_results else [result]


def pick(values: Sequence, mask: Sequence[bool]) -> list:
    """The values where `mask` holds."""
    return [value for value, chosen in zip(values, mask, strict=True) if chosen]


def merge(values: Sequence, mask: Sequence[bool], replacements: Sequence) -> list:
    """`values`, with those where `mask` holds taken in turn from `replacements`."""
    supply = iter(replacements)
    return [next(supply) if chosen else value for value, chosen in zip(values, mask, strict=True)]
