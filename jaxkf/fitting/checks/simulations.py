"""Would the model produce data like these? This needs simulations, so only a report checks it."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxkf.diagnostics.resemblance import Comparison, Resemblance
from jaxkf.fitting.checks.concern import Concern, Severity, number

_MOST_NAMED = 3
_WORDS = {
    "spread": "standard deviation",
    "skew": "skew",
    "early_correlation": "autocorrelation",
    "late_correlation": "autocorrelation",
    "peak_spacing": "spacing of peaks",
    "peak_height": "height of peaks",
}
_ADVICE = (
    "The states may still be right, but the parameters describe another process than the one that was measured. "
    "Look at the report's simulations, and revise the model or its noise."
)


def unlike(resemblance: Resemblance, titles: Sequence[str]) -> Iterator[Concern]:
    if resemblance.often_fails:
        problem = f"Simulated with its noise, the model fails in {resemblance.failing:.0%} of the runs."
        yield Concern("simulations-fail", Severity.CAUTION, problem, _ADVICE)
    elif differences := resemblance.differences:
        problem = f"Recordings simulated from the model do not resemble the data: {_listed(differences, titles)}."
        yield Concern("unlike-data", Severity.CAUTION, problem, _ADVICE)
    elif gaps := resemblance.gaps:
        problem = f"The usual recording simulated from the model is unlike the data: {_listed(gaps, titles)}."
        advice = "The simulations also differ so much from each other that this may be chance. Record for longer."
        yield Concern("unusual-data", Severity.REMARK, problem, advice)


def sentences(resemblance: Resemblance) -> list[str]:
    """What is to be said if the check finds nothing."""
    if not resemblance.is_close:
        return []
    has_peaks = any(each.feature == "peak_spacing" for each in resemblance.comparisons)
    last = ", autocorrelation, and the spacing and height of peaks" if has_peaks else " and autocorrelation"
    return [f"Recordings simulated from the model resemble the data in spread, skew{last}."]


def _listed(comparisons: Sequence[Comparison], titles: Sequence[str]) -> str:
    named = [_difference(each, titles) for each in comparisons[:_MOST_NAMED]]
    more = [f"and {len(comparisons) - _MOST_NAMED} more"] if len(comparisons) > _MOST_NAMED else []
    return "; ".join(named + more)


def label_of(comparison: Comparison) -> str:
    words = _WORDS[comparison.feature]
    return words if comparison.lag is None else f"{words} at lag {number(comparison.lag)}"


def _difference(comparison: Comparison, titles: Sequence[str]) -> str:
    title, measured = titles[comparison.channel], number(comparison.measured)
    if comparison.feature == "peak_spacing" and np.isinf(comparison.usual):
        return f"the peaks of {title} are {measured} apart, and most simulations have none"
    return f"the {label_of(comparison)} of {title} is {measured}, and in simulations {number(comparison.usual)}"
