"""Errors of the right size on average may be too large in one part of the data, and too small in another."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.checks.case import Case
from jaxkf.fitting.checks.concern import Advice, Concern, Severity, concern
from jaxkf.fitting.checks.in_use import InUse

_FEWEST = 15  # errors in a third of the data
_NOTABLE = 2.5  # ratio of their sizes
_FALSE_ALARMS = 1e-3
_AT_LEVELS = "at low values", "at middling values", "at high values"
_AT_TIMES = "early on", "midway", "late on"


class _Contrast(NamedTuple):
    ratio: float
    p_value: float
    loudest: int  # which third
    quietest: int


def uneven_noise(case: Case) -> Iterator[Concern]:
    """Compare each channel's standardised errors among thirds of its predictions, and among thirds of the times."""
    if (solution := case.solution) is None:
        return
    problem, data = solution.objective.problem, solution.objective.problem.data
    if not problem.has_normal_errors or not solution.objective.is_likelihood:
        return
    likelihood = solution.objective.likelihood
    point = likelihood(solution.local.point.vector)
    errors = np.concatenate(likelihood.informative(point))
    orders = {_AT_TIMES: np.broadcast_to(data.times[:, None], errors.shape)}
    if problem.has_errors_on_data_scale:
        orders[_AT_LEVELS] = data.ys - point.run.errors.innovations
    channels = range(errors.shape[1])
    tried = {(places, j): _contrast(errors[:, j], order[:, j]) for places, order in orders.items() for j in channels}
    clear = {key: found for key, found in tried.items() if found and found.p_value < _FALSE_ALARMS / len(tried)}
    if not clear:
        return
    (places, channel), worst = min(clear.items(), key=lambda item: item[1].p_value)
    loud, quiet = places[worst.loudest], places[worst.quietest]
    whose = f"Channel {channel}'s" if len(channels) > 1 else "The"
    found = (
        f"{whose} standardised errors are {worst.ratio:.2g} times as large {loud} as {quiet}, so the bands are too "
        f"narrow {loud}."
    )
    advice = _for_levels(case.in_use) if places is _AT_LEVELS else _for_times(case.in_use)
    yield concern("uneven-noise", Severity.CAUTION, found, advice)


def _for_levels(in_use: InUse) -> Advice:
    if in_use.relative_noise:
        return Advice("The noise follows the signal otherwise than the model says, so revise its form.")
    return Advice(
        "Let the noise depend on the signal, with noise=LogNormal or Normal(sd, relative).",
        "Let the noise depend on the signal, as with --noise lognormal.",
    )


def _for_times(in_use: InUse) -> Advice:
    options = [Advice("look there for what the model misses")]
    if not in_use.in_noise.intersection(in_use.curves):
        clause = "make the noise level a curve"
        options.append(Advice(f"{clause} (jaxkf.Varying)", f"{clause} (--vary NAME)"))
    return Advice.any_of(options)


def _contrast(errors: np.ndarray, order: np.ndarray) -> _Contrast | None:
    """None unless it is notable. It uses upper quartiles and ranks, so that a few outliers do not count."""
    seen = ~np.isnan(errors)
    sizes, order = np.abs(errors[seen]), order[seen]
    if len(sizes) < 3 * _FEWEST:
        return None
    third = np.searchsorted(np.quantile(order, [1 / 3, 2 / 3]), order)
    if np.bincount(third, minlength=3).min() < _FEWEST:  # because of ties
        return None
    quartiles = np.array([np.quantile(sizes[third == i], 0.75) for i in range(3)])
    if not quartiles.max() > _NOTABLE * quartiles.min() > 0:
        return None
    ratio = quartiles.max() / quartiles.min()
    return _Contrast(ratio, _klotz(sizes, third), int(quartiles.argmax()), int(quartiles.argmin()))


def _klotz(sizes: np.ndarray, group: np.ndarray) -> float:
    """The p-value of equal scales in the groups, by Klotz's test, which compares their squared normal scores."""
    from scipy.special import chdtrc, ndtri  # scipy.stats takes as long to import as a fit does

    ordered = np.sort(sizes)
    ranks = (np.searchsorted(ordered, sizes, "left") + np.searchsorted(ordered, sizes, "right") + 1) / 2
    scores = ndtri((1 + ranks / (len(sizes) + 1)) / 2) ** 2
    counts, sums = np.bincount(group), np.bincount(group, scores - scores.mean())
    return float(chdtrc(len(counts) - 1, (sums**2 / counts).sum() / scores.var(ddof=1)))
