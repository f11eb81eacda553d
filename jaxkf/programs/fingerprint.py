"""Digests of values and of traced functions, which are equal in two processes only if these mean the same.

Only what is known to be covered whole is taken. Anything else is `Opaque`.
"""

import dataclasses
import enum
import hashlib
import types
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cache

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxkf.model.functions import Watched
from jaxkf.numerics import internals
from jaxkf.numerics.jaxpr.interpreter import Equation, Program, apply_equation

_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.dtype, enum.Enum)
_CONTAINERS = (tuple, list, dict, frozenset, type(None))
_DERIVATIVES = 3  # of a rule for derivatives, which usually calls its own function and so never ends
_PLACEMENTS = ("AbstractMesh", "Mesh", "NamedSharding", "UnspecifiedValue")  # JAX's classes whose text says all
_RULE = ("jvp_jaxpr_fun",)


class Opaque(Exception):
    """A value may matter in ways that a digest cannot show."""


def digest(*parts: str | bytes) -> str:
    encoded = (part.encode() if isinstance(part, str) else part for part in parts)
    return hashlib.sha256(b"".join(b"%d:%b" % (len(part), part) for part in encoded)).hexdigest()


class Fingerprints:
    """Users' functions count only by their place in `functions`, to which new ones are added unless it is closed."""

    def __init__(self, functions: Sequence[Watched] | None = None) -> None:
        self.functions = list(functions or ())
        self._is_closed = functions is not None
        self._known: dict[int, tuple[object, str]] = {}  # formulas share their parts; holding a value keeps its id

    def of(self, value: object) -> str:
        if isinstance(value, _PLAIN):
            return f"{type(value).__name__} {value!r}"
        if id(value) not in self._known:
            self._known[id(value)] = value, digest(*self._parts(value))
        return self._known[id(value)][1]

    def _parts(self, value: object) -> Iterable[str | bytes]:
        if isinstance(value, Watched):
            return "function", str(self._place_of(value)), getattr(value.value, "__qualname__", "")
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return _of_array(value)
        if isinstance(value, PyTreeDef):
            return self._of_structure(value)
        if isinstance(value, jax.ShapeDtypeStruct | jax.core.ShapedArray):
            return "shape", str(value.shape), str(value.dtype), str(value.weak_type)
        if isinstance(value, type):
            return "class", _name_of(value)
        if isinstance(value, types.FunctionType):
            return self._of_own_function(value)
        return _name_of(type(value)), *self._contents(value)

    def _place_of(self, function: Watched) -> int:
        if function not in self.functions:
            if self._is_closed or not callable(function.value):
                raise Opaque(repr(function))
            self.functions.append(function)
        return self.functions.index(function)

    def _of_structure(self, structure: PyTreeDef) -> Iterable[str]:
        if (node := structure.node_data()) is None:
            return ["leaf"]
        kind, settings = node
        settings = settings[0] if kind is Watched else settings  # its version holds within one process only
        return _name_of(kind), self.of(settings), *map(self.of, structure.children())

    def _of_own_function(self, fn: types.FunctionType) -> Iterable[str]:
        if not fn.__globals__["__name__"].startswith("jaxkf."):
            raise Opaque(fn.__qualname__)
        captured = [cell.cell_contents for cell in fn.__closure__ or ()]
        place = fn.__globals__["__name__"], fn.__code__.co_qualname, fn.__code__.co_firstlineno
        return map(self.of, (place, fn.__code__.co_code, captured, fn.__defaults__, fn.__kwdefaults__))

    def _contents(self, value: object) -> Iterable[str]:
        if isinstance(value, tuple | list):
            return map(self.of, value)
        if isinstance(value, frozenset):
            return sorted(map(self.of, value))
        if isinstance(value, dict):
            return map(self.of, value.items())
        if dataclasses.is_dataclass(value):
            return (self.of(getattr(value, field.name)) for field in dataclasses.fields(value))
        if type(value).__module__.startswith("jaxkf.") and "__reduce__" in vars(type(value)):
            return [self.of(value.__reduce__())]
        raise Opaque(repr(type(value)))

    def of_program(self, program: Program, order: int = 0) -> str:
        """What a traced function computes, with its constants. `order` counts the derivatives taken to reach it."""
        jaxpr: Program = getattr(program, "jaxpr", program)
        if jaxpr.effects:
            raise Opaque("an effect")
        numbers: dict[Hashable, int] = {}

        def named(variables: Iterable) -> list:
            name = lambda var: np.asarray(var.val) if hasattr(var, "val") else numbers.setdefault(var, len(numbers))
            return [(name(var), var.aval) for var in variables]

        consts = [each if isinstance(each, jax.Array) else np.asarray(each) for each in getattr(program, "consts", ())]
        parts = [self.of(consts), self.of(named([*jaxpr.constvars, *jaxpr.invars]))]
        for equation in jaxpr.eqns:
            parts += [self.of((named(equation.invars), named(equation.outvars))), *self._of_operation(equation, order)]
        return digest(*parts, self.of(named(jaxpr.outvars)))

    def _of_operation(self, equation: Equation, order: int) -> Iterator[str]:
        name = equation.primitive.name
        if equation.primitive not in _operations_of_jax() and not name.startswith("jaxkf_"):
            raise Opaque(name)
        yield name
        for key, value in sorted(equation.params.items()):
            if key not in _RULE:
                yield digest(key, self._of_setting(value, order))
            elif order < _DERIVATIVES:
                yield self.of_program(_derivative_of(equation), order + 1)

    def _of_setting(self, value: object, order: int) -> str:
        if hasattr(value, "eqns"):
            return self.of_program(value, order)
        if isinstance(value, tuple):
            return digest(type(value).__name__, *(self._of_setting(each, order) for each in value))
        return repr(value) if type(value).__name__ in _PLACEMENTS else self.of(value)


