"""All experiments of a problem as one list of legs, so that one loop, and one compiled solver, runs them all."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxkf.importers.events import MARGIN
from jaxkf.importers.petab.specification import Measurement, Period, first_time

_SETTLING_LEGS = 24  # on the way to a steady state
_GROWTH = 4.0  # each of those ends this many times later than the one before


class Leg(NamedTuple):
    """What is done at an instant, and then the way to `end`."""

    end: float
    start: float = math.nan  # if the clock is set
    period: int = -1  # whose changes apply
    begins: bool = False  # from the model's initial values
    resumes: bool = False  # from the steady state that was saved last
    settles: bool = False  # on the way to a steady state, and so skipped once that is reached
    must_be_settled: bool = False
    saves: bool = False
    is_before: bool = False  # the experiment, so that curves keep their first values


class Legs(NamedTuple):
    """The same fields as arrays: over all legs, or as one leg's numbers inside the loop."""

    end: Array
    start: Array
    period: Array
    begins: Array
    resumes: Array
    settles: Array
    must_be_settled: Array
    saves: Array
    is_before: Array


class Schedule(NamedTuple):
    legs: Legs
    periods: list[Period]
    leg_of: np.ndarray  # for each measurement, the leg at whose end it is taken

    @staticmethod
    def of(experiments: Mapping[str, Sequence[Period]], measurements: Sequence[Measurement]) -> "Schedule":
        times = {each.experiment: set[float]() for each in measurements}
        for each in measurements:
            times[each.experiment].add(each.time)
        horizon = max((abs(each.time) for each in measurements if math.isfinite(each.time)), default=0) or 1.0
        planner = _Planner(horizon)
        found = {}
        # Experiments with the same steady state before them follow each other, and share it.
        for label in sorted(times, key=lambda label: experiments[label][0]):
            if min(times[label]) < (begin := first_time(experiments[label])):
                raise ValueError(
                    f"a measurement at time {min(times[label]):g} precedes its experiment's start, {begin:g}."
                )
            found[label] = planner.add(experiments[label], sorted(times[label]))
        legs = Legs._make(map(np.array, zip(*planner.legs, strict=True)))
        leg_of = np.array([found[each.experiment][each.time] for each in measurements])
        return Schedule(legs, list(planner.periods), leg_of)


class _Planner:
    def __init__(self, horizon: float) -> None:
        self.legs: list[Leg] = []
        self.periods: dict[Period, int] = {}
        self._horizon = horizon
        self._saved = Period(math.nan, ())  # whose steady state was saved last; at first it equals no period

    def add(self, periods: Sequence[Period], times: list[float]) -> dict[float, int]:
        """Plan one experiment, and return the leg for each of its times."""
        timed = [period for period in periods if math.isfinite(period.time)]
        now = first_time(periods)
        has_steady_start = periods[0].time == -math.inf
        if has_steady_start and periods[0] != self._saved:
            self._saved = periods[0]
            self.legs.append(Leg(end=0.0, start=0.0, period=self._number(periods[0]), begins=True))
            self._settle(0.0, saves=True)
        first = timed.pop(0) if timed else Period(now, ())
        number = self._number(first)
        self.legs.append(Leg(end=now, start=now, period=number, begins=not has_steady_start, resumes=has_steady_start))
        found = {}
        for time in times:
            while timed and timed[0].time <= time:
                period = timed.pop(0)
                # A change comes before the model's own events at that time, which come before the measurement.
                self.legs.append(Leg(period.time - 4 * MARGIN * np.finfo(float).eps * abs(period.time)))
                now = period.time
                self.legs.append(Leg(now, period=self._number(period)))
            if time == math.inf:
                self._settle(now, saves=False)
            elif time > now:
                now = time
                self.legs.append(Leg(now))
            found[time] = len(self.legs) - 1
        return found

    def _number(self, period: Period) -> int:
        return self.periods.setdefault(period, len(self.periods))

    def _settle(self, now: float, saves: bool) -> None:
        *ends, last = now + self._horizon * _GROWTH ** np.arange(_SETTLING_LEGS)
        self.legs += [Leg(end, settles=True, is_before=saves) for end in ends]
        self.legs.append(Leg(last, settles=True, must_be_settled=True, saves=saves, is_before=saves))
