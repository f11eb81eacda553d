"""The stages that the objectives share, apart from annealing and the two that look for saddles."""

import dataclasses

from jaxkf.fitting.objectives.objective import expansion
from jaxkf.fitting.optimize import smoothness
from jaxkf.fitting.optimize.annealing import roughly
from jaxkf.fitting.optimize.minimizer import Status
from jaxkf.fitting.optimize.search import Search, Stage
from jaxkf.fitting.passes.setup import PLAIN, ROUGH, Setting

CLOSE = 0.01  # predicted gain at which a search with curves ends: a seventh of a standard error


def _has_smoothness(search: Search) -> bool:
    return bool(search.state.prior.smoothed)


def _shape(search: Search) -> None:
    """Move, with the curves kept stiff, to where the quadratic model can be believed."""
    rough = search.objective.under(ROUGH)
    if local := expansion(rough, search.state.vector):
        search.state = search.state.under(smoothness.first_guess(local, search.state.prior))
        steps = max(1, search.iterations // 10)
        search.descend(rough, rough.sets, roughly(rough), iterations=steps, tuner=smoothness.keep_stiff)


def _choose_smoothness(search: Search) -> None:
    rough = search.objective.under(ROUGH)
    if local := expansion(rough, search.state.vector):
        search.state = search.state.under(smoothness.afresh(rough, local, search.state.prior).prior)


def _fit_roughly(search: Search) -> None:
    rough = search.objective.under(ROUGH)
    search.descend(rough, rough.sets, max(roughly(rough) / 10, 1.0), tuner=smoothness.choose)


def refine(search: Search, setting: Setting = PLAIN) -> None:
    tolerance = CLOSE if search.state.prior.smoothed else search.minimizer.precision
    search.descend(search.objective.under(setting), search.objective.sets, tolerance, tuner=smoothness.choose)


def _is_stuck(search: Search) -> bool:
    return not search.objective.is_exact and search.state.status in (Status.STALLED, Status.OUT_OF_ITERATIONS)


def finish_exactly(search: Search) -> None:
    """Finish again with the exact gradient, which takes longer to compile."""
    search.objective = dataclasses.replace(search.objective, insists=True)
    search.follow([each for each in search.objective.plan().finish if each.name not in ("smoothness", "look around")])


FIRST_SHAPE = Stage("first shape", "there are curves or random effects", _has_smoothness, _shape)
SMOOTHNESS = Stage("smoothness", "there are curves or random effects", _has_smoothness, _choose_smoothness)
ROUGH_FIT = Stage(
    "rough fit",
    "the ODE can be solved coarsely at first",
    lambda search: search.problem.can_be_rough and search.minimizer.is_quick,
    _fit_roughly,
)
FIT = Stage("fit", "always", lambda search: True, refine)
EXACT_GRADIENT = Stage("exact gradient", "the cheaper gradient led to no optimum", _is_stuck, finish_exactly)
