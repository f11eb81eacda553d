"""Parameters that are functions of time."""

from functools import cached_property
from typing import cast

import jax
import numpy as np
from jax import Array

from jaxkf.model.bounds import Bounds
from jaxkf.model.calendar import Calendar, as_days
from jaxkf.model.clock import Time, split
from jaxkf.model.splines import Basis, Pieces
from jaxkf.numerics.node import Node, static
from jaxkf.numerics.padding import padded_rows
from jaxkf.numerics.precision import cast_floats
from jaxkf.numerics.tracing import is_concrete
from jaxkf.types import NumericArray, Times

_USUAL_PIECES = 512


class Curve(Node):
    """A cubic B-spline, mapped into its bounds. Outside its range it keeps its end values."""

    coefficients: Array  # (K, *shape)
    pieces: Pieces
    bounds: Bounds
    origin: float | None = None  # with `knots`, the basis; a curve cut down to a few pieces has neither
    knots: np.ndarray | None = None
    calendar: Calendar | None = static(default=None)  # if it was fitted to dates or durations

    @staticmethod
    def of(basis: Basis, coefficients: NumericArray, bounds: Bounds) -> "Curve":
        curve = Curve(cast(Array, coefficients), basis.pieces, bounds, basis.origin, basis.knots)
        curve._assign(basis=basis)  # saves building its pieces again
        return curve

    @cached_property
    def basis(self) -> Basis:
        assert self.origin is not None
        return Basis(float(self.origin), np.asarray(self.knots, float))

    def __call__(self, times: Times) -> Array:
        """The values at `times`, with shape `times.shape + shape`. If it was fitted to dates, they may be dates."""
        times = as_days(times, self.calendar)
        dtype = jax.dtypes.canonicalize_dtype(self.coefficients.dtype)
        if isinstance(self.knots, np.ndarray) and is_concrete((self.coefficients, times)):  # nothing to compile
            free = self.basis.combine(np.asarray(self.coefficients, float), times)
            values = np.asarray(self.bounds.constrain(free), self.coefficients.dtype)
            # Values more precise than JAX allows stay on the host, since it would round them.
            return jax.device_put(values) if values.dtype == dtype else values  # type: ignore[return-value]
        values = _evaluate(cast_floats(self, dtype), split(times.reshape(-1), dtype))
        return values.reshape(times.shape + values.shape[1:])

    def padded(self) -> "Curve":
        """The same function, with its last piece repeated, so that curves of about its size share a program."""
        fill = lambda x: np.asarray(x)[padded_rows(len(x), _USUAL_PIECES)]
        return Curve(cast(Array, fill(self.coefficients)), jax.tree.map(fill, self.pieces), self.bounds)

    def __repr__(self) -> str:
        return f"Curve({np.shape(self.coefficients)[0]} coefficients)"

    def at(self, time: Time) -> Array:
        return self.bounds.constrain(self.pieces.combine(self.coefficients, time))


_evaluate = jax.jit(jax.vmap(Curve.at, (None, 0)))
