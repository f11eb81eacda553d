"""A first, rough course of a rhythm whose period is about known, by complex demodulation.

In each of a row of overlapping windows, the readings are regressed on a line and on a sinusoid that follows the present
guess of the phase. How that sinusoid turns from one window to the next corrects the guess.
"""

from typing import NamedTuple

import numpy as np

from jaxkf.systems.rhythms.waveform import OVERTONE_SDS, OVERTONES

_WINDOWS_PER_CYCLE = 3
_WINDOW_SD = 0.5  # in periods
_REACH = 3.5  # of a window, in its sds
_PASSES = 3
_TURN_SD = 3.0  # in windows, over which the turning is averaged
_FAINT = 0.02  # share of the mean power, below which a window's turning says little
_MOST_CHANGE = 1.5  # factor on the usual period
_TRANSIENT_TIMES = (0.02, 0.04, 0.08, 0.16)  # in periods


class Sketch(NamedTuple):
    """The curves at some times, and the waveform that goes with them."""

    times: np.ndarray
    phase: np.ndarray
    period: np.ndarray
    amplitude: np.ndarray
    baseline: np.ndarray
    overtones: np.ndarray  # (OVERTONES,), complex: relative to the fundamental

    def at(self, times: np.ndarray) -> "Sketch":
        curves = (
            np.interp(times, self.times, each) for each in (self.phase, self.period, self.amplitude, self.baseline)
        )
        phase, period, amplitude, baseline = curves
        return Sketch(times, phase, period, amplitude, baseline, self.overtones)

    @property
    def overtone_waves(self) -> np.ndarray:
        """(T, OVERTONES), complex: each overtone at the size of the fundamental."""
        return self.amplitude[:, None] * np.exp(1j * self.phase[:, None] * np.arange(2, 2 + OVERTONES))

    @property
    def readings(self) -> np.ndarray:
        return self.baseline + self.amplitude * np.cos(self.phase) + (self.overtone_waves @ self.overtones.conj()).real


class Transient(NamedTuple):
    size: float  # at the first reading
    time: float  # constant


def first_transient(times: np.ndarray, readings: np.ndarray, period: float) -> Transient:
    """The decay that explains most of the first two cycles, beside a line and a waveform of changing size."""
    cycles = (times - times[0]) / period
    early = slice(0, max(np.searchsorted(cycles, 2), 16))
    cycles, readings = cycles[early], readings[early]
    first, second = np.exp(2j * np.pi * cycles), np.exp(4j * np.pi * cycles)
    waves = np.column_stack([first, first * cycles, second])
    others = np.column_stack([np.vander(cycles, 2), waves.real, waves.imag])
    found = []
    for time in _TRANSIENT_TIMES:
        design = np.column_stack([np.exp(-cycles / time), others])
        weights = np.linalg.lstsq(design, readings, rcond=1e-3)[0]
        found.append((np.sum((readings - design @ weights) ** 2), Transient(weights[0], time * period)))
    return min(found)[1]


def demodulate(times: np.ndarray, readings: np.ndarray, period: float) -> Sketch:
    """The times increase, and the readings are finite."""
    from scipy.integrate import cumulative_trapezoid
    from scipy.ndimage import gaussian_filter1d

    centres = np.linspace(times[0], times[-1], round(_WINDOWS_PER_CYCLE * np.ptp(times) / period) + 2)
    usual = 2 * np.pi / period
    speed = np.full(len(centres), usual)
    for _ in range(_PASSES):
        carrier = cumulative_trapezoid(speed, centres, initial=0)
        baseline, phasors = _regressions(times, readings, np.interp(times, centres, carrier), centres, period)
        turns = phasors[1:] * phasors[:-1].conj()
        turns = gaussian_filter1d(turns, _TURN_SD, mode="constant") + _FAINT * np.abs(turns).mean()
        correction = np.interp(centres, (centres[1:] + centres[:-1]) / 2, np.angle(turns) / np.diff(centres))
        speed = np.clip(speed + correction, usual / _MOST_CHANGE, usual * _MOST_CHANGE)
    amplitude = np.sqrt(gaussian_filter1d(np.abs(phasors) ** 2, 1, mode="nearest"))
    phase = carrier + np.unwrap(np.angle(phasors))
    sinusoid = Sketch(centres, phase, 2 * np.pi / speed, amplitude, baseline, np.zeros(OVERTONES))
    return sinusoid._replace(overtones=_overtones(sinusoid.at(times), readings))


def _overtones(sinusoid: Sketch, readings: np.ndarray) -> np.ndarray:
    """A ridge regression, since sparse rows cannot tell the higher ones apart."""
    rest, waves = readings - sinusoid.readings, sinusoid.overtone_waves
    design = np.hstack([waves.real, waves.imag])
    ridge = np.diag(rest.var() / np.tile(OVERTONE_SDS, 2) ** 2)
    cosines, sines = np.linalg.lstsq(design.T @ design + ridge, design.T @ rest)[0].reshape(2, -1)
    return cosines + 1j * sines


def _regressions(
    times: np.ndarray, readings: np.ndarray, phases: np.ndarray, centres: np.ndarray, period: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each window's level, and its phasor z in Re(z exp(i phase)). Windows in a gap take after their neighbours."""
    sd = _WINDOW_SD * period
    firsts, lasts = np.searchsorted(times, [centres - _REACH * sd, centres + _REACH * sd])
    found, is_known = np.zeros((len(centres), 4)), np.zeros(len(centres), bool)
    for window, (centre, first, last) in enumerate(zip(centres, firsts, lasts, strict=True)):
        away, phase = (times[first:last] - centre) / sd, phases[first:last]
        roots = np.exp(-(away**2) / 4)
        design = np.column_stack([np.ones_like(away), away, np.cos(phase), -np.sin(phase)])
        found[window], _, rank, _ = np.linalg.lstsq(design * roots[:, None], readings[first:last] * roots, rcond=0.1)
        is_known[window] = rank == 4
    is_known |= not is_known.any()
    level, _, real, imaginary = (np.interp(centres, centres[is_known], each) for each in found[is_known].T)
    return level, real + 1j * imaginary
