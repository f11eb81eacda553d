"""The one walk over a jaxpr. What flows along its edges may be arrays, or facts about them."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import PyTree

from jaxkf.numerics import internals

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn as Equation
else:
    Equation = object

Program = Any  # a jaxpr, with or without its constants: JAX 0.10 has a class for each, and 0.12 one for both
Value = TypeVar("Value")

ELEMENTWISE = frozenset(
    "abs acos add add_any and asin atan atan2 ceil clamp convert_element_type cos cosh digamma div eq erf "
    "erf_inv erfc exp "
    "exp2 expm1 floor ge gt integer_pow is_finite le le_to lgamma log log1p logistic lt lt_to max min mul ne neg "
    "not one_minus_square or population_count pow reduce_precision rem round rsqrt select_n shift_left "
    "shift_right_arithmetic shift_right_logical sign sin sinh sqrt square sub tan tanh xor".split()
)
CALLS = ("jit", "checkpoint", "remat2")  # they run the program in their parameter `jaxpr` once
_SHORTCUT = "jaxkf_shortcut"


@dataclasses.dataclass(frozen=True, eq=False)
class Deferred:
    """A program of which only the types are known. The functions here trace it when they need more."""

    trace: Callable[[], Program]
    in_avals: list
    out_avals: list

    @cached_property
    def program(self) -> Program:
        return self.trace()


def _traced(value: PyTree) -> PyTree:
    return value.program if isinstance(value, Deferred) else value


def interpret(
    program: Program,
    inputs: Sequence[Value],
    rule: Callable[[Equation, list[Value]], Sequence[Value]],
    of_constant: Callable[[PyTree], Value] = lambda same: same,
    consts: Sequence | None = None,
) -> list[Value]:
    """The program's results, where `rule(equation, operands)` gives those of each equation."""
    jaxpr: Program = getattr(program, "jaxpr", program)
    consts = getattr(program, "consts", ()) if consts is None else consts
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*map(of_constant, consts), *inputs), strict=True))

    def read(variables: Sequence) -> list[Value]:
        return [of_constant(var.val) if hasattr(var, "val") else values[var] for var in variables]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, rule(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def evaluate(program: Program, args: Sequence, consts: Sequence | None = None) -> list[Array]:
    """Run a program, with other constants if they are given."""
    program = _traced(program)
    consts = program.consts if consts is None else consts
    if internals.eval_jaxpr is None:
        return interpret(program, args, apply_equation, consts=consts)
    return internals.eval_jaxpr(program.jaxpr, consts, *args)  # which also keeps the users' lines for tracebacks


def apply_equation(equation: Equation, operands: Sequence, **changes: object) -> Sequence[Array]:
    """Evaluate one equation, with some of its parameters changed."""
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params({**equation.params, **changes}))
    return result if primitive.multiple_results else [result]


def with_shortcut(result: Array) -> Array:
    """Mark a `custom_jvp` function, by one of its results, as having a rule that only saves time."""
    return checkpoint_name(result, _SHORTCUT)


def called(equation: Equation) -> Program | None:
    """The program that an equation runs once, if that may take its place."""
    if equation.primitive.name in CALLS:
        return equation.params["jaxpr"]
    if equation.primitive.name != "custom_jvp_call":
        return None
    program = equation.params["call_jaxpr"]
    return program if any(each.params.get("name") == _SHORTCUT for each in program.eqns) else None


def inner_programs(equation: Equation) -> list[Program]:
    """The bodies and branches among an equation's parameters."""
    groups = (value if isinstance(value, tuple) else (_traced(value),) for value in equation.params.values())
    return [value for group in groups for value in group if hasattr(value, "eqns")]


def equations(program: Program) -> Iterator[Equation]:
    """The equations of the program and of all its inner programs."""
    for equation in program.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations(inner)


def rewritten(program: Program, change: Callable[[Equation], Equation]) -> Program:
    """The program with every equation changed, from the innermost outwards."""
    if hasattr(program, "jaxpr") and program.jaxpr is not program:
        return program.replace(jaxpr=rewritten(program.jaxpr, change))

    def inside(value: PyTree) -> PyTree:
        if type(value) is tuple:  # the branches of a cond
            return tuple(map(inside, value))
        value = _traced(value)
        return rewritten(value, change) if hasattr(value, "eqns") else value

    with_inner = lambda equation: equation.replace(params={name: inside(x) for name, x in equation.params.items()})
    return program.replace(eqns=[change(with_inner(equation)) for equation in program.eqns])


def scan_parts(equation: Equation) -> tuple[int, int]:
    """How many operands are constants and carries. Counted from shapes, since JAX versions record it differently."""
    body = equation.params["jaxpr"]
    # What is scanned over has one axis fewer inside the body.
    unscanned = lambda outer, inner: sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))
    carried = unscanned(equation.outvars, body.out_avals)
    return unscanned(equation.invars, body.in_avals) - carried, carried


def overwrites(equation: Equation) -> bool:
    """Whether a `scatter` plainly sets its entries. For `x.at[i].apply(fn)` it combines them through a program."""
    combine = equation.params["update_jaxpr"]
    return combine is None or (not combine.eqns and combine.outvars[0] is combine.invars[1])
