"""Points at which the gradient shows no way down, though there is one.

Where two unknowns can swap their roles, the gradient treats them alike, so a search that starts with them equal keeps
them so. Scoring cannot see the way off: the information is positive by construction, and zero along that direction.
"""

import dataclasses

import numpy as np

from jaxkf.fitting.objectives.objective import expansion
from jaxkf.fitting.optimize.minimizer import Status
from jaxkf.fitting.optimize.newton import STEP_CAP, Newton
from jaxkf.fitting.optimize.search import Search, Stage
from jaxkf.fitting.optimize.stages import finish_exactly
from jaxkf.fitting.passes.setup import ROUGH
from jaxkf.fitting.quadratic.gaussian import unit_vectors
from jaxkf.fitting.uncertainty.identifiability import flat

_NUDGE = 0.2  # of each unknown's scale, which is small beside the error of a guess
_SADDLE = 0.05  # mean fall of the objective a standard error to either side; at an optimum it rises by 0.5
_SLOPE = 1.0  # fall to one side, beyond what the error of an inexact gradient's root explains
_MOST_ESCAPES = 3


def _flat_at(search: Search, vector: np.ndarray) -> np.ndarray:
    """(2, size): the constants whose effects others can undo, and those that have none."""
    objective = search.objective.under(ROUGH)
    constants = objective.sets & search.problem.parameters.constant
    if (local := expansion(objective, vector)) is None:
        return np.stack([constants, constants])
    newton = Newton(local, search.state.prior.only_smoothness(), constants)
    return np.stack([flat(newton, newton.gaussian()), local.jacobian.norms == 0]) & constants


def _break_symmetry(search: Search) -> None:
    """Move the constants that the data cannot tell apart at the start, if they can a little way from it."""
    start = search.state.vector
    if not (before := _flat_at(search, start)).any():
        return
    ways = np.random.default_rng(0).permutation(np.linspace(_NUDGE / 4, _NUDGE, len(start)))  # all different
    moved = start + before.any(0) * ways * search.problem.parameters.scale(start)
    if _flat_at(search, moved).sum() < before.sum():
        search.state = dataclasses.replace(search.state, vector=moved)


def _way_down(search: Search) -> np.ndarray | None:
    """A lower point, about a standard error away in some shared constant while the other unknowns follow."""
    problem, objective = search.problem, search.objective
    vector, prior = search.state.vector, search.state.prior
    shared = problem.parameters.spread(lambda term: not term.per_series)
    probed = np.flatnonzero(shared & problem.parameters.constant & ~problem.only_noise)
    if not len(probed):
        return None
    newton = Newton(objective.expand(objective(vector)), prior, objective.sets)
    damping = flat(newton, newton.gaussian()) / problem.parameters.scale(vector) ** 2
    ways = newton.gaussian(damping).solve(unit_vectors(len(vector), probed)).T  # columns of the covariance
    cost = lambda at: objective.under(ROUGH)(at).value + prior(at).value
    centre = cost(vector)
    for position, way in zip(probed, ways, strict=True):
        step = newton.limited(way / way[position] ** 0.5, STEP_CAP)
        ahead = centre - cost(vector + step)
        if -_SLOPE < ahead < -_SADDLE:  # it rises as at an optimum
            continue
        behind = centre - cost(vector - step)
        if (ahead + behind) / 2 > _SADDLE or (max(ahead, behind) > _SLOPE and not objective.is_exact):
            return vector + step if ahead >= behind else vector - step
    return None


def _has_stopped(search: Search) -> bool:
    objective = search.objective
    is_stationary = search.state.status in (Status.CONVERGED, Status.STALLED)
    return is_stationary and objective.is_likelihood and not objective.is_random


def _look_around(search: Search) -> None:
    for escapes in range(_MOST_ESCAPES + 1):
        if not _has_stopped(search) or (lower := _way_down(search)) is None:
            return
        if escapes == _MOST_ESCAPES:
            search.state = search.state.ended(Status.SADDLE)
        else:
            search.state = dataclasses.replace(search.state, vector=lower)
            finish_exactly(search)


SYMMETRY = Stage("symmetry", "the start may be symmetric", lambda search: True, _break_symmetry)
LOOK_AROUND = Stage("look around", "the search has stopped, perhaps at a saddle", _has_stopped, _look_around)
