"""The default minimiser: Fisher scoring with Levenberg-Marquardt damping.

A step d solves (F + damping) d = -g, for the gradient g and the information plus the prior's curvature F. It promises
the gain g' d / 2, and the share of that which it achieves sets the damping.
"""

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
_MOST_TUNINGS = 50  # after which the smoothness is held, in case it circles, as with random effects that can swap
_MOST_TRIALS = 16  # of ever shorter steps, the last about 10^-10 as long as the first
_LEAST_DAMPING = 1e-24  # below the ridge of `factor`, so that nearly collinear unknowns take whole steps
_COLLAPSING_STEPS = 2  # in a row; after one, the errors may merely be small by chance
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

    def gaussian(self, newton: Newton) -> Gaussian:
        """The damped inverse information."""
        return newton.gaussian(newton.capped(self.cap) + self.damping * newton.local.jacobian.norms**2)

    def judge(self, ratio: float, longest: float) -> None:
        """Grow or shrink the region, after a step that achieved this share of its promise."""
        if ratio > _GOOD_RATIO:
            self.cap = min(1.5 * self.cap, 4 * STEP_CAP)
            self.damping = max(self.damping / 30, _LEAST_DAMPING)
        elif not ratio > _POOR_RATIO:  # which includes NaN
            self.cap = max(min(self.cap, longest or self.cap) / 2, 1e-3)
            self.damping = max(10 * self.damping, 1e-6)


def by_scoring(descent: Descent, state: State) -> Iterator[State]:
    objective = descent.objective
    if (point := objective(state.vector)).value == np.inf:
        yield state.ended(Status.FILTER_FAILS)
        return
    region, previous = _Region(), None
    secants: list[Secant] = []
    collapsing = 0  # steps in a row at which the noise seemed to shrink to nothing
    for iteration in range(descent.iterations + 1):
        if not (local := objective.expand(point)).is_finite:
            yield state.ended(Status.NOT_FINITE)
            return
        tuned = descent.tune(local, state.prior, hold=iteration >= _MOST_TUNINGS)
        newton = Newton(local, tuned.prior, descent.free, tuned.tilt)
        state = dataclasses.replace(state, prior=tuned.prior, value=newton.value)
        gaussian = region.gaussian(newton)
        gain = float(newton.gradient @ gaussian.solve(newton.gradient)) / 2
        # Damping can make the gain small far from an optimum, so outside annealing the undamped gain must be small too.
        is_annealing = objective.setting.extra is not None
        if gain < descent.tolerance and tuned.settled and (is_annealing or newton.gain < descent.tolerance):
            yield state.ended(Status.CONVERGED)
            return
        collapsing = collapsing + 1 if is_collapsing(objective.problem, point) else 0
        if collapsing > _COLLAPSING_STEPS:
            yield state.ended(Status.COLLAPSED)
            return
        if iteration == descent.iterations:
            break

        # Near the optimum, recent gradients correct the information where the model is wrong.
        latest = _secant(previous, newton) if previous and gain < _NEAR else None
        secants = [*secants, latest][-_SECANTS:] if latest else []
        if trial := _improve(descent, newton, region, gaussian, secants):
            point, previous = trial, newton
            yield (state := state.moved(point.vector, newton.value - _gained(newton, trial)))
        elif tuned.settled:
            hidden = max(_FLAT if objective.is_exact else _INEXACT, descent.tolerance)
            yield state.ended(Status.CONVERGED if newton.gain < hidden else Status.STALLED)
            return
        else:  # the smoothness goes on changing, and with it the objective
            region, previous = _Region(), None
    yield state.ended(Status.OUT_OF_ITERATIONS)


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
    """The last step and what it changed, unless the objective bends downwards along it."""
    step = now.local.point.vector - before.local.point.vector
    bend = now.prior.curvature_times(now.at, step[:, None])[:, 0]
    change = np.where(now.free, now.local.gradient - before.local.gradient + now.tilt - before.tilt + bend, 0)
    return Secant(step, change) if step @ change > 0 else None


def _with_secants(gaussian: Gaussian, secants: list[Secant], gradient: np.ndarray) -> np.ndarray:
    """The inverse information with BFGS updates, times the gradient (Nocedal's two-loop recursion)."""
    if not secants:
        return gaussian.solve(gradient)
    *earlier, (step, change) = secants
    along = step @ gradient / (step @ change)
    rest = _with_secants(gaussian, earlier, gradient - along * change)
    return rest + (along - change @ rest / (step @ change)) * step


SCORING = Minimizer(by_scoring, iterations=200, precision=1e-8, is_quick=True)
