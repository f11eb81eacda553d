"""Parameters that are functions of time."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.model.advice import advised
from jaxkf.model.bounds import Bounds
from jaxkf.model.clock import Time, split
from jaxkf.model.splines import Basis, Pieces
from jaxkf.model.validation import as_floats, as_function
from jaxkf.numerics.node import Node
from jaxkf.numerics.tracing import is_concrete


class Curve(Node):
    """A cubic B-spline, mapped into its bounds. Outside its range it keeps its end values."""

    coefficients: Any  # (K, *shape)
    pieces: Pieces
    bounds: Bounds
    origin: float | None = None  # with `knots`, the basis; a curve cut down to a few pieces has neither
    knots: np.ndarray | None = None

    @staticmethod
    def of(basis: Basis, coefficients: Any, bounds: Bounds) -> "Curve":
        curve = Curve(coefficients, basis.pieces, bounds, basis.origin, basis.knots)
        curve._assign(basis=basis)  # saves building its pieces again
        return curve

    @cached_property
    def basis(self) -> Basis:
        assert self.origin is not None
        return Basis(float(self.origin), np.asarray(self.knots, float))

    def __call__(self, times: Any) -> Array:
        """The values at `times`, with shape `times.shape + shape`."""
        times = as_floats(times, "times")
        dtype = jax.dtypes.canonicalize_dtype(self.coefficients.dtype)
        if isinstance(self.knots, np.ndarray) and is_concrete((self.coefficients, times)):  # nothing to compile
            free = self.basis.combine(np.asarray(self.coefficients, float), times)
            return jax.device_put(np.asarray(self.bounds.constrain(free), dtype))
        values = _evaluate(cast_floats(self, dtype), split(times.reshape(-1), dtype))
        return values.reshape(times.shape + values.shape[1:])

    def __repr__(self) -> str:
        return f"Curve({np.shape(self.coefficients)[0]} coefficients)"

    def at(self, time: Time) -> Array:
        return self.bounds.constrain(self.pieces.combine(self.coefficients, time))


_evaluate = jax.jit(jax.vmap(Curve.at, (None, 0)))


class _Parameters(dict):
    def __missing__(self, name: Any) -> Any:
        raise KeyError(f"The model uses the parameter {name!r}, but params has only {sorted(self, key=str)}. Add it.")


jax.tree_util.register_pytree_node(
    _Parameters,
    lambda p: (list(p.values()), tuple(p)),
    lambda keys, values: _Parameters(zip(keys, values, strict=True)),
)


def as_params(params: Any) -> dict:
    """Make a user's parameters fit to pass through `jit`."""
    if not isinstance(params, Mapping | None):
        raise TypeError(f"params must be a dict of names and values, not {type(params).__name__}. Use {{}} for none.")
    return {name: _as_parameter(name, value) for name, value in (params or {}).items()}


def _as_parameter(name: str, value: Any) -> Any:
    if isinstance(value, float | jax.Array | np.ndarray | Curve):
        return value
    if callable(value):
        return as_function(value, f"params[{name!r}]")
    if isinstance(value, list | tuple) and all(np.isscalar(leaf) for leaf in jax.tree.leaves(value)):
        return np.asarray(value)
    for leaf in jax.tree.leaves(value):
        if not isinstance(leaf, int | float | np.number | np.bool_ | np.ndarray | jax.Array):
            raise TypeError(
                f"params[{name!r}] must be a number, an array or a function of time, not {type(leaf).__name__}. "
                "Free and Varying belong in fit; afterwards pass its .params."
            )
    return value


def cast_floats(tree: Any, dtype: Any) -> Any:
    """Bring every floating-point leaf to one precision."""
    return jax.tree.map(
        lambda x: jnp.asarray(x, dtype) if jnp.issubdtype(jnp.result_type(x), jnp.floating) else x, tree
    )


def params_at(params: dict, time: Time) -> dict:
    """The parameters as the model's functions see them: each curve replaced by its value."""

    def value(entry: Any) -> Any:
        if isinstance(entry, Curve):
            return entry.at(time)
        if callable(entry):
            return cast_floats(jnp.asarray(advised(entry, time.value, signature="t")), time.coarse.dtype)
        return entry

    return _Parameters({name: value(entry) for name, entry in params.items()})
