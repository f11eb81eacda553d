"""Adding jumps one at a time, placing each, and dropping those that the others make needless."""

import dataclasses
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.jumps.evidence import evidence, sizes
from jaxkf.fitting.jumps.scan import promising_times
from jaxkf.fitting.objectives.objective import expansion
from jaxkf.fitting.optimize import smoothness
from jaxkf.fitting.optimize.minimizer import Status
from jaxkf.fitting.optimize.search import Search, Stage
from jaxkf.fitting.optimize.smoothness import Solution
from jaxkf.fitting.passes.setup import ROUGH
from jaxkf.fitting.problem import FitProblem
from jaxkf.fitting.terms.curve import Spline
from jaxkf.fitting.terms.term import Jump
from jaxkf.model.pieces import ODE

_PROPOSALS = 3  # for each curve and turn
_PATIENCE = 5.0  # loss of evidence to bear on the way: one edge of a pulse explains little without the other
_FEWEST_ROWS = 3  # between two jumps, or a jump and an end; fewer would be outliers
_PLAUSIBLE = 3.67  # loss of evidence that bounds a 95% set of change points (Siegmund, Int. Stat. Rev. 56:31, 1988)
_PLAIN = 100.0  # a squared standardised size at which a jump is not questioned again


@dataclasses.dataclass(frozen=True, eq=False)
class _Layout:
    """A search with some jumps, judged on the quadratic model where it stands."""

    search: Search
    solution: Solution | None  # None where the filter fails

    @staticmethod
    def of(search: Search, *, afresh: bool = False) -> "_Layout":
        objective, state = search.objective.under(ROUGH), search.state
        if (local := expansion(objective, state.vector)) is None:
            return _Layout(search, None)
        if afresh:
            return _Layout(search, smoothness.afresh(objective, local, state.prior))
        return _Layout(search, Solution(objective, local, state.prior, objective.sets))

    @cached_property
    def evidence(self) -> float:
        return -np.inf if self.solution is None else evidence(self.solution)

    def curve(self, name: str) -> Spline:
        return next(term for term in jumping(self.search.problem) if term.name == name)

    def relaid(self, name: str, jumps: Iterable[Jump]) -> Search:
        """The search laid out again, with these jumps in one curve."""
        problem = self.search.problem
        detail = problem.details[name]._replace(jumps=tuple(sorted(jumps)))
        return self.search.on(problem.with_details({name: detail}))

    def moved(self, name: str, number: int, jump: Jump) -> "_Layout":
        """This layout with one jump elsewhere, under the same smoothness."""
        jumps = self.curve(name).jumps
        search = self.relaid(name, (*jumps[:number], jump, *jumps[number + 1 :]))
        rho = self.search.state.prior.rho
        shapes = lambda prior: [np.shape(each) for each in prior.rho]
        if shapes(search.state.prior) != shapes(self.search.state.prior):
            return _Layout.of(search, afresh=True)
        search.state = search.state.under(dataclasses.replace(search.state.prior, rho=rho))
        return _Layout.of(search)

    def refitted(self) -> "_Layout":
        search = dataclasses.replace(self.search)
        search.from_nearby()
        return _Layout.of(search) if search.state.status is Status.CONVERGED else _Layout(search, None)


class _Candidate(NamedTuple):
    """A layout with one new jump."""

    layout: _Layout
    name: str  # of the curve
    number: int  # of the new jump among that curve's


def jumping(problem: FitProblem) -> list[Spline]:
    """The curves with `jumps=True`."""
    return [term for term in problem.parameters.curves if isinstance(term, Spline) and term.may_jump]


def _find_jumps(search: Search) -> None:
    """Give a search that has no jumps those that the data support."""
    best = latest = _Layout.of(dataclasses.replace(search))
    while latest.solution:
        latest = _one_more(latest, best.evidence - _PATIENCE)
        if not latest.evidence > -np.inf:
            break
        best = max(best, latest, key=lambda layout: layout.evidence)
    for term in jumping(best.search.problem):
        best = _pruned(best, term.name)
        for number in range(len(best.curve(term.name).jumps)):
            best = _placed(best, term.name, number, finely=True)
    search.become(best.search)


def _one_more(layout: _Layout, least: float) -> _Layout:
    """The best layout with a further jump; without a solution if its evidence is below `least`."""
    assert layout.solution
    times, tried = _rows(layout.search.problem), []
    for term in jumping(layout.search.problem):
        gaps = dict.fromkeys(np.searchsorted(times, promising_times(layout.solution, term)).tolist())
        for gap in [gap for gap in gaps if _has_room(times, term.jumps, gap)][:_PROPOSALS]:
            jump = _in_gap(times, gap)
            candidate = _Layout.of(layout.relaid(term.name, (*term.jumps, jump)), afresh=True)
            tried.append(_Candidate(candidate, term.name, sum(other < jump for other in term.jumps)))
    best = max(tried, key=lambda each: each.layout.evidence, default=None)
    if best and best.layout.evidence > least - _PATIENCE and (fitted := best.layout.refitted()).solution:
        placed = _placed(fitted, best.name, best.number)
        if placed.evidence > least:
            return placed
    return _Layout(layout.search, None)


