"""Profile likelihoods: one constant is moved, and all else is fitted again."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.objectives.objective import Objective
from jaxkf.fitting.optimize.minimizer import Stage, State
from jaxkf.fitting.optimize.newton import WALL
from jaxkf.fitting.optimize.scoring import by_scoring
from jaxkf.fitting.uncertainty.estimates import FAR, Profile

_STRIDE = 0.6  # standard errors between the points of a table
_REACH = 3.4  # of a table, which is 99.9%
_FLAT_FOR = 12.0  # on a logarithmic scale: a profile that no longer rises over this distance has ended
_MOST_POINTS = 40


class Sample(NamedTuple):
    distance: float  # from the estimate, on the fitting scale
    root: float  # of twice the drop in log-likelihood
    vector: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Profiler:
    objective: Objective
    best: State
    position: int
    sd: float  # by the quadratic model
    tolerance: float

    def table(self, freedom: float, stretch: float) -> Profile:
        """With an estimated noise level, roots are turned into the ratios that Student's t describes."""
        bounds, rows = self.objective.problem.parameters.bounds_at(self.position), freedom * stretch**2
        sides = []
        for direction in (-1, 1):
            samples = list(self._walk(direction, _REACH))
            roots = np.maximum.accumulate([each.root for each in samples])
            values = bounds.constrain(np.array([each.vector[self.position] for each in samples]))
            distances = roots if np.isinf(rows) else np.sqrt(rows * np.expm1(np.minimum(roots**2 / rows, 8)))
            if roots[-1] >= _REACH and distances[-1] < FAR:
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
        vector, cost = near.vector.copy(), lambda vector: self.objective(vector).value + self.best.prior(vector).value
        vector[self.position] = self.best.vector[self.position] + direction * distance
        stage = Stage("profile", self.objective, np.arange(len(vector)) != self.position, self.tolerance, 50)
        if stage.free.any():
            *_, state = by_scoring(stage, State(vector, self.best.prior))
            vector = state.vector
        return Sample(distance, (2 * max(cost(vector) - self.best.value, 0)) ** 0.5, vector)

    def _walk(self, direction: int, reach: float) -> Iterator[Sample]:
        """Points about a stride apart, until the root passes `reach` or stops rising."""
        parameters, centre = self.objective.problem.parameters, self.best.vector[self.position]
        logarithmic = parameters.bounded[self.position]
        step = min(_STRIDE * self.sd, 1.0 if logarithmic else 1e3 * (abs(centre) or 1))
        farthest = 2 * WALL if logarithmic else 1e12 * step
        yield (last := Sample(0.0, 0.0, self.best.vector))
        risen, ceiling = last, np.inf
        for _ in range(_MOST_POINTS):
            sample = self._sample(direction, last.distance + step, last)
            rise = sample.root - last.root
            if rise > 2 * _STRIDE and step > 1e-3 * min(self.sd, 1):
                ceiling, step = sample.distance, step / 2
                continue
            yield (last := sample._replace(root=min(sample.root, FAR)))
            risen = last if last.root > risen.root + 0.02 else risen
            # Leaving a bound, the profile is flat at first and rises later; towards one, flat is the end.
            heads_for_bound = parameters.nearer_bound(last.vector)[self.position] == direction
            levelled = logarithmic and last.distance - risen.distance > _FLAT_FOR and (heads_for_bound or risen.root)
            if last.root >= reach or last.distance > farthest or levelled:
                return
            # An exponential rise, as on leaving a bound, must be met with shorter steps than the last.
            growth = np.clip(_STRIDE / max(rise, 1e-9), 0.5, 2.5 if last.root < 0.01 or rise < 0.1 else 1.5)
            ceiling = np.inf if last.distance + step / 4 > ceiling else ceiling
            step = min(step * growth, (ceiling - last.distance) / 2)
