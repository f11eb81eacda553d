"""The default minimiser: Fisher scoring with Levenberg-Marquardt damping."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.objectives.objective import Point
from jaxkf.fitting.optimize.collapse import is_collapsing
from jaxkf.fitting.optimize.minimizer import Descent, Minimizer, State, Status
from jaxkf.fitting.optimize.newton import STEP_CAP, Newton
from jaxkf.fitting.quadratic.gaussian import Gaussian

_FLAT = 2e-3  # a predicted gain that the objective's own roughness can hide
_INEXACT = 0.25  # a predicted gain that an inexact gradient's error can hide
_NEAR = 2.0  # a predicted gain from which on recent gradients may correct the information
_CONTRACTION = 0.6  # of the slope along a step, for that step to count as coming nearer the gradient's root
_PATIENCE = 8  # steps
_MOST_TUNINGS = 50  # after which the smoothness is held, in case it circles
_MOST_TRIALS = 16
_LEAST_DAMPING = 1e-24
_COLLAPSING_STEPS = 2
_SECANTS = 4  # the most that are kept
# Shares of the promised gain that a step achieves:
_GOOD_RATIO = 0.75  # above it the trust region grows
_POOR_RATIO = 0.25  # up to it the region shrinks
_LEAST_RATIO = 0.01  # up to it the step is rejected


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
        """The damped inverse information, braked until its step is near the cap."""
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
        """Grow or shrink the region, after a step that achieved this share of its promise."""
        if ratio > _GOOD_RATIO:
            self.cap = min(1.5 * self.cap, 4 * STEP_CAP)
            self.damping = max(self.damping / 30, _LEAST_DAMPING)
        elif not ratio > _POOR_RATIO:  # which includes NaN
            self.cap = max(min(self.cap, longest or self.cap) / 2, 1e-3)
            self.damping = max(10 * self.damping, 1e-6)


@dataclasses.dataclass
class _History:
    """The latest steps."""

    previous: Newton | None = None
    gains: list[float] = dataclasses.field(default_factory=list)
    pairs: list[Secant] = dataclasses.field(default_factory=list)

    def secants(self, now: Newton, gain: float) -> list[Secant]:
        """Near the optimum, recent gradients correct the information where the model is wrong."""
        latest = _secant(self.previous, now) if self.previous and gain < _NEAR else None
        self.pairs = [*self.pairs, latest][-_SECANTS:] if latest else []
        return self.pairs

    def is_circling(self, gain: float) -> bool:
        """Whether steps towards an inexact gradient's root and steps down the objective undo each other."""
        latest = self.gains[-_PATIENCE:]
        return len(latest) == _PATIENCE and min(latest) < 0 and sum(latest) < gain


def by_scoring(descent: Descent, state: State) -> Iterator[State]:
    if (point := descent.objective(state.vector)).value == np.inf:
        yield state.ended(Status.FILTER_FAILS)
        return
    region, history = _Region(), _History()
    collapsing = 0  # steps in a row at which the noise seemed to shrink to nothing
    for iteration in range(descent.iterations + 1):
        if not (local := descent.objective.expand(point)).is_finite:
            yield state.ended(Status.NOT_FINITE)
            return
        tuned = descent.tune(local, state.prior, hold=iteration >= _MOST_TUNINGS)
        newton = Newton(local, tuned.prior, descent.free, tuned.tilt)
        state = dataclasses.replace(state, prior=tuned.prior, value=newton.value)
        gaussian = region.gaussian(newton)
        gain = float(newton.gradient @ gaussian.solve(newton.gradient)) / 2
        # Damping can make the gain small far from an optimum, so outside annealing the undamped gain must be small too.
        annealing = descent.objective.setting.extra is not None
        near = gain < descent.tolerance and tuned.settled and (annealing or newton.gain < descent.tolerance)
        if near and not (descent.hasty and gain > descent.tolerance / 20):
            yield state.ended(Status.CONVERGED)
            return
        collapsing = collapsing + 1 if is_collapsing(descent.objective.problem, point) else 0
        if collapsing > _COLLAPSING_STEPS or iteration == descent.iterations:
            yield state.ended(Status.COLLAPSED if collapsing > _COLLAPSING_STEPS else Status.OUT_OF_ITERATIONS)
            return

        circling = not descent.objective.is_exact and history.is_circling(gain)
        trial = None if circling else _improve(descent, newton, region, gaussian, history.secants(newton, gain))
        if trial is not None:
            point, history.previous = trial, newton
            history.gains.append(_gained(newton, trial))
            yield (state := state.moved(point.vector, newton.value - history.gains[-1]))
        if near or circling or (trial is None and tuned.settled):
            hidden = _FLAT if descent.objective.is_exact else _INEXACT
            converged = near or newton.gain < max(hidden, descent.tolerance)
            yield state.ended(Status.CONVERGED if converged else Status.STALLED)
            return
        if trial is None:
            region, history = _Region(), _History()


