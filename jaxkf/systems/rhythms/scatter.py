"""How a recording scatters about its sketch: in the readings, and in the phase from one cycle to the next.

A filter's likelihood is ruled by the steps from row to row. Left to it, the phase's jitter would explain the sensor's
noise, and the sensor's lingering error the baseline. So both are measured here, on the time scale of the cycles.
"""

from typing import NamedTuple

import numpy as np

from jaxkf.systems.rhythms.demodulation import Sketch
from jaxkf.systems.rhythms.spectrum import Grid

WOBBLE_TIME = 1 / 8  # in periods
_DRIFT_TIMES = np.geomspace(0.005, 0.3, 8)  # in periods; whatever is slower belongs to the baseline
_RATIOS = np.geomspace(0.2, 200, 18)  # of a lingering error's sd to that of the white noise
_UNTOUCHED = 1.5  # times the rhythm's frequency, from where the sketch takes nothing from the noise
_JITTERS = np.geomspace(0.001, 0.3, 24)
_USUAL_JITTER, _JITTER_LOG_SD = 0.015, 1.2  # its log-normal prior
_WANDERS = np.geomspace(0.001, 0.2, 8)  # sd of the period's relative change in one cycle
# Autocovariances of the second differences of means over one cycle, at the lags 0, 1 and 2:
_OF_RANDOM_WALK = np.array([6, -2, -1]) / 6
_OF_ITS_INTEGRAL = np.array([66, 26, 1]) / 120


class Errors(NamedTuple):
    """The model's three kinds of error. Each field may be an array, for many candidates at once."""

    noise_sd: np.ndarray
    drift_sd: np.ndarray
    drift_time: np.ndarray
    wobble_sd: np.ndarray

    def spectrum(self, frequencies: np.ndarray | float, period: float, step: float) -> np.ndarray:
        """On rows `step` apart, scaled so that white noise has its variance."""
        kept = np.exp(-step / self.drift_time)
        drift = (1 - kept**2) / (1 - 2 * kept * np.cos(2 * np.pi * frequencies * step) + kept**2)
        wobble_time = WOBBLE_TIME * period
        wobble = 4 * wobble_time / step / (1 + (2 * np.pi * frequencies * wobble_time) ** 2) ** 2
        return self.noise_sd**2 + self.drift_sd**2 * drift + self.wobble_sd**2 * wobble


def errors_of(times: np.ndarray, residuals: np.ndarray, period: float) -> Errors:
    """The errors with the highest Whittle likelihood."""
    grid = Grid(times)
    bands = grid.bands
    is_used = bands.centres > min(_UNTOUCHED * grid.period(period), grid.size / 2)
    powers, counts = bands.means(grid.transform(residuals) ** 2)[is_used], bands.counts[is_used]
    drift_times = np.unique(np.maximum(_DRIFT_TIMES * period, grid.step))  # a shorter one is white noise
    tried = Errors(*(each.reshape(-1, 1) for each in np.meshgrid(1.0, _RATIOS, drift_times, _RATIOS)))
    shapes = tried.spectrum(1 / grid.period(bands.centres[is_used]), period, grid.step)
    variances = (powers / shapes) @ counts / counts.sum()
    best = (np.log(shapes * variances[:, None]) @ counts).argmin()
    found, sd = Errors(*(each[best, 0] for each in tried)), np.sqrt(variances[best])
    return Errors(sd, sd * found.drift_sd, found.drift_time, sd * found.wobble_sd)


def jitter_of(times: np.ndarray, readings: np.ndarray, sketch: Sketch, errors: Errors) -> float:
    """The sd that the phase gains by chance in one cycle, in cycles: its posterior median.

    Each cycle's phase is a random walk, plus the integral of another for a changing period, plus the errors' effect.
    """
    from scipy.linalg import cho_solve_banded, cholesky_banded

    phases, variances = _by_cycle(times, readings, sketch, errors)
    bends = np.diff(phases, 2)
    if not len(bends):
        return _USUAL_JITTER
    before, at, after = variances[:-2], variances[1:-1], variances[2:]
    of_errors = np.array([before + 4 * at + after, -2 * (at + after), after])

    def log_likelihood(jitter: float, wander: float) -> float:
        root = cholesky_banded(
            of_errors + (jitter**2 * _OF_RANDOM_WALK + wander**2 * _OF_ITS_INTEGRAL)[:, None], lower=True
        )
        return -np.log(root[0]).sum() - bends @ cho_solve_banded((root, True), bends) / 2

    table = np.array([[log_likelihood(jitter, wander) for wander in _WANDERS] for jitter in _JITTERS])
    posterior = np.logaddexp.reduce(table, 1) - (np.log(_JITTERS / _USUAL_JITTER) / _JITTER_LOG_SD) ** 2 / 2
    weights = np.exp(posterior - posterior.max())
    return float(np.exp(np.interp(weights.sum() / 2, weights.cumsum() - weights / 2, np.log(_JITTERS))))


def _by_cycle(times: np.ndarray, readings: np.ndarray, sketch: Sketch, errors: Errors) -> tuple[np.ndarray, np.ndarray]:
    """The phase in the middle of even stretches of about one cycle, and its variance, both counted in cycles."""
    count = max(round(np.ptp(sketch.phase) / (2 * np.pi)), 1)
    edges = np.linspace(times[0], times[-1], count + 1)
    period = edges[1] - edges[0]
    stretch = np.clip(np.searchsorted(edges, times) - 1, 0, count - 1)
    total = lambda values: np.bincount(stretch, values, count)
    at_rows, middles = sketch.at(times), sketch.at(edges[1:] - period / 2)
    slopes = -at_rows.amplitude * np.sin(at_rows.phase)
    sensitivities = np.maximum(total(slopes**2), np.finfo(float).tiny)
    leads = total(slopes * (readings - at_rows.readings)) / sensitivities
    per_row = errors.spectrum(1 / period, period, Grid(times).step)
    variances = np.minimum(per_row, sensitivities * np.pi**2) / sensitivities  # at worst, any phase will do
    return (middles.phase + np.clip(leads, -np.pi, np.pi)) / (2 * np.pi), variances / (2 * np.pi) ** 2
