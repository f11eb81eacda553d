"""The stages of a fit to forecasts: they set the dynamics and the likelihood sets the rest, in turn."""

import dataclasses

from jaxkf.fitting.objectives.objective import expansion
from jaxkf.fitting.optimize import smoothness
from jaxkf.fitting.optimize.minimizer import Status
from jaxkf.fitting.optimize.search import Search, Stage
from jaxkf.fitting.optimize.stages import CLOSE
from jaxkf.fitting.passes.setup import ROUGH

_NEARLY = 0.05  # predicted gain at which one turn hands over to the next
_AT_LAST = 0.002  # predicted gain at which the dynamics are final: a sixteenth of a standard error
_MOST_TURNS = 8  # the two objectives differ, so their turns need not settle


def _in_turn(search: Search) -> None:
    own = search.objective.sets
    for _ in range(_MOST_TURNS if search.minimizer.is_quick else 1):
        before = search.state.iterations
        search.descend(search.objective.likelihood.under(ROUGH), ~own, _NEARLY, tuner=smoothness.choose)
        _weigh_forecasts(search)
        search.descend(search.objective.under(ROUGH), own, _NEARLY, tuner=smoothness.choose)
        if search.state.iterations == before:
            break
    search.descend(search.objective, own, _AT_LAST, tuner=smoothness.choose)
    dynamics = search.state.status
    search.descend(search.objective.likelihood, ~own, CLOSE, tuner=smoothness.choose)
    if dynamics is not Status.CONVERGED:
        search.state = search.state.ended(dynamics)


def _weigh_forecasts(search: Search) -> None:
    """Measure how much overlapping forecasts overstate the data."""
    rough, state = search.objective.under(ROUGH), search.state
    if not rough.sets.any() or not (local := expansion(rough, state.vector)):
        return
    solution = smoothness.Solution(rough, local, smoothness.first_guess(local, state.prior), rough.sets)
    factor = rough.dispersion(local, solution.step, solution.freedom, solution.probes)
    # More than overlap can explain is misfit. Counting that would let the priors pull the fit off, and add to it.
    factor = min(factor, rough.horizon / rough.redundancy)
    search.objective = dataclasses.replace(search.objective, redundancy=rough.redundancy * factor)
    search.state = state.under(state.prior.scaled(1 / factor))


IN_TURN = Stage("noise and forecasts", "there is a horizon", lambda search: True, _in_turn)
