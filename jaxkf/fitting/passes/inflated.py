"""A Gaussian filter that can doubt its model, and that keeps its prediction beside its estimate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxkf.filters.gaussian import GaussianFilter
from jaxkf.filters.kalman import Normal, propagate
from jaxkf.filters.kalman_bucy import KalmanBucy
from jaxkf.filters.method import Evidence, Fault, Method, Row, first_fault
from jaxkf.model.bound import Linear
from jaxkf.numerics import linalg


class Stepped(NamedTuple):
    """The filter's state, and what its update started from."""

    filtered: Normal
    predicted: Array  # (n, n): the covariance before the update
    added: Array  # (n, n): the share of it that the dynamics' noise added


class Inflated(Method):
    """The state's variances grow by `extra` before every update.

    Added before the prediction instead, it would reward dynamics for being fast enough to erase it.
    """

    fuses = True
    inner: GaussianFilter
    extra: Array | None  # (n,); None where there is no covariance to add to

    def init(self, mean: Array, cov: Array, row: Row) -> Stepped:
        return Stepped(self.inner.init(mean, cov, row), linalg.dense(cov), linalg.dense(cov))

    def predict(self, state: Stepped, row: Row) -> Stepped:
        predicted = self.inner.predict(state.filtered, row)
        cov = linalg.multiply_out(predicted.cov)
        return Stepped(predicted, cov, cov)

    def step(self, state: Stepped, row: Row, first: Array) -> tuple[Stepped, Evidence]:
        def advance(before: Normal) -> tuple[Normal, Array]:
            predicted, linear = self.inner.advance(before, row)
            return predicted, linalg.dense(linear.noise)

        predicted, added = lax.cond(first, lambda same: (same, state.added), advance, state.filtered)
        failed = ~self.inner.is_finite(predicted)
        predicted = self._widen(predicted, row)
        if isinstance(self.inner, KalmanBucy):  # which has no separate update
            filtered, evidence = self.inner.step(self._widen(state.filtered, row), row, first)
        else:
            filtered, evidence = self.inner.update(predicted, row)
        fault = first_fault((failed, Fault.DYNAMICS), (evidence.fault != 0, evidence.fault))
        return Stepped(filtered, linalg.multiply_out(predicted.cov), added), evidence._replace(fault=fault)

    def _widen(self, state: Normal, row: Row) -> Normal:
        if self.extra is None:
            return state
        extra = self.extra
        if row.own_states is not None:  # a wider error of the sensor would keep the state from following the data
            extra = jnp.where(jnp.arange(len(extra)) < row.own_states, extra, 0)
        if not isinstance(state.cov, linalg.Factor):
            return state._replace(cov=linalg.add(state.cov, extra))
        wider = Linear(state.mean, jnp.eye(len(state.mean)), extra, lambda same: same)
        return state._replace(cov=propagate(state.cov, wider))

    def summarize(self, state: Stepped, angles: tuple[int, ...]) -> dict[str, Array]:
        return self.inner.summarize(state.filtered, angles) | {"predicted": state.predicted, "added": state.added}