def _improve(
    descent: Descent, newton: Newton, region: _Region, gaussian: Gaussian, secants: list[Secant]
) -> Point | None:
    """A better point, or None if ever shorter steps find none."""
    for _ in range(_MOST_TRIALS):
        proposed = -_with_secants(gaussian, secants, newton.gradient)
        step = newton.limited(proposed, region.cap * 2)
        promised = -newton.gradient @ step / 2 if secants else newton.promise(step)
        trial = descent.objective(newton.local.point.vector + step)
        ratio = _achieved(descent, newton, trial, promised)
        region.judge(ratio, newton.longest(step))
        if ratio > _LEAST_RATIO:
            return trial
        least = min(descent.tolerance, _FLAT) / 10 if descent.objective.is_exact else descent.tolerance / 3
        if promised < least and not secants:
            break
        secants.clear()
        gaussian = region.gaussian(newton)
    return None


def _gained(newton: Newton, trial: Point) -> float:
    tilted = np.sum(newton.tilt * (trial.vector - newton.local.point.vector))
    return float(newton.value - trial.value - newton.prior(trial.vector).value - tilted)


def _achieved(descent: Descent, newton: Newton, trial: Point, promised: float) -> float:
    """The share of the promised gain that a trial brings."""
    step, gained = trial.vector - newton.local.point.vector, _gained(newton, trial)
    if not np.isfinite(gained) or not promised > 0:
        return -np.inf
    # Far down a logarithmic scale, a right step changes less than rounding does.
    unresolved = max(promised, abs(gained)) < 1e-13 * abs(newton.value) or gained == 0
    # An inexact gradient is off by a term of first order, which near its root outweighs the gain.
    masked = not descent.objective.is_exact and -gained < promised + 4 * promised**0.5
    if gained > promised / 4 or not (unresolved or masked):
        return gained / promised
    gradient = descent.objective.expand(trial).gradient + newton.prior(trial.vector).gradient + newton.tilt
    # The value cannot judge the step, so the share of the slope that is left along it does.
    left = (gradient @ step) / (newton.gradient @ step)
    nearer = left > -_CONTRACTION if unresolved else abs(left) < _CONTRACTION
    return 1.0 if nearer else gained / promised


def _secant(before: Newton, now: Newton) -> Secant | None:
    """The last step and what it changed, unless that would make the matrix nearly singular."""
    step = now.local.point.vector - before.local.point.vector
    bend = now.prior.curvature_times(now.at, step[:, None])[:, 0]
    change = np.where(now.free, now.local.gradient - before.local.gradient + bend, 0)
    expected = step @ now.curvature_times(step)
    return Secant(step, change) if 0 < 0.02 * expected < step @ change < 50 * expected else None


def _with_secants(gaussian: Gaussian, secants: list[Secant], gradient: np.ndarray) -> np.ndarray:
    """The inverse information with BFGS updates, times the gradient (Nocedal's two-loop recursion)."""
    if not secants:
        return gaussian.solve(gradient)
    *earlier, (step, change) = secants
    along = step @ gradient / (step @ change)
    rest = _with_secants(gaussian, earlier, gradient - along * change)
    return rest + (along - change @ rest / (step @ change)) * step


SCORING = Minimizer(by_scoring, iterations=200, precision=1e-8, is_quick=True)
