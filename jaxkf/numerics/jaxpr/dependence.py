"""Which results of a program can depend on which of its arguments.

A set of arguments is an integer with one bit for each, so a single yes or no flows as 1 or 0.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import jax
from jaxtyping import PyTree

from jaxkf.numerics.jaxpr.interpreter import Equation, Program, called, interpret, scan_parts

Visit = Callable[[Equation, Sequence[int]], None]

_JUMPS = frozenset("argmax argmin ceil floor ge gt le le_to lt lt_to rem round sign".split())
_CONTINUOUS_CALLS = frozenset({"_interp"})  # they compare, but only to join pieces that meet


def used_arguments(fn: Callable, *args: PyTree) -> list[bool]:
    """For each argument, whether the result can depend on it."""
    used = _union(sources(jax.make_jaxpr(fn)(*args), _bits(args)))
    return [bool(used >> i & 1) for i in range(len(args))]


def jumps(fn: Callable, *args: PyTree) -> list[set[int]]:
    """For each comparison or rounding in `fn`, the positions of the arguments that it depends on."""
    found = []

    def visit(equation: Equation, operands: Sequence[int]) -> None:
        name = equation.primitive.name
        kinds = [_kind(var) for var in (*equation.invars[:1], *equation.outvars[:1])]  # NumPy's: "f", "i", ...
        if (name in _JUMPS and kinds[0] == "f") or (name == "convert_element_type" and kinds == ["f", "i"]):
            found.append({i for i in range(len(args)) if _union(operands) >> i & 1})

    sources(jax.make_jaxpr(fn)(*args), _bits(args), visit)
    return found


def passes_through(operations: frozenset[str], fn: Callable, x: jax.Array) -> bool:
    """Whether `fn` applies one of these operations to what depends on x. Of a power, only the exponent counts."""
    found = []

    def visit(equation: Equation, operands: Sequence[int]) -> None:
        name = equation.primitive.name
        found.append(name in operations and any(operands[1:] if name == "pow" else operands))

    sources(jax.make_jaxpr(fn)(x), [1], visit)
    return any(found)


def sources(program: Program, inputs: Sequence[int], visit: Visit | None = None) -> list[int]:
    """What each result depends on, given what each input depends on.

    `visit` is called with every equation and with what its operands depend on.
    """
    return interpret(program, inputs, lambda equation, operands: through(equation, operands, visit), lambda _: 0)


def through(equation: Equation, operands: Sequence[int], visit: Visit | None = None) -> list[int]:
    """What each result of one equation depends on."""
    name, params = equation.primitive.name, equation.params
    everything = _union(operands)
    if visit:
        visit(equation, operands)
    if everything and (program := called(equation)) is not None:
        return sources(program, operands, None if params.get("name") in _CONTINUOUS_CALLS else visit)
    if everything and name == "cond":
        branches = [sources(branch, operands[1:], visit) for branch in params["branches"]]
        return [_union(each) | operands[0] for each in zip(*branches, strict=True)]
    if everything and name == "scan":
        return _fixed_point(params["jaxpr"], operands, *scan_parts(equation), visit)
    if everything and name == "while":
        tested = params["cond_nconsts"]
        carries = _fixed_point(
            params["body_jaxpr"], operands[tested:], params["body_nconsts"], len(equation.outvars), visit
        )
        (ending,) = sources(params["cond_jaxpr"], [*operands[:tested], *carries], visit)
        return [each | ending for each in carries]
    return [everything] * len(equation.outvars)


def _fixed_point(
    body: Program, operands: Sequence[int], constants: int, carried: int, visit: Visit | None
) -> list[int]:
    """The results of a loop's body, once each argument has reached every carry that it can."""
    before = list(operands[constants : constants + carried])
    results = sources(body, operands, visit)
    after = list(map(operator.or_, before, results))
    if after == before:
        return after + results[carried:]
    widened = [*operands[:constants], *after, *operands[constants + carried :]]
    return _fixed_point(body, widened, constants, carried, visit)


def _bits(args: Sequence) -> list[int]:
    return [1 << i for i, arg in enumerate(args) for _ in jax.tree.leaves(arg)]


def _union(sets: Iterable[int]) -> int:
    return reduce(operator.or_, sets, 0)


def _kind(var: Any) -> str:
    return getattr(getattr(var.aval, "dtype", None), "kind", "")
