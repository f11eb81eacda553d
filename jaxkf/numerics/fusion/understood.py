"""The operations that the fast path may mark or rewrite. One that is not listed here in full takes the general path.

In full means its name, each of its parameters, the types that it reads and writes, and that it has no effect.
"""

import math
from collections.abc import Callable
from typing import Any

from jaxkf.numerics.fusion.elementwise import MOST_TERMS, WholeAxes
from jaxkf.numerics.jaxpr.interpreter import ELEMENTWISE, Equation, Program, equations, overwrites

# From this many elements XLA hands a reduction to a library, which a small call cannot reach.
LIBRARY_SIZE = 4096
_LONGEST_ROW = 2 * MOST_TERMS  # of a matrix in a product that is written out; an ODE moves two side by side

_TYPES = frozenset("bool float32 float64 int8 int16 int32 int64 uint8 uint16 uint32 uint64 key<fry>".split())
_REDUCTIONS = frozenset("argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum".split())
_SCATTER = "dimension_numbers indices_are_sorted mode unique_indices update_consts update_jaxpr"
_JIT = "ctx_mesh donated_invars in_layouts in_shardings inline jaxpr keep_unused name out_layouts out_shardings"
_PARAMETERS = {name: "" for name in ELEMENTWISE} | {
    **dict.fromkeys(_REDUCTIONS, "axes index_dtype"),
    **dict.fromkeys("copy dynamic_update_slice jaxkf_stored optimization_barrier stop_gradient".split(), ""),
    **dict.fromkeys(("random_fold_in", "random_unwrap"), ""),
    **dict.fromkeys(("checkpoint", "remat2"), "differentiated jaxpr policy prevent_cse"),
    **dict.fromkeys(("empty", "empty2"), "dtype memory_space shape"),
    "bitcast_convert_type": "new_dtype",
    "broadcast_in_dim": "broadcast_dimensions shape",
    "closed_call": "call_jaxpr",
    "concatenate": "dimension",
    "cond": "branches",
    "convert_element_type": "new_dtype weak_type",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vjp_call": "bwd call_jaxpr fwd_jaxpr_thunk num_consts out_trees symbolic_zeros",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "exp": "accuracy",
    "gather": "dimension_numbers fill_value indices_are_sorted mode slice_sizes unique_indices",
    "integer_pow": "y",
    "iota": "dimension dtype shape",
    "jaxkf_linear": "count program pull",
    "jaxkf_with_row": "axis",
    "jit": _JIT,
    "name": "name",
    "pad": "padding_config",
    "random_bits": "bit_width num_streams shape",
    "random_split": "shape",
    "random_wrap": "impl",
    "reduce_precision": "exponent_bits mantissa_bits",
    "reshape": "dimensions new_sizes",
    "rev": "dimensions",
    "round": "rounding_method",
    "scan": "ft_in ft_out jaxpr length linear num_carry num_consts reverse unroll",
    "scatter": _SCATTER,
    "scatter-add": _SCATTER,
    "slice": "limit_indices start_indices strides",
    "split": "axis sizes",
    "squeeze": "dimensions",
    "stack": "axis",
    "tile": "reps",
    "transpose": "permutation",
    "unstack": "axis",
    "while": "body_jaxpr body_nconsts cond_jaxpr cond_nconsts",
}
_KNOWN = {name: frozenset(names.split()) for name, names in _PARAMETERS.items()}
_MODES = ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS")


def _is_plain_product(equation: Equation) -> bool:
    """Whether it multiplies numbers, in their own type, and by no named algorithm."""
    types = {str(var.aval.dtype) for var in (*equation.invars, *equation.outvars)}  # type: ignore[attr-defined]
    return len(types) == 1 and types != {"bool"} and isinstance(equation.params["precision"], tuple | None)


def _is_plain_update(equation: Equation) -> bool:
    """Whether it sets or adds entries, of an array that does not hold random keys."""
    kind = getattr(equation.outvars[0].aval.dtype, "kind", "")  # type: ignore[attr-defined]
    is_plain = overwrites(equation) if equation.primitive.name == "scatter" else kind != "b"
    return is_plain and kind in ("b", "f", "i", "u") and equation.params["mode"].name in _MODES


# Operations that `elementwise` replaces are understood only in the forms that it reproduces.
_CONDITIONS: dict[str, Callable[[Equation], bool]] = {
    "dot_general": _is_plain_product,
    "scatter": _is_plain_update,
    "scatter-add": _is_plain_update,
}


def is_understood(equation: Equation) -> bool:
    """Whether this one equation is listed in full, apart from its inner programs."""
    name = equation.primitive.name
    annotated = any(getattr(equation.ctx, mark, None) for mark in ("compute_type", "xla_metadata"))
    if name not in _KNOWN or equation.effects or annotated:
        return False
    if not all(key in _KNOWN[name] or _says_nothing(value) for key, value in equation.params.items()):
        return False
    types = {str(getattr(var.aval, "dtype", None)) for var in (*equation.invars, *equation.outvars)}
    return types <= _TYPES and (name not in _CONDITIONS or _CONDITIONS[name](equation))


def _says_nothing(parameter: Any) -> bool:
    """Whether it is unset, or a sharding over no mesh."""
    if parameter is None or (type(parameter) is tuple and not parameter):
        return True
    return getattr(getattr(parameter, "mesh", None), "empty", False) is True


def widest_batch(program: Program) -> int:
    """How many copies of the program can run side by side in a small call; 0 if not even one can."""
    return int((LIBRARY_SIZE - 1) // max(map(_library_size, equations(program)), default=1))


def _library_size(equation: Equation) -> int:
    """The size by which XLA decides to call a library for this operation. An unknown one always counts as too large."""
    if not is_understood(equation):
        return LIBRARY_SIZE
    name, size = equation.primitive.name, 1
    shapes = [var.aval.shape for var in (*equation.invars, *equation.outvars)]  # type: ignore[attr-defined]
    if name == "dot_general":
        summed = equation.params["dimension_numbers"][0][0]
        size = math.prod(shapes[-1]) * math.prod(shapes[0][axis] for axis in summed)
        is_small = all(len(shape) == 2 and min(shape) <= MOST_TERMS and max(shape) <= _LONGEST_ROW for shape in shapes)
        if is_small and len(summed) == 1 and shapes[0][summed[0]] <= MOST_TERMS:
            size = min(size, LIBRARY_SIZE - 1)  # written out, it has no reduction
    elif name in ("scatter", "scatter-add"):
        operand, _, updates = shapes[:3]
        whole = WholeAxes.of(operand, updates, equation.params["dimension_numbers"])
        size = math.prod(operand) * math.prod(updates) // whole.size
        if whole.is_written_out(updates) and max(math.prod(operand), size // whole.size) <= MOST_TERMS**2:
            size = min(size, LIBRARY_SIZE - 1)
    elif name in _REDUCTIONS:
        size = math.prod(shapes[0])
    return max(size, 1)
