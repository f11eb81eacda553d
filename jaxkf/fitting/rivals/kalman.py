"""The Kalman filter of a linear system, and its likelihood's derivatives in the noise, over all rows at once in NumPy.

A rival adds noise that the fit's compiled filter does not have. Filtering it here costs no compiling.

The measurements have some covariance V. The filter turns any vector v over them into standardised innovations z, with
z'z = v' V^-1 v. The derivatives come from the disturbance smoother (Koopman and Shephard, Biometrika 79:823, 1992).
"""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.quadratic.gains import Gains
from jaxkf.fitting.quadratic.recurrence import accumulate, accumulate_covariances


class System(NamedTuple):
    """x_k = F x_(k-1) + w and y_k = H x_k + v, for N rows. F is zero at each series' first row."""

    transition: np.ndarray  # (N, n, n): F
    state_noise: np.ndarray  # (N, n, n): the covariance of w
    sensor: np.ndarray  # (N, m, n): H
    sensor_noise: np.ndarray  # (N, m, m): the covariance of v
    seen: np.ndarray  # (N, m)


class Slope(NamedTuple):
    """The derivative of a system in one noise level. It is None for a part that does not change."""

    states: slice  # the block of k states that it concerns
    state_noise: np.ndarray | None = None  # (N, k, k)
    sensor_noise: np.ndarray | None = None  # (N, m, m)
    transition: np.ndarray | None = None  # (N, k, k), of a block that no other state enters


class Response(NamedTuple):
    """How the filter responds to changes, which stand on the last axis."""

    filtered: np.ndarray  # (N, n, k): of the mean
    predictions: np.ndarray  # (N, m, k): of the predicted measurement, standardised


class Scores(NamedTuple):
    """A level with the slope dV has the score (found - expected) / 2. P is V^-1 less what the unknowns absorb."""

    found: np.ndarray  # (h,): y' P dV P y
    expected: np.ndarray  # (h,): the trace of P dV
    pulls: np.ndarray  # (N, m, h): dV P y, standardised


