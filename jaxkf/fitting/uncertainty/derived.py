"""Draws of the parameters, and intervals of any function of them."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxkf.fitting.uncertainty.estimates import Estimates
from jaxkf.inference.results import normal_quantile

ParamsAt = Callable[[np.ndarray], dict]  # the user's parameters for a vector

_DRAWS = 8192
_DRAWS_OF_CURVES = 2048  # which take longer to evaluate
_MOST_FOR_SOBOL = 1000  # dimensions; beyond that it is no more even than chance
_NUMBERS_AT_ONCE = 2**22


def draws(
    estimates: Estimates, params_at: ParamsAt, normals: Callable[[int], np.ndarray], count: int
) -> Iterator[dict]:
    """The parameters with the estimated ones drawn. `normals(k)` gives the randomness (k, randomness) of k draws."""
    batch = 2 ** int(np.log2(max(_NUMBERS_AT_ONCE / estimates.randomness, 1)))
    for first in range(0, count, batch):
        with np.errstate(all="ignore"):
            vectors = estimates.draw(normals(min(batch, count - first)).T)
        for vector in vectors.T:
            yield params_at(vector)


def sample(estimates: Estimates, params_at: ParamsAt, key: jax.Array, count: int) -> list[dict]:
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    return list(draws(estimates, params_at, lambda k: rng.normal(size=(k, estimates.randomness)), count))


def side_by_side(estimates: Estimates, series: int, count: int) -> dict:
    """Those of a series' estimates that are a number or a curve of one, with evenly spread draws on a last axis."""
    terms = [term for term in estimates.parameters.of_series(series).terms if math.prod(term.shape) == 1]
    with np.errstate(all="ignore"):
        vectors = estimates.draw(_even(estimates.randomness)(count).T)
        return {term.name: term.value(vectors[term.positions], np.dtype(float)) for term in terms}


def interval(
    estimates: Estimates, params_at: ParamsAt, fn: Callable[[dict], ArrayLike], level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles over evenly spread draws. A draw at which `fn` is NaN counts against both ends."""
    normal_quantile(level)  # refuses a bad level
    count = _DRAWS_OF_CURVES if estimates.parameters.curves else _DRAWS
    estimates = _endless(estimates)
    fn(params_at(estimates.vector))  # so that a mistake in it shows as itself
    with np.errstate(all="ignore"):
        values = np.array([fn(each) for each in draws(estimates, params_at, _even(estimates.randomness), count)], float)
    ranked = lambda worst: np.sort(np.where(np.isnan(values), worst, values), axis=0)
    rank = max((1 - level) / 2 * count - 0.5, 0)

    def end(ordered: np.ndarray) -> np.ndarray:
        outer, inner = ordered[int(rank)], ordered[int(rank) + 1]
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(outer), outer + rank % 1 * (inner - outer), outer)[()]

    return end(ranked(-np.inf)), end(ranked(np.inf)[::-1])


def _endless(estimates: Estimates) -> Estimates:
    """Make the draws of an unlimited constant fall at the ends of its range, where its interval ends too."""
    stretch = np.where(estimates.unlimited & estimates.parameters.constant, np.inf, estimates.few_rows.stretch)
    return dataclasses.replace(estimates, few_rows=estimates.few_rows._replace(stretch=stretch))


def _even(dimensions: int) -> Callable[[int], np.ndarray]:
    """A function that gives the next (count, dimensions) standard normals, spread more evenly than by chance."""
    from scipy.special import ndtri
    from scipy.stats.qmc import Sobol

    rng = np.random.default_rng(0)
    if dimensions > _MOST_FOR_SOBOL:
        return lambda count: rng.normal(size=(count, dimensions))
    points = Sobol(dimensions, seed=rng)
    return lambda count: ndtri(points.random(count) + 2.0**-31)  # half a step of Sobol's grid, so that none is 0
