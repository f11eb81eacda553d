"""The Kalman-Bucy filter and its extended and second-order forms, for continuous measurements."""

import dataclasses
from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax import Array, lax

from jaxkf.filters import density
from jaxkf.filters.ekf import EKF
from jaxkf.filters.gaussian import GaussianFilter
from jaxkf.filters.kalman import Normal
from jaxkf.filters.method import Evidence, Fault, Row, first_fault
from jaxkf.filters.second_order import SecondOrder
from jaxkf.model.bound import Linear
from jaxkf.model.eventful import Eventful
from jaxkf.model.flow import Flow
from jaxkf.model.pieces import ODE
from jaxkf.model.transition import Transition
from jaxkf.numerics import linalg
from jaxkf.numerics.angles import wrap
from jaxkf.numerics.linalg import matmul, matvec
from jaxkf.numerics.node import static
from jaxkf.ode.solution import solve
from jaxkf.types import Covariance, MethodState, State

_FORMS = {"extended": EKF(), "truncated": SecondOrder(truncated=True), "gaussian": SecondOrder()}


class KalmanBucy(GaussianFilter):
    """The filter for an `ODE` that is measured continuously: dz = h(x) dt + dv, with v of intensity r.

        dm/dt = f(m) + P H' (y - h(m)) / r,        dP/dt = A P + P A' + Q - P H' H P / r

    Each row of `ys` is the signal's average since the row before, and the observation's `cov` is that average's
    variance, r / dt. So the same model serves `EKF`, which this approaches as dt shrinks. With no time between
    rows, as at the first, the equations reduce to a discrete update.

    Args:
        form: "extended", or the second-order "truncated" or "gaussian"; see `SecondOrder`.

    >>> import jaxkf
    >>> dt, r = 0.1, 4.0
    >>> walk = jaxkf.linear(0.0, 1.0, Q=1.0, R=r / dt, initial=jaxkf.Gaussian(0.0, cov=1.0), continuous=True)
    >>> result = jaxkf.filter(walk, {}, jnp.zeros(200), times=dt * jnp.arange(200), method=KalmanBucy())
    >>> print(f"{result.variance[-1, 0]:.3f}")  # sqrt(Q r)
    2.000
    """

    _: KW_ONLY
    form: str = static(default="extended")

    def __post_init__(self) -> None:
        if self.form not in _FORMS:
            raise ValueError(f"form must be one of {', '.join(_FORMS)}, not {self.form!r}.")
        if self.square_root:
            raise ValueError("KalmanBucy has no square-root form. Use EKF(square_root=True).")

    def init(self, mean: State, cov: Covariance, row: Row) -> Normal:
        if row.own_states is not None:
            raise ValueError("KalmanBucy cannot take noise.Correlated, whose error moves from row to row. Use EKF.")
        if isinstance(row.dynamics, Eventful):
            raise ValueError("KalmanBucy cannot take events. Use EKF.")
        if not isinstance(row.dynamics, Flow):
            raise ValueError("KalmanBucy needs ODE dynamics. For a Map, use EKF or SecondOrder.")
        if row.observation.piece.noise is not None and row.observation.has_density:
            raise ValueError("KalmanBucy needs Normal noise, as its measurement is continuous. Use EKF.")
        return super().init(mean, cov, row)

    def expand(self, function: Transition, state: Normal) -> Linear:
        return _FORMS[self.form].expand(function, state)

    def follows_one_path(self) -> bool:
        return False  # it also measures between the rows

    def more_precise(self) -> None:
        return None

    def step(self, state: Normal, row: Row, first: Array) -> tuple[Normal, Evidence]:
        # The first row needs no integration, which a wide prior would make too stiff for float32.
        return lax.cond(first, lambda state: self.update(state, row), lambda state: self._cross(state, row), state)

    def _cross(self, state: Normal, row: Row) -> tuple[Normal, Evidence]:
        after, log_likelihood, noise = self._integrate(state, row, len(state.mean))
        # These serve diagnostics alone, and cost nothing when unused.
        found = density.evidence_from_moments(log_likelihood, *self.expect(self.predict(state, row), row), row)
        failed = ~self.is_finite(after)
        fault = first_fault(((noise == 0).any(), Fault.NOISELESS), (failed, Fault.DYNAMICS), (failed == 0, found.fault))
        after = after._replace(mean=wrap(after.mean, row.angles))
        return after, found._replace(fault=fault, rounded=jnp.asarray(False))

    def _integrate(self, state: Normal, row: Row, n: int) -> tuple[Normal, Array, Array]:
        """Cross one interval. Return the state, the log-likelihood and each channel's noise variance at the start.

        Entries of the state past the first n have no dynamics, and change only through the measurement.
        """
        flow = row.dynamics
        size = len(state.mean)
        assert isinstance(flow, Flow)
        flow = dataclasses.replace(flow, drift=dataclasses.replace(flow.drift, piece=_adaptive(flow.drift.piece)))
        # The solver sees one vector: the mean, the covariance and the log-likelihood so far.
        pack = lambda mean, cov, total: jnp.concatenate([mean, jnp.ravel(cov), total[None]])
        unpack = lambda y: (y[:size], y[size:-1].reshape(size, size), y[-1])

        def measure(own: Normal) -> tuple[Array, ...]:
            own, guarded = row.guard(own)
            linear = self.expand(guarded.observation, own)
            difference = density.residual(row.y, linear.mean, row.observation.angles)
            return linalg.decorrelate(linear.noise, row.seen, difference, linear.jacobian)

        def rate(packed: Array, fraction: Array) -> Array:
            mean, cov, _ = unpack(packed)
            own = Normal(mean[:n], cov[:n, :n])
            drift = self.expand(flow.at(fraction), own)
            # Curvature adds variance in dt^2, which vanishes; only the diffusion counts.
            diffusion = linalg.dense(flow.at(fraction).mean_and_noise(own.mean)[1])
            noise, difference, jacobian = measure(own)
            cross = matmul(jacobian, cov[:n])  # H P
            precision = linalg.reciprocal(noise)
            half = jnp.pad(matmul(drift.jacobian, cov[:n]), ((0, size - n), (0, 0)))  # A P
            growth = (half + half.T + jnp.pad(diffusion, (0, size - n))) * flow.span
            mean_rate = jnp.pad(drift.mean, (0, size - n)) * flow.span + matvec(cross.T, difference * precision)
            trace = ((cross[:, :n] * jacobian).sum(1) * precision).sum()  # of H P H' / r
            log_likelihood_rate = density.log_density(difference, noise, row.y, row.y) - trace / 2
            return pack(mean_rate, growth - linalg.congruence(cross.T, precision), log_likelihood_rate)

        def scale(sizes: Array) -> Array:
            mean, cov, total = unpack(sizes)
            spread = jnp.sqrt(linalg.diagonal(cov))
            return pack(mean + spread, linalg.outer(spread, spread), 1 + total)

        solver = flow.solver(state.mean[:n])
        start = pack(state.mean, state.cov, jnp.zeros((), state.mean.dtype))
        mean, cov, total = unpack(solve(solver, rate, start, scale))
        after = Normal(mean, linalg.symmetrize(cov))
        noise, _, _ = measure(Normal(state.mean[:n], state.cov[:n, :n]))  # type: ignore[call-overload]
        return after, total, noise

    def begin_smoothing(self, filtered: Normal, row: Row) -> MethodState:
        return filtered

    def smooth(self, filtered: Normal, later: MethodState, row: Row) -> MethodState:
        """Carry a frozen copy of the state across the interval, then regress the copy on the state."""
        n = len(filtered.mean)
        twice = Normal(jnp.tile(filtered.mean, 2), jnp.tile(linalg.multiply_out(filtered.cov), (2, 2)))
        (mean, cov), _, _ = self._integrate(twice, row, n)
        lower, pivots = linalg.ldl(cov)
        gain = linalg.solve_upper(lower[:n, :n].T, lower[n:, :n].T).T
        left = linalg.congruence(lower[n:, n:], jnp.maximum(pivots[n:], 0))
        shift = matvec(gain, wrap(later.mean - mean[:n], row.angles))
        return Normal(mean[n:] + shift, linalg.symmetrize(left + linalg.congruence(gain, later.cov)))


def _adaptive(ode: ODE) -> ODE:
    """The gain makes these equations faster than the drift alone, so a step that suits the drift will not do."""
    return ode._replace(solver="adaptive") if ode.solver in ("euler", "rk4") else ode
