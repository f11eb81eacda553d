"""One pass of an explanation's fit, which linearises the model along the latest path and filters it.

Constants and curves then form a regression, and are integrated out. The curves' sizes maximise what is left, the
restricted likelihood. The noise levels take a step up it by average information (Gilmour, Thompson and Cullis,
Biometrics 51:1440, 1995).
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.rivals.effects import Effect, Effects, Regressed, Sds, places_of, regress
from jaxkf.fitting.rivals.kalman import Kalman, Response, Slope
from jaxkf.fitting.rivals.linear_model import Local, Path, Values
from jaxkf.fitting.rivals.noises import Source

_LONGEST_STEP = 1.0  # of a parameter on a logarithmic scale
_LONGEST_NOISE_STEP = 2.0  # of a log variance


class Point(NamedTuple):
    """Where an explanation's fit stands."""

    path: Path
    levels: np.ndarray  # of its source of noise
    sds: Sds


class _NoiseStep(NamedTuple):
    steps: np.ndarray  # of the model's own levels, then of the source's
    promise: float  # the gain in evidence to expect
    fitted: float  # the source's effective number of levels


@dataclasses.dataclass(frozen=True, eq=False)
class Pass:
    effects: Effects
    columns: list[Effect]
    source: Source
    point: Point
    local: Local
    kalman: Kalman
    slopes: list[Slope]  # in the model's own noise levels, then in the source's

    @staticmethod
    def at(effects: Effects, columns: list[Effect], source: Source, point: Point) -> "Pass | None":
        """None where the model or the filter fails."""
        if (local := effects.model.at(point.path)) is None:
            return None
        system, slopes = source.add(local, point.levels)
        found = Pass(effects, columns, source, point, local, Kalman(system), [*local.slopes, *slopes])
        try:
            return found if np.isfinite(found.evidence) and np.isfinite(found.noise_step.promise) else None
        except np.linalg.LinAlgError:
            return None

    @cached_property
    def _response(self) -> Response:
        """To each column, to moving the unknowns to their priors' centres, and last to the data."""
        linear, values = self.local.linear, self.point.path.values
        to_centres = {name: (centre - values[name])[..., None] for name, centre in self.effects.centres.items()}

        def pushes(slopes: dict[str, np.ndarray], by_data: np.ndarray) -> np.ndarray:
            def by(name: str, changes: np.ndarray) -> np.ndarray:
                return slopes[name] @ changes if name in slopes else np.zeros((*by_data.shape, changes.shape[2]))

            by_centres = sum(by(name, change) for name, change in to_centres.items())
            return np.dstack([*(by(effect.name, effect.design) for effect in self.columns), by_centres, by_data])

        on_states = pushes(linear.state_slopes, self.local.misses)
        on_means = np.where(self.local.system.seen[..., None], pushes(linear.sensor_slopes, -self.local.errors), 0)
        return self.kalman.respond(on_states, on_means)

    @cached_property
    def _innovations(self) -> np.ndarray:
        """(N, m, C + 1): each column's, and the data's with the unknowns at their centres."""
        responses = self._response.predictions
        return np.dstack([responses[..., :-2], -responses[..., -2:].sum(2)])

    def _by_series(self, values: np.ndarray) -> np.ndarray:
        """(S, rows, k), from (N, m, k). Series are kept apart only if they have coefficients of their own."""
        stacked = self.effects.model.data.padded(values) if self.columns[0].per_series else values[None]
        return stacked.reshape(len(stacked), -1, values.shape[2])

    @cached_property
    def regressed(self) -> Regressed:
        return regress(self._by_series(self._innovations), self.columns, self.point.sds)

    @property
    def evidence(self) -> float:
        return self.regressed.evidence - self.kalman.log_determinant / 2

    def _at_rows(self, by_series: np.ndarray) -> np.ndarray:
        return by_series[self.effects.model.data.series] if len(by_series) > 1 else by_series

    @cached_property
    def noise_step(self) -> _NoiseStep:
        slopes, regression = self.slopes, self.regressed.regression
        if not slopes:
            return _NoiseStep(np.zeros(0), 0.0, 0.0)
        mean, root = map(self._at_rows, regression.posterior)
        columns = self._innovations[..., :-1]
        residuals = self._innovations[..., -1:] - columns @ mean[..., None]
        absorbing = columns @ root
        found, expected, pulls = self.kalman.scores(np.dstack([residuals, absorbing]), slopes)

        by_series = self._by_series(pulls)
        absorbed = self._by_series(absorbing).mT @ by_series
        parts = absorbed[:, : regression.own].reshape(-1, len(slopes)), absorbed[:, regression.own :].sum(0)
        information = ((by_series.mT @ by_series).sum(0) - sum(part.T @ part for part in parts)) / 2
        # That grows with the errors. For a variance, dividing by their excess gives the expected information.
        is_variance = np.array([slope.transition is None for slope in slopes])
        excess = np.where(is_variance & (found * expected > 0), found / expected, 1)
        information = information / np.sqrt(np.outer(excess, excess))
        scores = (found - expected) / 2
        if not np.isfinite(information).all() or not np.isfinite(scores).all():
            return _NoiseStep(scores, np.nan, np.nan)

        count = len(self.local.levels)
        room = np.r_[np.full(count, np.inf), self.source.highest - self.point.levels]
        changes = _relative_changes(information, scores, np.expm1(np.minimum(room, _LONGEST_NOISE_STEP)), is_variance)
        own = np.linalg.eigvalsh(information[count:, count:])
        steps = np.log1p(changes)
        return _NoiseStep(steps, float(np.abs(scores @ changes)) / 2, float((own / (own + 1)).sum()))

    @cached_property
    def _coefficients(self) -> np.ndarray:
        return self._at_rows(self.regressed.regression.posterior[0])[..., None]

    @cached_property
    def _changes(self) -> Values:
        """From the path's values to the regression's."""
        changes = {name: centre - self.point.path.values[name] for name, centre in self.effects.centres.items()}
        for effect, place in zip(self.columns, places_of(self.columns), strict=True):
            changes[effect.name] += (effect.design @ self._coefficients[:, place])[..., 0]
        return changes

    @cached_property
    def share(self) -> float:
        """How much of those changes one step may make."""
        parameters = self.effects.model.problem.parameters
        logarithmic = [name for name in self._changes if parameters.bounded[parameters[name].positions].any()]
        return 1 / max([1.0, *(np.abs(self._changes[name]).max() / _LONGEST_STEP for name in logarithmic)])

    def next_point(self) -> Point:
        model, path = self.effects.model, self.point.path
        coefficients, changes, share = self._coefficients, self._changes, self.share
        filtered = self._response.filtered[:, : path.states.shape[1]]
        by_unknowns = (filtered[..., :-2] @ coefficients)[..., 0] + filtered[..., -2]
        states = self.local.linear.state + filtered[..., -1] + share * by_unknowns
        values = path.values | {name: path.values[name] + share * change for name, change in changes.items()}
        path = Path(values, path.states + model.wrapped(states - path.states), path.scatter)

        steps = self.noise_step.steps
        for level, step in zip(self.local.levels, steps, strict=False):
            path = level.moved(path, step)
        return Point(path, self.point.levels + steps[len(self.local.levels) :], self.regressed.sds)


def _relative_changes(
    information: np.ndarray, scores: np.ndarray, highest: np.ndarray, is_variance: np.ndarray
) -> np.ndarray:
    """Newton's step in the levels themselves, as shares of them, within the limits of one step."""
    from scipy.optimize import lsq_linear

    # A timescale's step is damped, since the data say nothing of it once its error has vanished.
    ridge = np.where(is_variance, 1e-6 * np.diag(information) + 1e-12, 1.0)
    sizes, directions = np.linalg.eigh(information + np.diag(ridge))
    root = np.sqrt(np.maximum(sizes, 1e-12))[:, None] * directions.T
    limits = np.expm1(-_LONGEST_NOISE_STEP), highest
    return lsq_linear(root, np.linalg.solve(root.T, scores), limits, method="bvls").x
