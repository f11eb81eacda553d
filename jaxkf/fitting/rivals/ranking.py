"""Which one parameter varies, if any?"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.objectives.objective import expansion
from jaxkf.fitting.optimize.search import Search
from jaxkf.fitting.problem import FitProblem, for_fitting
from jaxkf.fitting.rivals.arena import Arena, could_vary, scalars_of
from jaxkf.fitting.rivals.effects import Curves, Effects
from jaxkf.fitting.rivals.explanation import Explanation, explain, glances
from jaxkf.fitting.rivals.forecasts import forecast_lead
from jaxkf.fitting.rivals.noises import AS_STATED
from jaxkf.fitting.rivals.results import CLEAR_LEAD, NOTHING, Ranked
from jaxkf.fitting.terms.curve import Varying
from jaxkf.fitting.threads import blas_threads
from jaxkf.fitting.uncertainty.estimates import Estimates

_MOST_REFITTED = 4  # parameters; the others keep their score tests, unless one of those would come first
_MOST_ROUNDS = 3
_NEGLIGIBLE = 10.0  # in log marginal likelihood, behind the best


@for_fitting()
def which_varies(search: Search, estimates: Estimates, names: Sequence[str] | None, template: Varying) -> list[Ranked]:
    """Rank the explanations about the end of a search. See `Fit.which_varies`."""
    problem, state = search.problem.filtered, search.state
    if not problem.is_gaussian:
        raise ValueError(
            f"which_varies needs a Gaussian filter, such as EKF or UKF, not {type(problem.method).__name__}."
        )
    if not np.ptp(problem.data.times) > 0:
        raise ValueError("The times do not advance, so nothing can vary.")
    names = _checked(problem, names)
    if expansion(search.objective, state.vector) is None:
        raise ValueError(
            "The filter or its derivatives fail at this fit, so there is nothing to compare. Mend it first."
        )
    with blas_threads(problem):
        arena = Arena.of(search.solution(), estimates)
        return _ranked(arena.for_curves(*(each for each in arena.fitted if each.name in names)), names, template)


class _Scored(NamedTuple):
    merit: float
    noise: str = ""  # that was added to the model's own


def _ranked(arena: Arena, names: Sequence[str], template: Varying) -> list[Ranked]:
    """The explanations, best first. Beforehand, "nothing" is as probable as all the names together.

    Curves of the fit that are not among the names stay curves. Constants get the detail of `template`.
    """
    shapes, is_likelihood = arena.shapes_like(template), arena.solution.objective.is_likelihood
    fitted = arena.own.curves if arena.fitted and is_likelihood else arena.curves
    kept = {scalar: each for scalar, each in fitted.items() if scalar.name not in names}
    choices: dict[str, Curves] = {}
    for name in names:
        scalars = scalars_of(arena.problem.parameters[name])
        choices[name] = kept | {scalar: fitted.get(scalar, shapes) for scalar in scalars}
    scored = (_by_likelihood if is_likelihood else _by_forecasts)(arena, kept, choices)

    leads = {name: float(each.merit - scored[NOTHING].merit) for name, each in scored.items()}
    odds = np.array([lead - (name != NOTHING) * np.log(len(names)) for name, lead in leads.items()])
    weights = np.exp(odds - odds.max())
    ranked = [
        Ranked(name, float(weight), lead, scored[name].noise)
        for (name, lead), weight in zip(leads.items(), weights / weights.sum(), strict=True)
    ]
    return [ranked[place] for place in np.argsort(-odds, kind="stable")]


def _by_forecasts(arena: Arena, kept: Curves, choices: dict[str, Curves]) -> dict[str, _Scored]:
    leads = {
        name: forecast_lead(arena.solution.objective, arena.effects, kept, curves) for name, curves in choices.items()
    }
    return {name: _Scored(lead) for name, lead in ({NOTHING: 0.0} | leads).items()}


def _by_likelihood(arena: Arena, kept: Curves, choices: dict[str, Curves]) -> dict[str, _Scored]:
    """The noise that serves constants best is on offer to every explanation, so that no curve wins by imitating it."""
    effects = arena.effects
    nothing = _best(explain(effects, kept, source) for source in [AS_STATED, *arena.sources(kept, list(choices))])
    if nothing.evidence == -np.inf:
        raise ValueError("The model cannot be linearised about this fit, so its explanations cannot be compared.")

    scores = dict(zip(choices, glances(effects, list(choices.values()), nothing), strict=True))
    found = {NOTHING: nothing}
    for place, name in enumerate(sorted(choices, key=lambda name: -scores[name])):
        to_beat = _best(found.values()).merit
        if place < _MOST_REFITTED or scores[name] > to_beat:
            found[name] = explain(effects, choices[name], nothing.source, nothing, to_beat - _NEGLIGIBLE)
    _from_the_best(effects, found)

    scored = {name: _Scored(score, nothing.source.name) for name, score in scores.items()}
    scored |= {name: _Scored(each.merit, each.source.name) for name, each in found.items()}
    # The added noise may not be worth its price, least of all beside a curve.
    least = _best(found.values()).merit - _NEGLIGIBLE
    for name, noisy in found.items():
        if noisy.source is not AS_STATED and noisy.merit > least:
            plain = explain(effects, noisy.curves, AS_STATED, noisy, noisy.merit - CLEAR_LEAD)
            needed = noisy if noisy.merit > plain.merit + CLEAR_LEAD else plain
            scored[name] = _Scored(max(noisy.merit, plain.merit), needed.source.name)
    return scored


def _from_the_best(effects: Effects, found: dict[str, Explanation]) -> None:
    """Where constants fit poorly they are a poor start. So fit again what did not settle, from the best so far."""
    tried = None
    for _ in range(_MOST_ROUNDS):
        if (best := _best(found.values())) is tried:
            return
        tried = best
        for name, each in found.items():
            if not each.is_settled:
                found[name] = _best([each, explain(effects, each.curves, best.source, best, best.merit - _NEGLIGIBLE)])


def _best(explanations: Iterable[Explanation]) -> Explanation:
    return max(explanations, key=lambda each: each.merit)


def _checked(problem: FitProblem, names: Sequence[str] | str | None) -> list[str]:
    """The names that the user gave, checked; by default, all that could vary."""
    possible = [term.name for term in could_vary(problem)]
    if not possible:
        raise ValueError("No estimated parameter enters the dynamics or the observation's mean. Make some Free.")
    if names is None:
        names = possible
    names = list(dict.fromkeys([names] if isinstance(names, str) else names))
    if wrong := [name for name in names if name not in possible]:
        raise ValueError(
            f"names holds {wrong[0]!r}, but only an estimated parameter of the dynamics or of the observation's mean "
            f"can be tried, and no RandomEffect. Choose from {possible}, or fit again with it Free."
        )
    if not names or NOTHING in names:
        raise ValueError(
            f"names must list at least one parameter, and none called {NOTHING!r}. Choose from {possible}."
        )
    return names
