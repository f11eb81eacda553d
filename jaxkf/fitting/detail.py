"""Do the data hold more detail than a curve's knots allow?"""

from typing import NamedTuple

import numpy as np

from jaxkf.fitting.objectives.objective import expansion
from jaxkf.fitting.optimize import smoothness
from jaxkf.fitting.optimize.minimizer import Status
from jaxkf.fitting.optimize.search import Search, Stage
from jaxkf.fitting.optimize.smoothness import Solution
from jaxkf.fitting.passes.setup import ROUGH
from jaxkf.fitting.problem import FitProblem
from jaxkf.fitting.terms.term import Grain

_CROWDED = 0.4  # of a degree of freedom for each knot, over a stretch of knots
_STRETCH = 8
_PRICE = 1.5  # in log-likelihood, of one more degree of freedom: half as much again as in AIC
_CLEAR_GAIN = 5.0  # in log-likelihood, beyond that price


class _Finer(NamedTuple):
    """A layout with more knots."""

    problem: FitProblem
    names: tuple[str, ...]  # of the curves that want them


def _refine(search: Search) -> None:
    """Fit again with more knots, if the data ask for them in curves that started with fewer than they may have."""
    problem, solution = search.problem, search.solution()
    crowded = _crowded(solution)
    # With a knot every few rows, finer detail would show as a pattern. With far fewer, only a test finds it.
    sparse = any(term.name not in problem.chained for term in problem.parameters.curves)
    worth_testing = problem.is_gaussian and (sparse or search.objective.likelihood.predicts_poorly(search.state.vector))
    if not (crowded or worth_testing) or not (finer := _with(problem, grain=Grain.FINEST)):
        return
    if set(finer.names) & set(crowded) or (worth_testing and _gaining(solution, finer)):
        search.become(search.on(finer.problem))
        search.from_nearby()


def limited(solution: Solution) -> dict[str, str | None]:
    """For each curve that wants more detail than it may have, the user's limit, or None if it is the fit's own."""
    problem = solution.objective.problem
    found: dict[str, str | None] = {}
    crowded = [name for name in _crowded(solution) if name not in problem.chained or problem.unknowns[name].limit()]
    finer = _with(problem, unlimited=True) if problem.is_gaussian else None
    wanting = _gaining(solution, finer) if finer else ()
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


def _with(problem: FitProblem, **changes: Grain | bool) -> _Finer | None:
    """The layout with these changes to each curve's detail; None if that gives no curve more knots."""
    details = {}
    for term in problem.parameters.curves:
        detail, unknown = problem.details[term.name]._replace(**changes), problem.unknowns[term.name]  # type: ignore[arg-type]
        applies = unknown.limit() or not detail.unlimited
        if applies and len(unknown.term(term.name, 0, problem.data, detail).positions) > len(term.positions):
            details[term.name] = detail
    return _Finer(problem.with_details(details), tuple(details)) if details else None


def _gaining(coarse: Solution, finer: _Finer) -> tuple[str, ...]:
    """The curves that use the finer layout, if on the quadratic model it gains far more than it costs."""
    objective = coarse.objective.on(finer.problem).under(ROUGH)
    vector = finer.problem.parameters.imitate(coarse.objective.problem.parameters, coarse.local.point.vector)
    if (local := expansion(objective, vector)) is None:
        return ()
    fine, point = smoothness.afresh(objective, local, finer.problem.prior), local.point
    change = local.jacobian.times(fine.step[:, None])[:, 0]
    gain = (coarse.local.point.value - point.value - local.gradient @ fine.step - change @ change / 2) / fine.dispersion
    if not gain > _PRICE * (fine.freedom - coarse.freedom) + _CLEAR_GAIN:
        return ()
    used = {
        fine.prior.blocks[block].term.name: fine.shares(block).sum() - coarse.shares(block).sum()
        for block in fine.moving()
    }
    most = max(used.get(name, 0) for name in finer.names)
    return tuple(name for name in finer.names if used.get(name, 0) >= min(most, 2))


MORE_KNOTS = Stage(
    "more knots",
    "the data may hold more detail than a curve's knots allow",
    lambda search: search.problem.parameters.curves and search.state.status is Status.CONVERGED,
    _refine,
)
