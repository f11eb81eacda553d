"""What a recording looks like, in a few numbers that do not depend on when its peaks come."""

import dataclasses
from typing import NamedTuple

import numpy as np

_MOST_POINTS = 2**14
_TROUGH = -0.15  # in the autocorrelation, which a rhythm reaches after half a cycle
_FEWEST_CYCLES = 3
_SMOOTHING = 1 / 16  # of a cycle
_PROMINENCE = 0.5  # standard deviations by which a peak stands out


class Features(NamedTuple):
    """Each is NaN where it does not apply."""

    spread: float
    skew: float
    early_correlation: float  # at the lag by which the data have lost half of theirs
    late_correlation: float  # after half a cycle; without a rhythm, at three times the early lag
    peak_spacing: float
    peak_height: float  # above the troughs beside it


@dataclasses.dataclass(frozen=True)
class Gauge:
    """Measures recordings made at the same times, with the lags and the smoothing that suit one of them."""

    times: np.ndarray
    even: np.ndarray
    early: int
    late: int
    is_rhythm: bool

    @staticmethod
    def suiting(times: np.ndarray, values: np.ndarray) -> "Gauge":
        """The times do not decrease, and the values are finite and not all alike."""
        even = np.linspace(times[0], times[-1], min(len(times), _MOST_POINTS))
        resampled = np.interp(even, times, values)
        longest = len(even) // (2 * _FEWEST_CYCLES)
        early = _first(_autocorrelation(resampled)[:longest] < 0.5)
        swings = _autocorrelation(resampled - np.polynomial.Polynomial.fit(even, resampled, 2)(even))
        half_cycle = int(swings[: 3 * _first(swings < 0)].argmin())
        is_rhythm = bool(swings[half_cycle] < _TROUGH and 1 < half_cycle <= longest)
        return Gauge(times, even, early, half_cycle if is_rhythm else 3 * early, is_rhythm)

    @property
    def step(self) -> float:
        return float(self.even[1] - self.even[0])

    @np.errstate(all="ignore")
    def __call__(self, values: np.ndarray) -> Features:
        level, spread = values.mean(), values.std()
        skew = np.mean(((values - level) / spread) ** 3)
        correlations = _autocorrelation(np.interp(self.even, self.times, values))
        times, heights = self.peaks(values)
        spacing = np.diff(times).mean() if len(times) > 1 else np.nan
        height = heights.mean() if len(times) else np.nan
        return Features(spread, skew, correlations[self.early], correlations[self.late], spacing, height)

    def peaks(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their times and heights."""
        from scipy.ndimage import gaussian_filter1d
        from scipy.signal import find_peaks

        if not self.is_rhythm:
            return np.empty(0), np.empty(0)
        smooth = gaussian_filter1d(np.interp(self.even, self.times, values), _SMOOTHING * 2 * self.late, mode="nearest")
        swings = smooth - gaussian_filter1d(smooth, 2 * self.late)
        rows, found = find_peaks(smooth, prominence=_PROMINENCE * swings.std())
        return self.even[rows], found["prominences"]


def _autocorrelation(values: np.ndarray) -> np.ndarray:
    power = np.abs(np.fft.rfft(values - values.mean(), 2 * len(values))) ** 2
    covariances = np.fft.irfft(power)[: len(values)]
    return covariances / covariances[0]


def _first(holds: np.ndarray) -> int:
    """The first index at which it holds, or else the length."""
    return int(np.argmax(np.r_[holds, True]))
