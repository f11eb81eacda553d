"""Do the data hold more detail than a curve's knots allow?"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.objectives import objective_of
from jaxkf.fitting.objectives.objective import expansion
from jaxkf.fitting.optimize import smoothness
from jaxkf.fitting.optimize.minimizer import State
from jaxkf.fitting.optimize.smoothness import Solution
from jaxkf.fitting.passes.setup import ROUGH
from jaxkf.fitting.problem import FitProblem
from jaxkf.fitting.terms.term import Detail, Grain

_CROWDED = 0.4  # of a degree of freedom for each knot, over a stretch of knots
_STRETCH = 8
_PRICE = 1.5  # in log-likelihood, of one more degree of freedom: half as much again as in AIC
_CLEAR_GAIN = 5.0  # in log-likelihood, beyond that price


class Finer(NamedTuple):
    """The fit so far, laid out with more knots."""

    problem: FitProblem
    state: State
    names: tuple[str, ...]  # of the curves that want them


def to_refine(solution: Solution, state: State, patterned: bool) -> Finer | None:
    """A finer layout, if the data ask for one in curves that started with fewer knots than they may have."""
    problem, crowded = solution.objective.problem, _crowded(solution)
    # With a knot every few rows, finer detail would show as a pattern. With far fewer, only a test finds it.
    sparse = any(term.name not in problem.chained for term in problem.parameters.curves)
    worth_testing = problem.is_gaussian and (patterned or sparse)
    if not (crowded or worth_testing):
        return None
    finer = _with(problem, state, lambda detail: detail._replace(grain=Grain.FINEST))
    if finer is None or set(finer.names) & set(crowded):
        return finer
    return _tested(solution, finer) if worth_testing else None


def limited(solution: Solution, state: State) -> dict[str, str | None]:
    """For each curve that wants more detail than it may have, the user's limit, or None if it is the fit's own."""
    problem = solution.objective.problem
    found: dict[str, str | None] = {}
    crowded = [name for name in _crowded(solution) if name not in problem.chained or problem.unknowns[name].limit()]
    finer = _with(problem, state, lambda detail: detail._replace(unlimited=True)) if problem.is_gaussian else None
    wanting = tested.names if finer and (tested := _tested(solution, finer)) else ()
    for name in problem.unknowns:
        limit = problem.unknowns[name].limit()
        if name in wanting or (name in crowded and limit and not problem.is_gaussian):
            found[name] = limit
        elif name in crowded and not limit and len(problem.parameters[name].positions) < problem.data.lengths.max():
            found[name] = None
    return found


def _crowded(solution: Solution) -> list[str]:
    """The curves that, over some stretch, use much of the freedom that their knots give."""
    found = []
    for block in solution.moving():
        shares = solution.shares(block)
        stretches = np.lib.stride_tricks.sliding_window_view(shares, min(_STRETCH, shares.shape[1]), axis=1)
        if solution.prior.blocks[block].term.over_time and stretches.mean(-1).max() > _CROWDED:
            found.append(solution.prior.blocks[block].term.name)
    return found


def _with(problem: FitProblem, state: State, more: Callable[[Detail], Detail]) -> Finer | None:
    """The fit laid out again with `more` applied to each curve's detail; None if that gives no curve more knots."""
    details = {}
    for term in problem.parameters.curves:
        detail, unknown = more(problem.detail(term.name)), problem.unknowns[term.name]
        applies = unknown.limit() or not detail.unlimited
        if applies and len(unknown.term(term.name, 0, problem.data, detail).positions) > len(term.positions):
            details[term.name] = detail
    if not details:
        return None
    finer = problem.changed(details={**problem.details, **details})
    vector = finer.parameters.imitate(problem.parameters, state.vector)
    return Finer(finer, dataclasses.replace(state, vector=vector, prior=finer.prior), tuple(details))


def _tested(coarse: Solution, finer: Finer) -> Finer | None:
    """The finer layout with the curves that use it, if on the quadratic model it gains far more than it costs."""
    objective = objective_of(finer.problem).under(ROUGH)
    if (local := expansion(objective, finer.state.vector)) is None:
        return None
    fine, point = smoothness.afresh(objective, local, finer.state.prior), local.point
    change = local.jacobian.times(fine.step[:, None])[:, 0]
    gain = (coarse.local.point.value - point.value - local.gradient @ fine.step - change @ change / 2) / fine.dispersion
    if not gain > _PRICE * (fine.freedom - coarse.freedom) + _CLEAR_GAIN:
        return None
    used = {
        fine.prior.blocks[block].term.name: fine.shares(block).sum() - coarse.shares(block).sum()
        for block in fine.moving()
    }
    most = max(used.get(name, 0) for name in finer.names)
    return finer._replace(names=tuple(name for name in finer.names if used.get(name, 0) >= min(most, 2)))