@dataclasses.dataclass(frozen=True, eq=False)
class Kalman(Gains):
    system: System

    @property
    def transition(self) -> np.ndarray:
        return self.system.transition

    @cached_property
    def sensor(self) -> np.ndarray:
        return self.system.sensor * self.system.seen[..., None]

    @cached_property
    def _sensor_noise(self) -> np.ndarray:
        """A missing channel gets the variance 1, and so adds nothing to a log-determinant."""
        seen = self.system.seen
        return np.where(seen[:, :, None] & seen[:, None], self.system.sensor_noise, np.eye(seen.shape[1]))

    def _whitening_of(self, states: np.ndarray) -> np.ndarray:
        return _inverse_root(self.sensor @ states @ self.sensor.mT + self._sensor_noise)

    @cached_property
    def _filtered(self) -> np.ndarray:
        """(N, n, n): the covariance after each row."""
        transition, added = self.system.transition, self.system.state_noise
        if not added.any():
            return added
        white_sensor = self._whitening_of(added) @ self.sensor
        gain = added @ white_sensor.mT
        felt = white_sensor @ transition
        return _covariances(_Stretch(transition - gain @ felt, added - gain @ gain.mT, felt.mT @ felt))

    @cached_property
    def predicted(self) -> np.ndarray:
        transition = self.system.transition
        return transition @ _before(self._filtered) @ transition.mT + self.system.state_noise

    @cached_property
    def whitening(self) -> np.ndarray:
        return self._whitening_of(self.predicted)

    @cached_property
    def log_determinant(self) -> float:
        """Of V."""
        return float(-2 * np.log(np.einsum("kii->ki", self.whitening)).sum())

    def respond(self, states: np.ndarray, measurements: np.ndarray) -> Response:
        """The response to changes in the first few predicted states (N, <= n, k) and in the measurements' means."""
        count = states.shape[1]
        direct = self.whitening @ (measurements * self.system.seen[..., None])
        filtered = accumulate(self.carried, self.kept[..., :count] @ states - self.gain @ direct)
        carried_over = (self.white_sensor @ self.system.transition) @ _before(filtered)
        return Response(filtered, carried_over + self.white_sensor[..., :count] @ states + direct)

    def scores(self, innovations: np.ndarray, slopes: Sequence[Slope]) -> Scores:
        """The restricted likelihood's derivatives.

        Args:
            innovations: (N, m, 1 + k). First the residuals, then the responses to a root of the unknowns' covariance.
        """
        onward = _after(self.system.transition)
        white_sensor = self.white_sensor
        # r and N of the smoother: the derivative in each predicted state, and its variance.
        adjoints = self.adjoints(innovations)
        variances = accumulate_covariances(self.backwards, (white_sensor.mT @ white_sensor)[::-1, None])[::-1, 0]
        # u and D: the same for each measurement.
        reach = onward @ self.gain
        whitening = self.whitening * self.system.seen[..., None]
        weights = whitening.mT @ (innovations - reach.mT @ _after(adjoints))
        spread = whitening.mT @ (np.eye(reach.shape[2]) + reach.mT @ _after(variances) @ reach) @ whitening

        residual, absorbed = adjoints[..., :1], adjoints[..., 1:]
        variances = variances - absorbed @ absorbed.mT
        spread = spread - weights[..., 1:] @ weights[..., 1:].mT
        found, expected = np.zeros((2, len(slopes)))
        on_states = np.zeros((*residual.shape[:2], len(slopes)))
        on_measurements = np.zeros((*weights.shape[:2], len(slopes)))
        for number, slope in enumerate(slopes):
            block, column = slope.states, slice(number, number + 1)
            if slope.state_noise is not None:
                on_states[:, block, column] = slope.state_noise @ residual[:, block]
                expected[number] += np.sum(slope.state_noise * variances[:, block, block])
            if slope.sensor_noise is not None:
                on_measurements[..., column] = slope.sensor_noise @ weights[..., :1]
                expected[number] += np.sum(slope.sensor_noise * spread)
            if slope.transition is not None:
                pushes, trace = self._through_transition(slope, innovations, adjoints, variances)
                on_states[:, block, column] += pushes
                expected[number] += trace
        found = (residual * on_states).sum((0, 1)) + (weights[..., :1] * on_measurements).sum((0, 1))
        return Scores(found, expected, self.respond(on_states, on_measurements).predictions)

    def _through_transition(
        self, slope: Slope, innovations: np.ndarray, adjoints: np.ndarray, variances: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """What a change dF adds to `Scores.pulls`, as pushes (N, k, 1) on the states, and to `Scores.expected`."""
        assert slope.transition is not None
        block, change = slope.states, slope.transition
        own = self.system.transition[:, block, block]
        filtered = _before(accumulate(own, self.gain[:, block] @ innovations))
        lagged = _before(self._filtered)[:, block] @ self.system.transition.mT  # with the next predicted state
        trace = np.sum((change @ lagged) * variances[:, block])
        trace -= np.sum(adjoints[:, block, 1:] * (change @ filtered[..., 1:]))
        # V = M Q M', so dV = dM Q M' + M Q dM'. The first half pushes by dF x, and the second works backwards.
        smoothed = filtered[..., :1] + lagged @ adjoints[..., :1]
        later = accumulate(_after(own).mT[::-1], _after(change.mT @ adjoints[:, block, :1])[::-1])[::-1]
        return change @ smoothed + self.system.state_noise[:, block, block] @ later, 2 * float(trace)


class _Stretch(NamedTuple):
    """What some rows do to the filter, given the state before them."""

    carried: np.ndarray  # how the last mean depends on that state
    cov: np.ndarray  # of the last state
    information: np.ndarray  # that the rows hold on that state

    def at(self, rows: slice) -> "_Stretch":
        return _Stretch._make(part[rows] for part in self)


def _covariances(rows: _Stretch) -> np.ndarray:
    """The filtered covariances, by joining rows in pairs (Sarkka and Garcia-Fernandez, IEEE TAC 66:299, 2021)."""
    count, size = rows.cov.shape[:2]
    if count == 1:
        return rows.cov
    first, second = rows.at(slice(0, count - count % 2, 2)), rows.at(slice(1, None, 2))
    shrink = np.linalg.inv(np.eye(size) + first.cov @ second.information)
    onward = second.carried @ shrink
    pairs = _Stretch(
        carried=onward @ first.carried,
        cov=_symmetric(onward @ first.cov @ second.carried.mT) + second.cov,
        information=_symmetric(first.carried.mT @ second.information @ shrink @ first.carried) + first.information,
    )
    found = rows.cov.copy()
    found[1::2] = _covariances(pairs)
    between, before = rows.at(slice(2, None, 2)), found[1:-1:2]
    updated = np.linalg.solve(np.eye(size) + before @ between.information, before)
    found[2::2] += _symmetric(between.carried @ updated @ between.carried.mT)
    return found


def _inverse_root(covariances: np.ndarray) -> np.ndarray:
    if covariances.shape[1] == 1:
        return covariances**-0.5
    return np.linalg.inv(np.linalg.cholesky(covariances))


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.mT) / 2


def _before(values: np.ndarray) -> np.ndarray:
    """Each row's predecessor. What crosses from one series to the next meets a transition of zero."""
    return np.concatenate([values[-1:], values[:-1]])


def _after(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values[1:], values[:1]])