def _name_of(kind: type) -> str:
    """The library's classes are covered by its own digest. A user's class can change unseen."""
    if kind not in _CONTAINERS and kind.__module__.partition(".")[0] not in ("jaxkf", "jax", "jaxlib", "numpy"):
        raise Opaque(repr(kind))
    return f"{kind.__module__}.{kind.__qualname__}"


def _of_array(array: np.ndarray | np.generic | jax.Array) -> tuple[str | bytes, ...]:
    if isinstance(array, jax.core.Tracer) or array.dtype == object:
        raise Opaque(repr(type(array)))
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    values = np.asarray(jax.random.key_data(array) if is_key else array)  # type: ignore[arg-type]
    return "array", str(array.dtype), str(array.shape), str(getattr(array, "weak_type", False)), values.tobytes()


def _derivative_of(equation: Equation) -> Program:
    """The operation and its tangent, by its own rule."""
    shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in equation.invars]  # type: ignore[attr-defined]
    closed_over = equation.params["num_consts"]

    def linearized(operands: list) -> tuple:
        apply = lambda *moved: apply_equation(equation, [*operands[:closed_over], *moved])
        values, push = jax.linearize(apply, *operands[closed_over:])
        return values, push(*map(_tangent_like, operands[closed_over:]))

    return jax.make_jaxpr(linearized)(shapes)


def _tangent_like(x: jax.Array) -> jax.Array | np.ndarray:
    return x if jax.dtypes.issubdtype(x.dtype, np.inexact) else np.zeros(x.shape, jax.dtypes.float0)


@cache
def _operations_of_jax() -> frozenset:
    """What another package's primitive computes is not in its name."""
    import jax.extend.core.primitives as listed

    namespaces = map(vars, (listed, jax.lax, jax.lax.linalg))
    return frozenset(value for each in namespaces for value in each.values() if isinstance(value, internals.Primitive))
