"""Noise annealing: start with a filter that doubts its model, and trust the model more in stages.

A filter that trusts a wrong oscillator loses phase and never regains it, and its likelihood then has many optima.
"""

import dataclasses
import warnings
from functools import partial

import numpy as np

from jaxkf.fitting.filter_problem import FilterProblem
from jaxkf.fitting.objectives.objective import Objective, Point
from jaxkf.fitting.optimize.search import Search, Stage
from jaxkf.fitting.optimize.smoothness import first_guess, keep_stiff
from jaxkf.fitting.passes.setup import ROUGH, Setting

_FIRST_LEVEL, _LAST_LEVEL = 1e-2, 5e-9  # of the noise: extra variance per row, over the state's own
_EASY = 2  # steps; after a stage that took no more, the next level is skipped
_WELL_PREDICTED = 1.5  # mean squared standardised innovation, which is 1 for a right model


def roughly(objective: Objective) -> float:
    """A predicted gain from which one more step comes near enough."""
    return max(objective.problem.data.seen.sum() / 60, 0.5)


def _can_anneal(search: Search) -> bool:
    return search.problem.is_gaussian and bool(_moved(search).any())


def _moved(search: Search) -> np.ndarray:
    """Noise levels mean nothing beside the extra noise."""
    return search.objective.sets & ~search.problem.only_noise


def _anneal(search: Search, fully: bool) -> None:
    """Fit the unknowns that enter the means, under less and less extra noise.

    By default that ends once the model predicts well, and the result is kept only if it is better. To anneal `fully` is
    to start where the filter simply follows the data, and to go all the way.
    """
    start, plain = search.state, search.objective.under(ROUGH)
    scales = _first_scales(search.problem.filtered, plain.likelihood(start.vector))
    at_start = plain(start.vector).value
    level = 1.0 if fully else _FIRST_LEVEL
    while level > _LAST_LEVEL:
        inflated = plain.under(Setting(rough=True, extra=tuple(level * scales**2)))
        if (point := inflated(search.state.vector)).value == np.inf:
            level /= 10
            continue
        if search.state is start and start.prior.smoothed and (local := inflated.expand(point)).is_finite:
            search.state = start.under(first_guess(local, start.prior))
        before, steps = search.state.iterations, max(1, search.iterations // 25)
        search.descend(inflated, _moved(search), roughly(plain), iterations=steps, tuner=keep_stiff)
        point = inflated(search.state.vector)
        scales = _spread(point)
        was_easy = search.state.iterations - before <= _EASY
        level /= 100 if was_easy and not fully else 10
        negligible = abs(point.value - plain(search.state.vector).value) < 1
        if negligible or (not fully and _predicts_well(search)):
            break
    # A good guess with too small a noise predicts badly too, and annealing may lead away from its optimum.
    if not fully and at_start < plain(search.state.vector).value:
        search.state = dataclasses.replace(search.state, vector=start.vector)


def _predicts_well(search: Search) -> bool:
    likelihood = search.objective.likelihood.under(ROUGH)
    point = likelihood(search.state.vector)
    with warnings.catch_warnings(action="ignore"):
        return point.value < np.inf and np.nanmean(likelihood.innovations(point) ** 2) < _WELL_PREDICTED


def _spread(point: Point) -> np.ndarray:
    """How much each state varies along the filtered path, by its quartiles so that a blow-up does not count."""
    with warnings.catch_warnings(action="ignore"):
        low, high = np.nanpercentile(point.run.moments["mean"], [25, 75], axis=0)
        return np.nan_to_num(high - low, posinf=0)


def _first_scales(problem: FilterProblem, point: Point) -> np.ndarray:
    """A measured state varies as much as the data say, and a hidden one as much as the starting model does."""
    means = point.run.moments["mean"]
    sensor = np.abs(problem.first_sensor(point.vector, means[0]))
    with warnings.catch_warnings(action="ignore"):
        by_data = np.nanmin(np.where(sensor > 0, np.nanstd(problem.data.ys, axis=0)[:, None] / sensor, np.nan), 0)
        size = np.nan_to_num(np.nanmedian(np.abs(means), axis=0), posinf=0)
    by_model = np.maximum(_spread(point), 0.1 * size)
    return np.where(np.isfinite(by_data), by_data, by_model)


ANNEALING = Stage(
    "annealing",
    "the start predicts badly",
    lambda search: _can_anneal(search) and not _predicts_well(search),
    partial(_anneal, fully=False),
)
FULL_ANNEALING = Stage("full annealing", "the best result so far is poor", _can_anneal, partial(_anneal, fully=True))