def _pruned(layout: _Layout, name: str) -> _Layout:
    """Drop each of a curve's jumps without which the evidence is higher."""
    for number in reversed(range(len(layout.curve(name).jumps))):
        assert layout.solution
        term = layout.curve(name)
        size, variance = sizes(layout.solution, term)
        if (size**2 / variance)[:, number].max() < _PLAIN:
            others = term.jumps[:number] + term.jumps[number + 1 :]
            without = _Layout(layout.relaid(name, others), None).refitted()
            layout = max(layout, without, key=lambda each: each.evidence)
    return layout


def _placed(layout: _Layout, name: str, number: int, finely: bool = False) -> _Layout:
    """Move a jump to its best gap. `finely` also finds how far it may lie from there, and where within the gap."""
    problem, term = layout.search.problem, layout.curve(name)
    times = _rows(problem)
    others = term.jumps[:number] + term.jumps[number + 1 :]
    first = int(np.searchsorted(times, term.jumps[number].time))
    tried = {first: layout}  # by gap
    place_among = lambda gap: sum(other.time < times[gap] for other in others)
    best = lambda: max(tried, key=lambda gap: tried[gap].evidence)

    def evidence_in(gap: int) -> float:
        if not _has_room(times, others, gap) or place_among(gap) != number:
            return -np.inf
        if gap not in tried:
            tried[gap] = layout.moved(name, number, _in_gap(times, gap))
        return tried[gap].evidence

    # Climb in strides that start at about one knot's spacing, and halve when neither neighbour is better.
    stride = max(len(times) // term.basis.size, 1)
    while stride:
        centre = best()
        if max(evidence_in(centre - stride), evidence_in(centre + stride)) <= tried[centre].evidence:
            stride //= 2
    if finely:  # walk out to both sides until the evidence has clearly fallen, which fills `tried` for the interval
        for way in (-1, 1):
            centre, distance = best(), 1
            while evidence_in(centre + way * distance) > tried[best()].evidence - 2 * _PLAUSIBLE:
                distance += 1 + distance // 8
    gap = best()
    found = layout if gap == first else max(layout, tried[gap].refitted(), key=lambda each: each.evidence)
    if not finely:
        return found
    if isinstance(problem.filtered.model.dynamics, ODE) and name in problem.roles.dynamics:
        found = _within_gaps(found, name, number)
    plausible = [each for each in tried if tried[each].evidence > tried[gap].evidence - _PLAUSIBLE]
    time = found.curve(name).jumps[number].time
    plausible.append(int(np.searchsorted(times, time)))
    bounded = found.moved(name, number, Jump(time, times[min(plausible) - 1], times[max(plausible)]))
    return bounded if bounded.solution else found


def _within_gaps(layout: _Layout, name: str, number: int) -> _Layout:
    """An ODE feels a jump between the rows, so its time is tuned as far as the middle of the neighbouring gaps."""
    from scipy.optimize import minimize_scalar

    times, jump = _rows(layout.search.problem), layout.curve(name).jumps[number]
    gap = int(np.searchsorted(times, jump.time))
    low, high = _in_gap(times, gap - 1).time, _in_gap(times, gap + 1).time
    at = lambda share: layout.moved(name, number, jump._replace(time=low + share * (high - low)))
    share = minimize_scalar(lambda share: -at(share).evidence, bounds=(0, 1), options={"xatol": 0.005}).x
    return max(layout, at(share).refitted(), key=lambda each: each.evidence)


def _rows(problem: FitProblem) -> np.ndarray:
    """The distinct times that have a measurement."""
    return np.unique(problem.data.times[problem.data.measured])


def _in_gap(times: np.ndarray, gap: int) -> Jump:
    """A jump midway between row `gap` and the one before."""
    return Jump(float(times[gap - 1] + times[gap]) / 2, float(times[gap - 1]), float(times[gap]))


def _has_room(times: np.ndarray, jumps: tuple[Jump, ...], gap: int) -> bool:
    taken = np.r_[0, np.searchsorted(times, [jump.time for jump in jumps]), len(times)]
    return 0 < gap < len(times) and np.abs(taken - gap).min() >= _FEWEST_ROWS


JUMPS = Stage("jumps", "a curve has jumps=True", lambda search: jumping(search.problem), _find_jumps)
