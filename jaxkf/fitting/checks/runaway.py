"""Does a curve run away where the data lose hold of it?

A curve may span decades and be right, so size alone shows nothing. It has run away where two things hold together: its
band is much wider than where the data hold it best, and it lies far beyond all the values that they do hold. A curve
with a bound is judged by the logarithm of its distance from that bound, and only as it leaves the bound, since an
input may well decay to zero. The band of a curve that has not beaten its rivals shows nothing, so only the middle half
of its values count as held. Every threshold is a ratio, so none depends on units.
"""

from collections.abc import Iterator

import numpy as np

from jaxkf.fitting.checks.case import Case
from jaxkf.fitting.checks.concern import Advice, Concern, Severity, concern, number
from jaxkf.fitting.findings import Findings
from jaxkf.fitting.terms.term import Term
from jaxkf.model.calendar import labelled

_WIDER = 3.0  # times the standard deviation in the best-known quarter of the times
_FAR = 3.0  # times the highest value that is held; without a bound, times the range of those held
_SURE = 0.2  # a standard deviation below this share of the value, or of the excursion, holds the curve anyway
_LOOSE = 0.5  # on a logarithmic scale, a standard deviation above this does not hold it, unless none is below
_MOST_TIMES = 1000
_MOST_NAMED = 3  # entries of one term


def runaway_curves(case: Case) -> Iterator[Concern]:
    for term in case.fit._estimates.parameters.curves:
        found = list(_of_term(case, term))
        yield from found[:_MOST_NAMED]
        if more := len(found[_MOST_NAMED:]):
            yield Concern("runaway-curve", Severity.CAUTION, f"{more} more of the curves in {term.name} run away.")


def _of_term(case: Case, term: Term) -> Iterator[Concern]:
    """Only measured times count, since a curve is not expected to be known elsewhere."""
    fit, data = case.fit, case.data
    if data is None:
        if not term.per_series:  # a saved fit does not say which times are whose
            yield from of_curve(fit, term, fit._times)
        return
    is_measured = np.asarray(data.seen.any(1))
    if not term.per_series:
        yield from of_curve(fit, term, np.unique(data.times[is_measured]))
        return
    for series, (times, measured) in enumerate(zip(data.split(data.times), data.split(is_measured), strict=True)):
        label = term.labels[series] if term.labels else series
        yield from of_curve(fit, term.of_series(series), times[measured], f" of series {label}")


def of_curve(fit: Findings, term: Term, times: np.ndarray, whose: str = "") -> Iterator[Concern]:
    """For a term that is not `per_series`, or one series' part of one."""
    if not len(times):
        return
    times = times[np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int))]
    # The band as computed, which `Estimates.band` makes endless if the curve's level is undetermined.
    centre, sd, *_ = term.band(fit._estimates.moments, times)
    values = term.bounds.constrain(centre)
    lower, upper = term.bounds.limits
    contested = {contest.curve for contest in fit._trial.contests if contest.unbeaten}
    for label, where, _ in term.entries():
        away, held = _away(centre[where], sd[where], lower[where], upper[where], label in contested)
        if not away.any():
            continue
        own = values[where]
        worst = int(np.argmax(np.where(away, np.abs(own - np.median(own[held])), -1)))
        problem = (
            f"{label}{whose} runs away {_when(fit, times, held, worst)}, to {number(own[worst])}. Where the data hold "
            f"it, it lies between {number(own[held].min())} and {number(own[held].max())}."
        )
        options = [Advice("do not read it there. Leave those rows out"), Advice("look for what the model misses")]
        if not np.isfinite(lower[where] - upper[where]):
            side = "upper" if own[worst] > own[held].max() else "lower"
            options.append(Advice(f"bound it ({side}=)", "bound it (--bounds NAME=LOW:HIGH)"))
        yield concern("runaway-curve", Severity.CAUTION, problem, Advice.any_of(options))


def _away(
    centre: np.ndarray, sd: np.ndarray, lower: np.ndarray, upper: np.ndarray, is_contested: bool
) -> tuple[np.ndarray, np.ndarray]:
    """At which times a curve has run away, and at which the data hold it. The band is on the fitting scale."""
    if np.isfinite(lower) and np.isfinite(upper):  # from the logit to the log distance from the lower bound
        centre = -np.logaddexp(0, -centre)
    elif np.isfinite(upper):
        centre = -centre
    held = sd <= _WIDER * np.quantile(sd, 0.25)
    if not held.any():  # the band is not finite
        return held, held
    first, third = np.quantile(centre, [0.25, 0.75], method="nearest")
    is_believed = (first <= centre) & (centre <= third) if is_contested else True
    if np.isfinite(lower) or np.isfinite(upper):
        held |= sd < _SURE
        if (sd < _LOOSE).any():
            held &= sd < _LOOSE
        held = _among(held, is_believed)
        return centre > centre[held].max() + np.log(_FAR), held
    # A growth rate is known best once growth has ended, yet its peak is measured well enough.
    held |= sd < _SURE * np.abs(centre - np.median(centre[held]))
    held = _among(held, is_believed)
    low, high = (centre - 2 * sd)[held].min(), (centre + 2 * sd)[held].max()
    beyond = np.maximum(centre - high, low - centre)
    return beyond > _FAR * (high - low), held


def _among(held: np.ndarray, is_believed: np.ndarray | bool) -> np.ndarray:
    return held & is_believed if (held & is_believed).any() else held


def _when(fit: Findings, times: np.ndarray, held: np.ndarray, worst: int) -> str:
    """The stretch about the worst time over which the data do not hold the curve."""
    before, after = times[:worst][held[:worst]], times[worst:][held[worst:]]
    shown = lambda time: f"time {time:.6g}" if fit._calendar is None else str(labelled(time[None], fit._calendar)[0])
    if not len(after):
        return f"after {shown(before[-1])}"
    if not len(before):
        return f"before {shown(after[0])}"
    return f"between {shown(before[-1])} and {shown(after[0])}"
