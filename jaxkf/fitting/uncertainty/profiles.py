"""Profile likelihoods: one constant is moved, and all else is fitted again."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.objectives.objective import Objective
from jaxkf.fitting.optimize.minimizer import Descent, State, Tuned
from jaxkf.fitting.optimize.newton import WALL
from jaxkf.fitting.optimize.scoring import by_scoring
from jaxkf.fitting.optimize.smoothness import Solution, restriction
from jaxkf.fitting.uncertainty.estimates import FAR, Profile

_STRIDE = 0.8  # standard errors between the points of a table
_REACH = 3.0  # of a table, which is 99.7%
# On a logarithmic scale. Far along it an ODE can be very stiff, so the walk is wary.
_LONGEST_STEP = 2.0
_FLAT_FOR = 5.0  # a profile that no longer rises over this distance has ended
_LEAST_RISE = 0.02  # of the root, for the profile to count as still rising
_MOST_POINTS = 40
_MOST_ITERATIONS = 30  # of the refit at each point


class Sample(NamedTuple):
    distance: float  # from the estimate, on the fitting scale
    root: float  # of twice the drop in log-likelihood
    vector: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Profiler:
    """The profile likelihood of the constant at one position of the vector."""

    objective: Objective
    best: State
    position: int
    sd: float  # by the quadratic model
    side: int  # of the bound at which the estimate lies, if any
    tolerance: float

    @cached_property
    def _tilt(self) -> np.ndarray | float:
        """With curves, noise levels are those of the restricted likelihood, and so is their profile."""
        if not self.best.prior.smoothed:
            return 0.0
        local = self.objective.expand(self.objective(self.best.vector))
        everything = np.ones(len(self.best.vector), bool)
        return restriction(Solution(self.objective, local, self.best.prior, everything))

    @cached_property
    def _least(self) -> float:
        return self._cost(self.best.vector)

    def _cost(self, vector: np.ndarray) -> float:
        tilted = np.sum(self._tilt * (vector - self.best.vector))
        return self.objective(vector).value + self.best.prior(vector).value + float(tilted)

    def table(self, freedom: float, stretch: float) -> Profile:
        """Tabulate the profile on both sides of the estimate.

        With an estimated noise level, roots are turned into the ratios that Student's t describes.
        """
        bounds = self.objective.problem.parameters.bounds_at(self.position)
        rows = freedom * stretch**2  # the effective number behind the noise level; infinite if that is known
        sides = []
        for direction in (-1, 1):
            most = 1 if direction == self.side else None  # from a bound there is no further to go
            samples = list(islice(self._walk(direction, _REACH), most))
            roots = np.maximum.accumulate([each.root for each in samples])
            values = bounds.constrain(np.array([each.vector[self.position] for each in samples]))
            distances = roots if np.isinf(rows) else np.sqrt(rows * np.expm1(np.minimum(roots**2 / rows, 8)))
            distances, values = _smoothly(distances, values)
            if roots[-1] >= _REACH and distances[-1] < FAR:  # still rising, so go on in a straight line
                slope = (values[-1] - values[-2]) / (distances[-1] - distances[-2])
                distances, values = np.r_[distances, FAR], np.r_[values, values[-1] + slope * (FAR - distances[-1])]
            sides.append((direction * distances, values))
        (below, lower), (above, higher) = sides
        return Profile(np.r_[below[:0:-1], above], np.r_[lower[:0:-1], higher])

    def end(self, reach: float) -> float:
        """Where, on the fitting scale, the signed root equals `reach`; infinite if nowhere."""
        from scipy.optimize import brentq

        direction, centre = int(np.sign(reach)), self.best.vector[self.position]
        *inner, outer = self._walk(direction, abs(reach))
        if outer.root < abs(reach):
            return direction * np.inf
        miss = lambda distance: min(self._sample(direction, distance, inner[-1]).root, FAR) - abs(reach)
        precision = 1e-6 * (outer.distance - inner[-1].distance)
        return float(centre + direction * brentq(miss, inner[-1].distance, outer.distance, xtol=precision))

    def _sample(self, direction: int, distance: float, near: Sample) -> Sample:
        """Hold the constant this far from its estimate, and fit all else from a nearby sample."""
        vector = near.vector.copy()
        free = np.arange(len(vector)) != self.position
        vector[self.position] = self.best.vector[self.position] + direction * distance
        tuner = lambda objective, local, prior, free, hold: Tuned(prior, settled=True, tilt=self._tilt)
        if free.any():
            descent = Descent(self.objective, free, self.tolerance, _MOST_ITERATIONS, tuner)
            *_, state = by_scoring(descent, State(vector, self.best.prior))
            vector = state.vector
        return Sample(distance, (2 * max(self._cost(vector) - self._least, 0)) ** 0.5, vector)

    def _walk(self, direction: int, reach: float) -> Iterator[Sample]:
        """Points about a stride apart, until the root passes `reach` or stops rising."""
        parameters, centre = self.objective.problem.parameters, self.best.vector[self.position]
        logarithmic = parameters.bounded[self.position]
        step = min(_STRIDE * self.sd, 1.0 if logarithmic else 1e3 * (abs(centre) or 1))
        leaves_bound = self.side == -direction
        if leaves_bound:  # whether the parameter or its square acts, the profile is flat for most of this way
            step = max(np.log1p(self.sd) / 2 - _LONGEST_STEP, step)
        least = step / 100
        farthest = 2 * WALL if logarithmic else 1e12 * step
        yield (last := Sample(0.0, 0.0, self.best.vector))
        risen = last  # the latest point at which the root clearly rose
        overshots: list[Sample] = []  # points that lay too far ahead, the nearest last; the gap to it is halved
        for _ in range(_MOST_POINTS):
            within_reach = overshots and (
                overshots[-1].root - last.root <= 2 * _STRIDE or overshots[-1].distance - last.distance < least
            )
            if within_reach:
                sample = overshots.pop()
            else:
                distance = (last.distance + overshots[-1].distance) / 2 if overshots else last.distance + step
                sample = self._sample(direction, distance, last)
                if sample.root - last.root > 2 * _STRIDE:
                    overshots.append(sample)
                    continue
            step = (sample.distance - last.distance) * np.clip(_STRIDE / max(sample.root - last.root, 1e-9), 0.5, 2.5)
            step = min(step, _LONGEST_STEP) if logarithmic else step
            yield (last := sample._replace(root=min(sample.root, FAR)))
            risen = last if last.root > risen.root + _LEAST_RISE else risen
            flat = last.distance - risen.distance > _FLAT_FOR + (np.log1p(self.sd) if leaves_bound else 0)
            levelled = logarithmic and flat
            if last.root >= reach or last.distance > farthest or (levelled and not overshots):
                return
        if overshots:  # the profile is known to rise, though not finely where
            yield overshots[0]._replace(root=min(overshots[0].root, FAR))


def _smoothly(distances: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A finer table, by monotone cubics. From an optimum on a bound the values grow with the distance squared."""
    from scipy.interpolate import PchipInterpolator

    rising = np.r_[True, np.diff(distances) > 1e-6] & (np.abs(values) < 1e100)
    if rising.sum() < 3:
        return distances, values
    fine = np.linspace(0, 1, 8, endpoint=False) * np.diff(distances[rising])[:, None] + distances[rising][:-1, None]
    fine = np.r_[fine.ravel(), distances[rising][-1]]
    return fine, PchipInterpolator(distances[rising], values[rising])(fine)
