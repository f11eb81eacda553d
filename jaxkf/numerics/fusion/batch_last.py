"""`vmap` with the batch on the last axis of every array, loop carries included.

`jax.vmap` moves the batch to the front, which leaves the innermost loops three or six long. With the batch last, each
entry of a small matrix is a contiguous vector, and the same arithmetic runs in SIMD lanes.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkf.numerics.jaxpr import dependence
from jaxkf.numerics.jaxpr.interpreter import (
    ELEMENTWISE,
    Equation,
    Program,
    apply_equation,
    called,
    equations,
    inner_programs,
    interpret,
    scan_parts,
)
from jaxkf.numerics.linear_map import lift_linear_map

Flags = Sequence[bool]  # which values carry the batch

# How the parameters of a primitive change when its operands gain a last axis of length n, at the index `rank`.
_APPENDED: dict[str, Callable[[int, int, dict], dict]] = {
    "broadcast_in_dim": lambda n, rank, p: {
        "shape": (*p["shape"], n),
        "broadcast_dimensions": (*p["broadcast_dimensions"], len(p["shape"])),
    },
    "pad": lambda n, rank, p: {"padding_config": (*p["padding_config"], (0, 0, 0))},
    "reshape": lambda n, rank, p: {
        "new_sizes": (*p["new_sizes"], n),
        "dimensions": p["dimensions"] and (*p["dimensions"], rank),
    },
    "slice": lambda n, rank, p: {
        "start_indices": (*p["start_indices"], 0),
        "limit_indices": (*p["limit_indices"], n),
        "strides": p["strides"] and (*p["strides"], 1),
    },
    "transpose": lambda n, rank, p: {"permutation": (*p["permutation"], rank)},
}
# These keep their parameters when all their operands gain a last axis.
_UNCHANGED = frozenset(
    "argmax argmin concatenate copy jaxkf_stored name optimization_barrier reduce_and reduce_max reduce_min reduce_or "
    "reduce_prod reduce_sum rev split squeeze stack stop_gradient unstack".split()
)


class Diverges(Exception):
    """The members of the batch would take different branches, or different numbers of steps."""


def batch_last(program: Program, args: Sequence, flags: Flags, size: int) -> list:
    """Run a closed jaxpr on a batch. The flagged arguments, and all results, have a last axis of length `size`."""
    return _Batch(size).run(program, args, flags, [True] * len(program.out_avals))


class _Operand(NamedTuple):
    value: Array
    batched: bool


@dataclasses.dataclass(frozen=True)
class _Batch:
    size: int

    def widen(self, values: Sequence, flags: Flags, wanted: Flags) -> list:
        """Give the batch axis to the values that are `wanted` with it and lack it."""
        add_axis = lambda x: lax.broadcast_in_dim(x, (*jnp.shape(x), self.size), range(jnp.ndim(x)))
        return [add_axis(x) if want and not has else x for x, has, want in zip(values, flags, wanted, strict=True)]

    def run(self, program: Program, args: Sequence, flags: Flags, wanted: Flags) -> list:
        def rule(eqn: Equation, operands: list[_Operand]) -> list[_Operand]:
            xs, batched = [x.value for x in operands], [x.batched for x in operands]
            results = list(map(bool, dependence.through(eqn, batched)))
            outputs = self.apply(eqn, xs, batched, results) if any(batched) else apply_equation(eqn, xs)
            return list(map(_Operand, outputs, results))

        outputs = interpret(program, list(map(_Operand, args, flags)), rule, lambda x: _Operand(x, False))
        return self.widen([x.value for x in outputs], [x.batched for x in outputs], wanted)

    def apply(self, eqn: Equation, xs: list, flags: Flags, results: Flags) -> Sequence[Array]:
        """Evaluate one equation. `flags` says which operands carry the batch, and `results` which results must."""
        name, p, rank = eqn.primitive.name, eqn.params, len(_shape(eqn.invars[0]))
        if name in ELEMENTWISE:
            shape = (*_shape(eqn.outvars[0]), self.size)
            # An operand keeps its own axes, and the last one too if it is flagged.
            axes = lambda var, flag: (*range(var.aval.ndim), *[len(shape) - 1] * flag)
            operands = zip(xs, eqn.invars, flags, strict=True)
            return apply_equation(eqn, [lax.broadcast_in_dim(x, shape, axes(*v)) for x, *v in operands])
        if name in _UNCHANGED or (name == "bitcast_convert_type" and len(_shape(eqn.outvars[0])) == rank):
            return apply_equation(eqn, self.widen(xs, flags, [True] * len(xs)))
        if name in _APPENDED and not any(flags[1:]):
            return apply_equation(eqn, xs, **_APPENDED[name](self.size, rank, p))
        if name == "dynamic_slice" and not any(flags[1:]):
            return apply_equation(eqn, [*xs, jnp.zeros_like(xs[-1])], slice_sizes=(*p["slice_sizes"], self.size))
        if name == "dynamic_update_slice" and not any(flags[2:]):
            return apply_equation(eqn, [*self.widen(xs[:2], flags[:2], [True, True]), *xs[2:], jnp.zeros_like(xs[-1])])
        if (program := called(eqn)) is not None:
            call = lambda xs: self.run(program, xs, flags, results)
            return call(xs) if name in ("jit", "custom_jvp_call") else jax.checkpoint(call, prevent_cse=False)(xs)
        if name == "cond" and not flags[0]:
            branches = [lambda xs, branch=branch: self.run(branch, xs, flags[1:], results) for branch in p["branches"]]
            return lax.switch(xs[0], branches, xs[1:])
        if name == "scan":
            return self.scan(eqn, xs, flags, results)
        if name == "while":
            return self.while_loop(p, xs, flags, results)
        if name == "jaxkf_linear" and not any(flags[: p["count"]]):
            vector = self.widen(xs[p["count"] :], flags[p["count"] :], [True] * (len(xs) - p["count"]))
            return lift_linear_map(self.over_vectors, xs[: p["count"]], vector, p)
        if _has_cond_or_while(eqn):
            raise Diverges
        return jax.vmap(lambda *xs: apply_equation(eqn, xs), [-1 if flag else None for flag in flags], -1)(*xs)

    def over_vectors(self, rule: Callable) -> Callable:
        def lifted(point: list, vector: list) -> list:
            program = jax.make_jaxpr(rule)(point, [jax.ShapeDtypeStruct(x.shape[:-1], x.dtype) for x in vector])
            return batch_last(program, point + vector, [False] * len(point) + [True] * len(vector), self.size)

        return lifted

    def scan(self, eqn: Equation, xs: list, flags: Flags, results: Flags) -> list:
        p, (first, carried) = eqn.params, scan_parts(eqn)
        rows = first + carried
        inner = [*flags[:first], *results[:carried], *flags[rows:]]

        def body(carry: list, row: list) -> tuple[list, list]:
            outputs = self.run(p["jaxpr"], [*xs[:first], *carry, *row], inner, results)
            return outputs[:carried], outputs[carried:]

        start = self.widen(xs[first:rows], flags[first:rows], results[:carried])
        carry, stacked = lax.scan(body, start, xs[rows:], p["length"], p["reverse"], p["unroll"])
        return carry + stacked

    def while_loop(self, p: dict, xs: list, flags: Flags, results: Flags) -> list:
        tests, first = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
        if dependence.sources(p["cond_jaxpr"], [*flags[:tests], *results])[0]:
            raise Diverges
        test = lambda carry: self.run(p["cond_jaxpr"], xs[:tests] + carry, [*flags[:tests], *results], [False])[0]

        def body(carry: list) -> list:
            after = self.run(p["body_jaxpr"], xs[tests:first] + carry, [*flags[tests:first], *results], results)
            if not p["cond_jaxpr"].out_avals[0].ndim:
                return after
            # An inner vmap, as over sigma points, leaves one test per member; those that are done stand still.
            going = test(carry)
            spread = lambda x: lax.broadcast_in_dim(going, x.shape, range(going.ndim))
            return [lax.select(spread(new), new, old) for new, old in zip(after, carry, strict=True)]

        return lax.while_loop(lambda carry: test(carry).any(), body, self.widen(xs[first:], flags[first:], results))


def _shape(variable: object) -> tuple[int, ...]:
    return variable.aval.shape  # type: ignore[attr-defined]


def _has_cond_or_while(eqn: Equation) -> bool:
    inside = (each for program in inner_programs(eqn) for each in equations(program))
    return any(each.primitive.name in ("cond", "while") for each in (eqn, *inside))
