"""A parameter that keeps one value."""

import dataclasses
from collections.abc import Callable
from dataclasses import KW_ONLY

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkf.fitting.data import Data
from jaxkf.fitting.terms.term import Band, Detail, Moments, Reader, Term, Unknown, Window
from jaxkf.model.bounds import Bounds
from jaxkf.model.splines import Pieces
from jaxkf.numerics.node import Node


@dataclasses.dataclass(frozen=True, eq=False)
class Free(Unknown):
    """A constant for `fit` to estimate.

    It is fitted on a scale without bounds: the logarithm of its distance from one bound, or the logit between two.

    Args:
        start: the first guess, a number or an array. It may lie on a bound.
        lower, upper: bounds, which the estimate approaches but never crosses.
        prior_sd: adds a normal prior about the start, on the fitting scale. With `lower=0`, 1 means a factor of e.
        log_prior: adds any other prior, as a JAX function from the value to its log-density.
        per_series: with several series, estimate one value for each.

    >>> rate = Free(0.5, lower=0, prior_sd=1.0)
    """

    _: KW_ONLY
    log_prior: Callable | None = None

    def term(self, name: str, first: int, data: Data, detail: Detail) -> Term:
        return Constant(name, self.checked(name).bounds, self.per_series, self.positions(name, first, 1, data))

    def log_density(self) -> Callable[[Array], Array] | None:
        return self.log_prior


class Constant(Term):
    """The term of a `Free`. It has one coefficient for each entry."""

    kind = "constant"

    def value(self, free: np.ndarray, dtype: np.dtype) -> np.ndarray:
        return np.asarray(self.bounds.constrain(free[0]), dtype)[()]

    def band(self, moments: Moments, times: ArrayLike | None) -> Band:
        shape, own = np.shape(times) + self.shape, self.positions[0]  # type: ignore[arg-type]
        centre, sd = moments.vector[own], np.sqrt(moments.covariances[own, 0])
        return Band._make(np.broadcast_to(each, shape) for each in (centre, sd, sd, sd))

    def reader(self) -> Reader:
        return _ConstantReader(self.bounds)

    def window(self, data: Data, least: int = 0) -> Window:
        return Window(np.arange(self.grid.shape[2]))


class _ConstantReader(Node):
    bounds: Bounds

    def __call__(self, free: Array, pieces: Pieces | None) -> Array:
        return self.bounds.constrain(free.reshape(self.bounds.lower.shape))
