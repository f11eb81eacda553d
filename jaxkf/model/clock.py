"""Times as a value and a small remainder, so that float32 can tell clock-sized timestamps apart."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import PyTree


class Time(NamedTuple):
    """The time `coarse + fine`."""

    coarse: PyTree  # an array, on the host or on a device
    fine: PyTree = None

    @property
    def value(self) -> Array:
        return self.coarse if self.fine is None else self.coarse + self.fine

    def after(self, offset: Array | float) -> "Time":
        return Time(self.coarse, offset if self.fine is None else self.fine + offset)

    def since(self, earlier: "Time") -> Array:
        span = self.coarse - earlier.coarse
        span = span if self.fine is None else span + self.fine
        return span if earlier.fine is None else span - earlier.fine


def split(times: PyTree, dtype: DTypeLike) -> Time:
    """Cast times to `dtype`, keeping what the cast rounds away."""
    if np.dtype(times.dtype).itemsize <= np.dtype(dtype).itemsize:
        return Time(times.astype(dtype))
    if isinstance(times, jax.Array):  # XLA would skip a cast there and back
        coarse = jax.lax.reduce_precision(times, np.finfo(dtype).nexp, np.finfo(dtype).nmant)
    else:
        coarse = times.astype(dtype).astype(times.dtype)
    return Time(coarse.astype(dtype), (times - coarse).astype(dtype))
