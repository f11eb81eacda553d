"""Fitting one explanation: which parameters vary, and what further noise there is.

Passes repeat until the path on which the model is linearised is the extended Kalman filter's own.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.rivals.effects import Curves, Effects
from jaxkf.fitting.rivals.linear_model import Path
from jaxkf.fitting.rivals.noises import AS_STATED, Source
from jaxkf.fitting.rivals.one_pass import Pass, Point

_MOST_PASSES = 20
_SETTLED = 0.05  # in evidence
_OUT_OF_REACH = 3.0  # in evidence, beyond twice what the next step promises
_FAINT = 4.0  # the most by which a log variance may start below its usual start, and still come back soon
_SLOWEST_PACE = 0.1  # the share of a step that is taken


class Explanation(NamedTuple):
    curves: Curves
    source: Source
    point: Point
    evidence: float  # the log marginal likelihood, up to a constant; -inf if the model fails
    fitted: float  # how many sizes and further noise levels were in effect fitted
    is_settled: bool = False

    @property
    def merit(self) -> float:
        """The evidence less Akaike's price, by which explanations of different kinds are compared."""
        return self.evidence - self.fitted


@np.errstate(all="ignore")
def explain(
    effects: Effects, curves: Curves, source: Source, near: Explanation | None = None, to_beat: float = -np.inf
) -> Explanation:
    """Fit an explanation from where `near` ended, or from the fit. Give up once the merit `to_beat` is out of reach."""
    columns = effects.of(curves)
    point = _first_point(effects, curves, source, near)
    latest = best = Explanation(curves, source, point, -np.inf, 0.0)
    pace, was_believed = 1.0, False
    for number in range(_MOST_PASSES):
        if (found := Pass.at(effects, columns, source, point)) is None:
            if number == 0:
                break
            point, pace = _between(latest.point, point, 1 / 4), pace / 2
            continue
        evidence = found.evidence - _cost(curves)
        change, promise = evidence - latest.evidence, found.noise_step.promise
        fitted = len(curves) + found.noise_step.fitted
        latest = Explanation(curves, source, point._replace(sds=found.regressed.sds), evidence, fitted)
        if abs(change) < _SETTLED and promise < _SETTLED:
            return latest._replace(is_settled=True)

        # The evidence is that at the end of the next step. It is not believed if that is long, or is the first.
        is_believed = number > 0 and found.share == 1
        if is_believed and evidence > best.evidence:
            best = latest
        overshoots = was_believed and change < -_SETTLED
        hope = 2 * promise if overshoots else 2 * (promise + abs(change))
        pace = pace / 2 if overshoots else min(1.5 * pace, 1)
        if max(best.merit, latest.merit) + hope + _OUT_OF_REACH < to_beat or pace < _SLOWEST_PACE:
            break
        point, was_believed = _between(point, found.next_point(), pace), is_believed
    return best if best.evidence > -np.inf else latest


@np.errstate(all="ignore")
def glances(effects: Effects, choices: list[Curves], near: Explanation) -> list[float]:
    """Score tests: the merit of each choice of curves, with the path and the noise held as they are in `near`."""
    if (base := Pass.at(effects, effects.of(near.curves), near.source, near.point)) is None:
        return [-np.inf] * len(choices)
    merit = lambda found, curves: found.evidence - len(curves) - _cost(curves)
    offset = near.merit - merit(base, near.curves)
    return [offset + merit(dataclasses.replace(base, columns=effects.of(curves)), curves) for curves in choices]


@np.errstate(all="ignore")
def excess(effects: Effects, curves: Curves) -> float:
    """How many times the fit's variance the innovations would have with these curves alone, to first order."""
    point = _first_point(effects, curves, AS_STATED, None)
    found = Pass.at(effects, effects.of(curves), AS_STATED, point)
    return 1.0 if found is None else found.regressed.regression.misfit / effects.model.data.seen.sum()


def _cost(curves: Curves) -> float:
    return sum(shapes.cost for shapes in curves.values())


def _first_point(effects: Effects, curves: Curves, source: Source, near: Explanation | None) -> Point:
    if near is None:
        point = Point(effects.start, source.start, {})
    elif near.source is source:
        point = near.point._replace(levels=np.maximum(near.point.levels, source.start - _FAINT))
    else:  # the model's own noise may have given way to that of the other source
        values = effects.start.values | {name: near.point.path.values[name] for name in effects.centres}
        point = Point(Path(values, near.point.path.states), source.start, near.point.sds)
    values = effects.without_dives(point.path.values, curves)
    if all(values[name] is each for name, each in point.path.values.items()):
        return point
    return point._replace(path=point.path._replace(values=values))


def _between(first: Point, second: Point, share: float) -> Point:
    if share == 1:
        return second
    mixed = lambda a, b: a + share * (b - a)
    values = {name: mixed(first.path.values[name], each) for name, each in second.path.values.items()}
    path = Path(values, mixed(first.path.states, second.path.states), mixed(first.path.scatter, second.path.scatter))
    return Point(path, mixed(first.levels, second.levels), second.sds)
