"""Has each curve that seems to vary beaten the other explanations?"""

from collections.abc import Mapping

import numpy as np

from jaxkf.fitting.rivals.arena import Arena, could_vary, scalars_of
from jaxkf.fitting.rivals.effects import Curves, Scalar
from jaxkf.fitting.rivals.explanation import Explanation, explain, glances
from jaxkf.fitting.rivals.noises import AS_STATED
from jaxkf.fitting.rivals.results import CLEAR_LEAD, SIGNIFICANT, Contest, Kind, Rival, Trial, Untried

_CLEARLY_SIGNIFICANT = 0.01
_DECISIVE_LEAD = 7.0  # at which the p-value is below 0.0001, and the exact lead no longer matters
_MOST_REFITTED = 3  # other parameters for each curve
_MOST_ENTRIES = 12  # of an array, for each to be a rival


def retest(arena: Arena, varies: Mapping[str, float]) -> dict[str, float]:
    """Test each curve that seems to vary again, with every constant and noise level fitted anew under each hypothesis.

    `varies` holds the p-values of the score tests, which serve as a screen. The larger of the two is kept.
    """
    found = dict(varies)
    for scalar in _seeming_to_vary(arena, varies):
        # To be constant over a first stretch would say nothing of the rest.
        if arena.for_curves(scalar) is not arena or (own := arena.own).evidence == -np.inf:
            continue
        others = _without(own.curves, [scalar])
        flat = explain(arena.effects, others, AS_STATED, to_beat=own.merit - _DECISIVE_LEAD)
        if flat.evidence > own.evidence:  # which only better constants can explain
            own = max(own, explain(arena.effects, own.curves, AS_STATED, flat), key=lambda each: each.evidence)
        p = _p_value(own.evidence - flat.evidence)
        found |= {label: max(varies[label], p) for label in arena.labels_by_series(scalar)}
    return found


def try_rivals(arena: Arena, varies: Mapping[str, float]) -> Trial:
    """Fit the rivals of each curve that varies by these p-values, and look for twins among the other curves."""
    varying = _seeming_to_vary(arena, varies)
    contests, untried = [], None
    for scalar in varying:
        stretch = arena.for_curves(scalar)
        rivals = _rivals(stretch, scalar) if stretch.own.evidence > -np.inf else None
        fitted = tuple(rival for rival in rivals or () if np.isfinite(rival.lead))
        if rivals is None or len(fitted) < len(rivals):
            untried = Untried.FAILED
        labels = tuple(arena.labels_by_series(scalar))
        contests.append(Contest(scalar.name, arena.label(scalar), labels, fitted))
    doubtful = [
        scalar for scalar in arena.fitted if scalar not in varying and scalar.name not in arena.problem.incidental
    ]
    twins = _twins(arena.for_curves(*doubtful), doubtful) if len(doubtful) > 1 else []
    return Trial(tuple(contests), tuple(map(arena.label, twins)), untried)


def _seeming_to_vary(arena: Arena, varies: Mapping[str, float]) -> list[Scalar]:
    least = lambda scalar: min(varies[label] for label in arena.labels_by_series(scalar))
    return [scalar for scalar in arena.fitted if least(scalar) < SIGNIFICANT]


def _rivals(arena: Arena, scalar: Scalar) -> list[Rival]:
    """The curve's rivals, the strongest first."""
    own, effects, others = arena.own, arena.effects, _without(arena.own.curves, [scalar])
    to_beat = own.merit - CLEAR_LEAD
    noisy = [explain(effects, others, source, to_beat=to_beat) for source in arena.sources(others, [scalar.name])]
    rivals = [(Rival(Kind(found.source.name), 0.0), found) for found in noisy]

    # A wrong curve bends the other parameters to suit it, whereas noise leaves them about right.
    near = max(noisy, key=lambda found: found.merit, default=own)
    terms = [term for term in could_vary(arena.problem) if term.grid.shape[2] <= _MOST_ENTRIES]
    constants = [other for term in terms for other in scalars_of(term) if other not in arena.own.curves]
    swaps = {other: {**others, other: arena.own.curves[scalar]} for other in constants}
    if len(constants) > _MOST_REFITTED:
        scores = dict(zip(constants, glances(effects, list(swaps.values()), near), strict=True))
        constants = sorted(constants, key=lambda other: -scores[other])[:_MOST_REFITTED]
    for other in constants:
        found = explain(effects, swaps[other], AS_STATED, near, to_beat)
        rivals.append((Rival(Kind.PARAMETER, 0.0, other.name, arena.label(other)), found))

    rivals.sort(key=lambda pair: -pair[1].merit)
    merit = own.merit
    if rivals and (strongest := rivals[0][1]).merit > to_beat:  # it may only have found better constants
        merit = max(merit, explain(effects, own.curves, AS_STATED, strongest, merit).merit)

    def judged(rival: Rival, found: Explanation) -> Rival:
        rival = rival._replace(lead=float(merit - found.merit))
        if not rival.lead < -CLEAR_LEAD:
            return rival
        both = explain(effects, {**found.curves, scalar: own.curves[scalar]}, found.source, found)
        return rival._replace(leaves_curve=_p_value(both.evidence - found.evidence) < _CLEARLY_SIGNIFICANT)

    return [judged(*pair) for pair in rivals]


def _twins(arena: Arena, doubtful: list[Scalar]) -> list[Scalar]:
    """Among curves that the fit can each do without, those that it needs once the others are constant."""
    rest = _without(arena.own.curves, doubtful)
    flat = explain(arena.effects, rest, AS_STATED)
    if not _p_value(arena.own.evidence - flat.evidence) < SIGNIFICANT:
        return []

    def is_needed(scalar: Scalar) -> bool:
        alone = explain(arena.effects, {**rest, scalar: arena.own.curves[scalar]}, AS_STATED)
        return _p_value(alone.evidence - flat.evidence) < _CLEARLY_SIGNIFICANT

    needed = list(filter(is_needed, doubtful))
    return needed if len(needed) > 1 else []


def _without(curves: Curves, scalars: list[Scalar]) -> Curves:
    return {scalar: shapes for scalar, shapes in curves.items() if scalar not in scalars}


def _p_value(gain: float) -> float:
    """For a variance of zero, twice the gain is 0 or chi-square with one degree (Self and Liang, JASA 82:605, 1987)."""
    from scipy.special import ndtr

    return float(ndtr(-np.sign(gain) * np.sqrt(2 * abs(gain))))
