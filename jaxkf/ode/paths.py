"""Random paths of dx = rate ds + dw, in Ito's sense.

In each step the white noise is projected on a constant and a slope.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxkf.numerics import linalg
from jaxkf.numerics.jaxpr.dependence import used_arguments
from jaxkf.numerics.node import Node, static
from jaxkf.numerics.random import standard_normal
from jaxkf.numerics.tracing import Closure
from jaxkf.ode.runge_kutta import EULER, RungeKutta
from jaxkf.ode.scheme import Outcome, Rate, Scheme, excess, larger, state_excess
from jaxkf.ode.solution import checked
from jaxkf.ode.solver import Solver
from jaxkf.ode.stepping import Step, Trial

_PATIENCE = 30  # see `Solver.run`
_TOLERANCE = 1e-3  # of one step's noise; a random path gains nothing from more
_UNSTABLE = 0.03  # share of a step's whole move, above which its error means that it is unstable
_NOISE_CHANGE = 0.1  # the share by which the noise may change during one step
_FINEST_FOR_NOISE = 1 / 32  # near a zero of the noise, no step would be short enough


def sample(solver: Solver, rate: Rate, noise: Callable[[Array, Array], Array], x: Array, key: Array) -> Array:
    """A path's end. `noise(x, s)` is the covariance per unit of s."""
    rate_closure = Closure.of(rate, x, solver.tolerance)
    noise_closure = Closure.of(noise, x, solver.tolerance)
    varies = any(used_arguments(noise_closure, x, solver.tolerance))

    def stepper_for(scheme: Scheme) -> _Path:
        # After a change of scheme the steps are counted afresh, so the same key would repeat their shocks.
        own_key = key if scheme is solver.scheme else jax.random.split(key)[0]
        return _Path(rate_closure, noise_closure, own_key, solver.tolerance, scheme, varies)

    return solver.run(stepper_for, x, _PATIENCE)


class _Path(Node):
    rate: Closure
    noise: Closure
    key: Array
    tolerance: Array
    scheme: Scheme = static()
    noise_varies: bool = static()

    @property
    def order(self) -> int:
        return self.scheme.order

    def first_memo(self, x: Array) -> Array:
        """Each state's largest size so far."""
        return jnp.abs(x)

    def repeat(self, x: Array, step: Step) -> Array:
        _, shocks = self._shocks(x, step)
        outcome, _ = self._driven(x, step, shocks[:2], jnp.full_like(x, jnp.nan))
        return checked(self.scheme, outcome.after, self.rate, x, step)

    def attempt(self, x: Array, peak: Array, step: Step, is_first: Array) -> Trial:
        if isinstance(self.scheme, RungeKutta) and self.scheme.error_weights is None:
            return Trial(self.repeat(x, step), None)
        cov, shocks = self._shocks(x, step)
        floor = self.scheme.floor * peak
        negligible = self.tolerance * (jnp.abs(x) + floor)
        outcome, own_rate = self._driven(x, step, shocks[:2], negligible)
        after = outcome.after
        # A second path sets the step size. Judging the first would reject large shocks and bias the noise.
        pilot, rate = self._driven(x, step, shocks[2:], negligible)
        spread = linalg.safe_sqrt(linalg.diagonal(cov)) + jnp.abs(pilot.after - after)
        size = larger(x, pilot.after)
        ratio = state_excess(pilot, self.tolerance * (size + floor) + _TOLERANCE * spread, rate, x, step)
        # Only a step that its shock has made unstable is refused for its own error.
        reach = linalg.safe_sqrt(linalg.diagonal(cov)) + jnp.abs(pilot.after - x)
        ratio = jnp.maximum(
            ratio, state_excess(outcome, _UNSTABLE * reach + self.tolerance * (size + floor), own_rate, x, step)
        )
        if self.noise_varies:  # it is held fixed in a step, so it must change little there
            end = step.start + step.size
            at_start = linalg.diagonal(self.noise(x, step.start))
            at_end = linalg.diagonal(self.noise(pilot.after, end))
            change = jnp.nan_to_num(excess(at_end - at_start, _NOISE_CHANGE * larger(at_start, at_end)), nan=jnp.inf)
            ratio = jnp.maximum(ratio, jnp.where(step.size > _FINEST_FOR_NOISE, change**2, 0))
        is_explicit = isinstance(self.scheme, RungeKutta) and self.scheme.reuses_last
        looks_stiff = self.scheme.looks_stiff(pilot.slopes, size) if is_explicit else None  # type: ignore[attr-defined]
        return Trial(after, ratio, jnp.maximum(peak, jnp.abs(after)), peak, looks_stiff)

    def _shocks(self, x: Array, step: Step) -> tuple[Array, Array]:
        """The step's covariance, and four draws with it: a level and a slope for the path, then two for the pilot."""
        cov = self.noise(x, step.start + (0 if self.scheme is EULER else step.size / 2)) * step.size
        normals = standard_normal(jax.random.fold_in(self.key, step.index), (4, len(x)), x.dtype)
        return cov, jax.vmap(linalg.correlate, (None, 0))(cov, normals)

    def _driven(self, x: Array, step: Step, shocks: Array, negligible: Array) -> tuple[Outcome, Rate]:
        """The step under a force with this level and slope, and the rate with that force."""

        def rate(x: Array, s: Array) -> Array:
            # The Legendre polynomial of degree 1, scaled to a mean square of 1 over the step.
            ramp = 0 if self.scheme is EULER else 3**0.5 * (2 * (s - step.start) / step.size - 1)
            return self.rate(x, s) + (shocks[0] + ramp * shocks[1]) / step.size

        return self.scheme.step(rate, x, step, negligible), rate
