"""A user's optax optimiser as the minimiser.

It moves coordinates of size about 1. For constants those are the fitting scale, in units of the start. A curve's
penalty couples its coefficients too stiffly for that, so with curves the coordinates are whitened, round by round.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxkf.fitting.objectives.objective import Objective, expansion
from jaxkf.fitting.optimize.minimizer import Descent, Minimizer, State, Status
from jaxkf.fitting.optimize.newton import STEP_CAP, Newton
from jaxkf.fitting.optimize.stochastic import CLOSE_ENOUGH

if TYPE_CHECKING:
    import optax

_ROUND = 100  # steps between checks for convergence
_WHITENED_ROUND = 40


class Coordinates(NamedTuple):
    start: np.ndarray
    to_vector: Callable[[np.ndarray], np.ndarray]
    pull: Callable[[np.ndarray], np.ndarray]  # a gradient, from the vector to the coordinates
    unit: float = 1.0  # of the objective


@dataclasses.dataclass
class _Progress:
    """The optimiser's coordinates and its own state, which a round updates in place."""

    x: np.ndarray
    memory: "optax.OptState"


def with_optax(optimizer: "optax.GradientTransformation", stand_in: Minimizer) -> Minimizer:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(0.05), not {optimizer!r}.")
    if hasattr(optimizer.init(jax.numpy.zeros(1)), "steps_since_sync"):
        raise TypeError("optax.lookahead keeps two sets of parameters, and fit has one. Pass its inner optimiser.")
    return Minimizer(_Steps(optimizer), iterations=2000, precision=1e-3, is_quick=False, stand_in=stand_in)


@dataclasses.dataclass(frozen=True)
class _Steps:
    optimizer: "optax.GradientTransformation"

    def __call__(self, descent: Descent, state: State) -> Iterator[State]:
        whitened = bool(state.prior.smoothed)
        last = state.iterations + descent.iterations
        progress = None
        reach = 1.0  # see `_whitened`
        earlier_gain = np.inf
        while local := expansion(descent.objective, state.vector, steadily=True):
            tuned = descent.tune(local, state.prior)
            newton = Newton(local, tuned.prior, descent.free, tuned.tilt)
            state = state.under(tuned.prior)
            if state.iterations >= last or (newton.gain < descent.tolerance and tuned.settled):
                close = newton.gain < max(CLOSE_ENOUGH, descent.tolerance)
                yield state.ended(Status.CONVERGED if close else Status.OUT_OF_ITERATIONS)
                return
            # A small learning rate does not get through a round, and a large one overshoots.
            if newton.gain > earlier_gain:
                reach *= 1 / 3
            elif newton.gain > earlier_gain / 4:
                reach *= 2
            earlier_gain = newton.gain
            coordinates = _whitened(newton, reach) if whitened else _scaled(newton)
            if whitened or progress is None:
                progress = _Progress(coordinates.start, self.optimizer.init(jax.numpy.asarray(coordinates.start)))
            steps = min(_WHITENED_ROUND if whitened else _ROUND, last - state.iterations)
            for reached in self._round(descent, state, newton, coordinates, progress, steps):
                state = reached
                if state.status is not Status.OVERSHOT or not whitened:
                    yield state
            if state.status is Status.OVERSHOT and not whitened:
                return
        fails = descent.objective(state.vector).value == np.inf
        yield state.ended(Status.FILTER_FAILS if fails else Status.NOT_FINITE)

    def _round(
        self, descent: Descent, state: State, newton: Newton, coordinates: Coordinates, progress: _Progress, steps: int
    ) -> Iterator[State]:
        """Step until the steps run out or the value stands still."""
        objective, values = descent.objective, [np.inf]
        random = objective.is_random
        for _ in range(steps):
            setting = dataclasses.replace(objective.setting, draw=1 + state.iterations if random else 0)
            evaluate = _cost(objective.under(setting), newton, coordinates)
            value, gradient = evaluate(progress.x)
            if not np.isfinite(value):
                yield state.moved(state.vector, state.value).ended(Status.OVERSHOT)
                return
            improves = value <= min(values) or random or not objective.is_exact
            vector = coordinates.to_vector(progress.x) if improves else state.vector
            values.append(value)
            yield (state := state.moved(vector, min(values) * coordinates.unit))
            progress.x, progress.memory = self._step(progress.x, progress.memory, value, gradient, evaluate)
            if np.ptp(values[-3:]) * coordinates.unit < descent.tolerance / 1000:
                return

    def _step(
        self, x: np.ndarray, memory: "optax.OptState", value: float, gradient: np.ndarray, evaluate: Callable
    ) -> tuple[np.ndarray, "optax.OptState"]:
        """One update. It runs eagerly, so that a line search can call the objective, which is a Python function."""
        import optax

        def forward(x: Array) -> tuple[Array, Array]:
            with jax.disable_jit(False):
                return jax.tree.map(jax.numpy.asarray, evaluate(np.asarray(x)))

        value_fn = jax.custom_vjp(lambda x: forward(x)[0])
        value_fn.defvjp(forward, lambda gradient, weight: (weight * gradient,))
        update = optax.with_extra_args_support(self.optimizer).update
        as_array = jax.numpy.asarray
        with jax.disable_jit():
            extras = {"value": as_array(value), "grad": as_array(gradient), "value_fn": value_fn}
            change, memory = update(as_array(gradient), memory, as_array(x), **extras)
        return x + np.asarray(change), memory


def _cost(objective: Objective, newton: Newton, coordinates: Coordinates) -> Callable[[np.ndarray], tuple]:
    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        point = objective(coordinates.to_vector(x))
        if point.value == np.inf:
            return np.inf, np.zeros_like(x)
        prior = newton.prior(point.vector)
        value = point.value + prior.value + np.sum(newton.tilt * (point.vector - newton.local.point.vector))
        gradient = np.where(newton.free, objective.gradient(point) + prior.gradient + newton.tilt, 0)
        return value / coordinates.unit, coordinates.pull(gradient) / coordinates.unit

    return evaluate


def _scaled(newton: Newton) -> Coordinates:
    start, vector = newton.prior.start, newton.local.point.vector
    scale = newton.local.jacobian.tree.parameters.scale(start)
    return Coordinates(vector / scale, lambda x: np.where(newton.free, x * scale, vector), lambda slope: slope * scale)


def _whitened(newton: Newton, reach: float) -> Coordinates:
    """Coordinates in which the quadratic model is round, and its optimum is about 1 / (2 reach) away."""
    gaussian = newton.gaussian(newton.capped(STEP_CAP) + 1e-9 * newton.local.jacobian.norms**2)
    vector = newton.local.point.vector
    scale = 2 * reach * max(np.abs(gaussian.whiten(newton.gradient[:, None])).max(), 1e-3)
    return Coordinates(
        start=np.zeros_like(vector),
        to_vector=lambda x: vector + scale * gaussian.colour(x[:, None])[:, 0],
        pull=lambda gradient: scale * gaussian.whiten(gradient[:, None])[:, 0],
        unit=scale**2,
    )
