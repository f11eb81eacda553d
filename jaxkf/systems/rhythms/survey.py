"""All that is learnt of a recording before its fit. The start, the verdict and the command line each ask for it."""

import dataclasses
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from jaxkf.systems.readings import noise_level
from jaxkf.systems.rhythms.demodulation import Sketch, Transient, demodulate, first_transient
from jaxkf.systems.rhythms.detection import Peak, strongest_peak
from jaxkf.systems.rhythms.scatter import Errors, errors_of, jitter_of
from jaxkf.systems.rhythms.spectrum import Grid

FEWEST_READINGS = 16
_ROWS_PER_CYCLE, _FEWEST_CYCLES = 4, 2
_NEAR = 1.3  # factor on a period that the user expects
_SETTLING = 4  # time constants of the first transient


class Periods(NamedTuple):
    """Those among which a rhythm is sought."""

    shortest: float
    longest: float


@dataclasses.dataclass(frozen=True, eq=False)
class Survey:
    """The times increase, and the readings are finite and not all alike."""

    times: np.ndarray
    readings: np.ndarray
    expected: float | None  # the user's rough period

    @cached_property
    def step(self) -> float:
        return Grid(self.times).step

    @cached_property
    def periods(self) -> Periods:
        span = float(np.ptp(self.times))
        if self.expected is None:
            return Periods(_ROWS_PER_CYCLE * self.step, span / _FEWEST_CYCLES)
        if not 3 * self.step <= self.expected <= span:
            raise ValueError(
                f"period must lie between {3 * self.step:.4g}, which is 3 rows, and the recording's length, "
                f"{span:.4g}, but is {self.expected:g}. Give it in the units of the times."
            )
        return Periods(self.expected / _NEAR, self.expected * _NEAR)

    @cached_property
    def peak(self) -> Peak:
        return strongest_peak(self.times, self.readings, *self.periods)

    @cached_property
    def transient(self) -> Transient:
        return first_transient(self.times, self.readings, self.peak.period)

    @cached_property
    def settled(self) -> np.ndarray:
        """The readings without their first transient."""
        return self.readings - self.transient.size * np.exp((self.times[0] - self.times) / self.transient.time)

    @cached_property
    def sketch(self) -> Sketch:
        return demodulate(self.times, self.settled, self.peak.period)

    @cached_property
    def amplitude(self) -> float:
        return float(np.sqrt(np.mean(self.sketch.amplitude**2)))

    @cached_property
    def residuals(self) -> np.ndarray:
        """About the sketch, and faded in after the transient."""
        weights = 1 - np.exp(-(((self.times - self.times[0]) / (_SETTLING * self.transient.time)) ** 2))
        return weights * (self.settled - self.sketch.at(self.times).readings)

    @cached_property
    def errors(self) -> Errors:
        return errors_of(self.times, self.residuals, self.peak.period)

    @cached_property
    def jitter(self) -> float:
        return jitter_of(self.times, self.settled, self.sketch, self.errors)

    @property
    def most_jitter(self) -> float:
        """Beyond this, a phase that is shaken at every row would make the readings rougher than they are."""
        per_row = 2 * np.pi * self.amplitude * np.sqrt(self.step / self.peak.period)
        return float(noise_level(self.readings) / per_row)


def survey_of(ys: np.ndarray, times: np.ndarray, expected: float | None) -> Survey:
    """From (T,) readings, with NaN where there is none. Those at one time are averaged."""
    is_read = np.isfinite(ys) & np.isfinite(times)
    clock, row = np.unique(times[is_read].astype(float), return_inverse=True)
    if len(clock) < FEWEST_READINGS:
        raise ValueError(f"A rhythm needs readings at {FEWEST_READINGS} times or more, not {len(clock)}.")
    readings = np.bincount(row, ys[is_read]) / np.bincount(row)
    if lies_on_a_line(clock, readings):
        raise ValueError("The readings lie on a straight line, so they show no rhythm. Choose another column.")
    return _remembered(clock.tobytes(), readings.tobytes(), expected)


def lies_on_a_line(times: np.ndarray, readings: np.ndarray) -> bool:
    """Up to rounding, as a column of frame numbers does."""
    line = np.interp(times, times[[0, -1]], readings[[0, -1]])
    return bool(np.abs(readings - line).max() <= 1e-9 * np.abs(readings).max())


@lru_cache(maxsize=4)
def _remembered(times: bytes, readings: bytes, expected: float | None) -> Survey:
    return Survey(np.frombuffer(times), np.frombuffer(readings), expected)
