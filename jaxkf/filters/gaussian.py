"""What the Gaussian filters share. They differ only in how they linearise a function about a Gaussian."""

from collections.abc import Callable
from dataclasses import KW_ONLY, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxkf.filters import smoother
from jaxkf.filters.density import evidence
from jaxkf.filters.families import condition_on_family
from jaxkf.filters.kalman import Correction, Normal, condition, propagate
from jaxkf.filters.method import Evidence, Fault, Method, Row
from jaxkf.model.bound import Bound, Linear
from jaxkf.model.fading import Fading
from jaxkf.model.sensor import Linked, Measured, filled
from jaxkf.model.transition import Transition
from jaxkf.numerics import linalg
from jaxkf.numerics.angles import wrap
from jaxkf.numerics.node import static
from jaxkf.types import Covariance, MethodState, State

MOST_STATES = 5000


class GaussianFilter(Method):
    """A filter whose state is a mean and a covariance."""

    fuses: ClassVar[bool] = True
    keeps_noise: ClassVar[bool] = False  # `expand` adds nothing to the model's noise, so the noise's floor still holds
    _: KW_ONLY
    square_root: bool = static(default=False)

    def expand(self, function: Transition, state: Normal) -> Linear:
        """A linear function with Gaussian noise that stands in for `function` over `state`."""
        raise NotImplementedError

    def measure(self, state: Normal, row: Row) -> Linear:
        """The linear stand-in for the observation."""
        return self.expand(row.observation, state)

    def init(self, mean: State, cov: Covariance, row: Row) -> Normal:
        if len(mean) > MOST_STATES:
            raise ValueError(f"{len(mean):,} states are over the limit of {MOST_STATES:,} for this method. Use EnKF.")
        return Normal(mean, linalg.ldl(cov) if self.square_root else linalg.dense(cov))

    def predict(self, state: Normal, row: Row) -> Normal:
        return self.advance(state, row)[0]

    def advance(self, state: Normal, row: Row) -> tuple[Normal, Linear]:
        """The prediction, and the linear dynamics that made it."""
        linear = self.expand(row.dynamics, state)
        return Normal(wrap(linear.mean, row.angles), propagate(state.cov, linear)), linear

    def correct(self, state: Normal, row: Row) -> tuple[Correction, Array]:
        """The update and its log-likelihood."""
        if isinstance(row.observation, Measured):
            return self._correct_by_family(state, row)
        floor = row.observation.noise_floor if self.keeps_noise else None
        return condition(state.cov, self.measure(*row.guard(state)), row.y, row.observation.angles, floor)

    def _correct_by_family(self, state: Normal, row: Row) -> tuple[Correction, Array]:
        guarded, row = row.guard(state)
        sensor = row.observation.linked
        assert isinstance(sensor, Linked)
        family = sensor.family(guarded.mean)
        if not family.is_gaussian:
            linear = self.expand(sensor, guarded)
            return condition_on_family(state.cov, linear, family, sensor.location(guarded.mean), row.y)
        y = sensor.on_scale(row.y, guarded.mean)
        linear = self.measure(guarded, replace(row, observation=sensor, y=y))
        correction, log_likelihood = condition(state.cov, linear, y, ())
        return correction, log_likelihood + jnp.where(row.seen, family.log_slope(filled(row.y)), 0).sum()

    def update(self, state: Normal, row: Row) -> tuple[Normal, Evidence]:
        correction, log_likelihood = self.correct(state, row)
        after = Normal(wrap(state.mean + correction.shift, row.angles), correction.cov)
        reported = correction if correction.working is None else correction.working
        found = evidence(log_likelihood, reported.innovations, reported.variances)
        negative = (correction.variances < 0).any() | ((after.variances < 0).any() & (found.fault == 0))
        fault = jnp.where(negative, jnp.int32(Fault.VARIANCE), found.fault)
        return after, found._replace(fault=fault, rounded=correction.rounded, working=correction.working)

    def more_precise(self) -> Method | None:
        return None if self.square_root else self._replace(square_root=True)

    def follows_one_path(self) -> bool:
        return True

    def is_finite(self, state: Normal) -> Array:
        return jnp.isfinite((state.mean + state.variances).sum())

    def summarize(self, state: MethodState, angles: tuple[int, ...]) -> dict[str, Array]:
        cov = linalg.multiply_out(state.cov)
        return {"mean": wrap(state.mean, angles), "cov": cov}

    def expect(self, state: Normal, row: Row) -> tuple[Array, Array]:
        linear = self.expand(row.observation, state)
        cov = linalg.multiply_out(propagate(state.cov, linear))
        return wrap(linear.mean, row.observation.angles), linalg.symmetrize(cov)

    def begin_smoothing(self, filtered: Normal, row: Row) -> MethodState:
        return smoother.begin(filtered)

    def smooth(self, filtered: Normal, later: MethodState, row: Row) -> MethodState:
        # Repeating the forward step is cheaper than storing it.
        predicted, dynamics = self.advance(filtered, row)
        correction, _ = self.correct(predicted, row)
        return smoother.backward(filtered, dynamics, correction, later)


def with_noise_as_state(
    expand: Callable[[Callable, Normal], Linear], function: Bound | Fading, state: Normal
) -> Linear:
    """Linearise a function whose noise is not added, over the state and the noise together."""
    n = len(state.mean)
    noise = function.source_cov(state.mean, state.mean)
    of_state, of_noise = linalg.ldl(state.cov), linalg.ldl(noise)
    lower = jax.scipy.linalg.block_diag(of_state.lower, of_noise.lower)
    cov = linalg.Factor(lower, jnp.concatenate([of_state.pivots, of_noise.pivots]))
    joint = expand(lambda z: function.mean(z[:n], z[n:]), Normal(jnp.pad(state.mean, (0, len(noise))), cov))
    return Linear(joint.mean, joint.jacobian[:, :n], joint.noise + linalg.congruence(joint.jacobian[:, n:], noise))
