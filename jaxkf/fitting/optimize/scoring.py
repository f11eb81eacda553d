"""The default minimiser: Fisher scoring with Levenberg-Marquardt damping."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.objectives.objective import Point
from jaxkf.fitting.optimize.collapse import is_collapsing
from jaxkf.fitting.optimize.minimizer import Stage, State, Status, Tuned
from jaxkf.fitting.optimize.newton import STEP_CAP, Newton
from jaxkf.fitting.quadratic.gaussian import Gaussian

_FLAT = 2e-3  # a predicted gain that the objective's own roughness can hide
_NEAR = 2.0  # a predicted gain from which on recent gradients may correct the information
_MOST_TUNINGS = 30
_MOST_TRIALS = 16
_LEAST_DAMPING = 1e-24
_COLLAPSING_STEPS = 8


class Secant(NamedTuple):
    step: np.ndarray
    change: np.ndarray  # of the gradient


@dataclasses.dataclass
class _Region:
    """How far the quadratic model is trusted."""

    cap: float = STEP_CAP  # of any step on a logarithmic scale
    damping: float = 1e-9  # relative to each unknown's own information
    brake: float = 0.0  # further damping on logarithmic scales, for unknowns that the cap only holds jointly

    def gaussian(self, newton: Newton) -> Gaussian:
        jacobian = newton.local.jacobian
        own = newton.capped(self.cap) + self.damping * jacobian.norms**2
        self.brake /= 10
        for _ in range(6):
            gaussian = newton.gaussian(own + self.brake * jacobian.tree.parameters.bounded)
            step = gaussian.solve(newton.gradient)
            if (longest := newton.longest(step)) < 2 * self.cap:
                break
            # No step is longer than this with so much damping, so a share of it is about what is needed.
            enough = newton.gradient @ step / (longest * self.cap)
            self.brake = max(4 * self.brake, enough / 100)
        return gaussian

    def judge(self, ratio: float, longest: float) -> None:
        if ratio > 0.75:
            self.cap, self.damping = min(1.5 * self.cap, 4 * STEP_CAP), max(self.damping / 30, _LEAST_DAMPING)
        elif not ratio > 0.25:
            self.cap, self.damping = max(min(self.cap, longest or self.cap) / 2, 1e-3), max(10 * self.damping, 1e-6)


def by_scoring(stage: Stage, state: State) -> Iterator[State]:
    point, region, secants, collapsing = stage.objective(state.vector), _Region(), [], 0
    if point.value == np.inf:
        yield state.ended(Status.FILTER_FAILS)
        return
    tuned, previous = Tuned(state.prior, True), None
    for iteration in range(stage.iterations + 1):
        local = stage.objective.expand(point)
        if not local.is_finite:
            yield state.ended(Status.NOT_FINITE)
            return
        tuned = stage.tune(local, state.prior) if iteration < _MOST_TUNINGS else tuned._replace(settled=True)
        newton = Newton(local, tuned.prior, stage.free, tuned.tilt)
        state = dataclasses.replace(state, prior=tuned.prior, value=newton.value)
        gaussian = region.gaussian(newton)
        gain = float(newton.gradient @ gaussian.solve(newton.gradient)) / 2
        near = gain < stage.tolerance and tuned.settled and newton.gain < stage.tolerance
        if near and not (stage.hasty and gain > stage.tolerance / 20):
            yield state.ended(Status.CONVERGED)
            return
        collapsing = (collapsing + 1) * is_collapsing(stage.objective.problem.data, point)
        if collapsing > _COLLAPSING_STEPS or iteration == stage.iterations:
            yield state.ended(Status.COLLAPSED if collapsing > _COLLAPSING_STEPS else Status.OUT_OF_ITERATIONS)
            return
        secants = [*secants[-3:], *_secant(previous, newton)] if previous and gain < _NEAR else []

        trial = _improve(stage, newton, region, gaussian, secants)
        if trial is not None:
            point, previous = trial, newton
            yield (state := state.moved(point.vector, point.value + state.prior(point.vector).value))
        if near or (trial is None and tuned.settled):
            yield state.ended(Status.CONVERGED if newton.gain < max(_FLAT, stage.tolerance) else Status.STALLED)
            return
        if trial is None:
            region, previous = _Region(), None


def _improve(stage: Stage, newton: Newton, region: _Region, gaussian: Gaussian, secants: list[Secant]) -> Point | None:
    """A better point, or None if ever shorter steps find none."""
    for _ in range(_MOST_TRIALS):
        proposed = -_with_secants(gaussian, secants, newton.gradient)
        step = newton.limited(proposed, region.cap * 2)
        promised = -newton.gradient @ step / 2 if secants else newton.promise(step)
        trial = stage.objective(newton.local.point.vector + step)
        ratio = _achieved(stage, newton, trial, promised)
        region.judge(ratio, newton.longest(step))
        if ratio > 0.01:
            return trial
        if promised < min(stage.tolerance, _FLAT) / 10 and not secants:
            break
        secants.clear()
        gaussian = region.gaussian(newton)
    return None


def _achieved(stage: Stage, newton: Newton, trial: Point, promised: float) -> float:
    """The share of the promised gain that a trial brings."""
    step, there = trial.vector - newton.local.point.vector, newton.prior(trial.vector)
    gained = newton.value - trial.value - there.value - np.sum(newton.tilt * step)
    if not np.isfinite(gained) or not promised > 0:
        return -np.inf
    # Far down a logarithmic scale, a right step changes less than rounding does.
    unresolved = max(promised, abs(gained)) < 1e-13 * abs(newton.value) or gained == 0
    # An inexact gradient is off by a term of first order, which near its root outweighs the gain.
    masked = not stage.objective.is_exact and (promised < _NEAR or -gained < promised + 4 * promised**0.5)
    if gained > promised / 4 or not (unresolved or masked):
        return gained / promised
    gradient = stage.objective.expand(trial).gradient + there.gradient + newton.tilt
    return float(np.nan_to_num(-(newton.gradient + gradient) @ step / 2 / promised, nan=-np.inf))  # the trapezoid rule


def _secant(before: Newton, now: Newton) -> list[Secant]:
    """The last step and what it changed, unless that would make the matrix nearly singular."""
    step = now.local.point.vector - before.local.point.vector
    bend = now.prior.curvature_times(now.at, step[:, None])[:, 0]
    change = np.where(now.free, now.local.gradient - before.local.gradient + bend, 0)
    expected = step @ now.curvature_times(step)
    return [Secant(step, change)] if 0 < 0.02 * expected < step @ change < 50 * expected else []


def _with_secants(gaussian: Gaussian, secants: list[Secant], gradient: np.ndarray) -> np.ndarray:
    """The inverse information with BFGS updates, times the gradient (Nocedal's two-loop recursion)."""
    if not secants:
        return gaussian.solve(gradient)
    *earlier, (step, change) = secants
    along = step @ gradient / (step @ change)
    rest = _with_secants(gaussian, earlier, gradient - along * change)
    return rest + (along - change @ rest / (step @ change)) * step
