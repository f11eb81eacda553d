"""The cosine spectrum of a recording, and the spectra of noise without a rhythm.

The coefficients of a cosine transform are close to independent and normal for any slowly changing noise, even a random
walk, and they need no detrending, which would itself make a peak. So a spectrum S has Whittle's log-likelihood

    -1/2 sum over k of (log S_k + c_k^2 / S_k).

Noise without a rhythm is any positive mixture of white noise and of Matern spectra, all of which only fall.
"""

import dataclasses
from functools import cached_property

import numpy as np

_MOST_POINTS = 2**14
_BAND_WIDTH = 0.04  # in log frequency; closer coefficients share one value of the spectrum
# For each power of a Lorentzian, the ratio of one corner frequency to the next. A steeper fall needs a finer choice.
_KNEE_RATIOS = {1: 3.0, 2: 2.0, 30: 1.25}
_UPDATES = 60


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """Even times in place of a recording's own, which increase. Between those, values are interpolated."""

    times: np.ndarray

    @cached_property
    def even(self) -> np.ndarray:
        gaps = np.diff(self.times)
        usual = gaps[gaps < 1.5 * np.quantile(gaps, 0.9)].mean()  # without pauses and missed rows
        count = min(round(np.ptp(self.times) / usual) + 1, _MOST_POINTS)
        return np.linspace(self.times[0], self.times[-1], count)

    @property
    def size(self) -> int:
        return len(self.even)

    @property
    def step(self) -> float:
        return float(self.even[1] - self.even[0])

    def period(self, index: np.ndarray | float) -> np.ndarray:
        """That of the cosine with this index. It is also the index of the cosine with this period."""
        return np.asarray(2 * self.size * self.step / index)

    def transform(self, values: np.ndarray) -> np.ndarray:
        """The coefficients (..., size - 1) of values (..., T), from index 1 on: the mean is left out."""
        from scipy.fft import dct

        right = np.clip(np.searchsorted(self.times, self.even), 1, len(self.times) - 1)
        share = (self.even - self.times[right - 1]) / np.diff(self.times)[right - 1]
        resampled = (1 - share) * values[..., right - 1] + share * values[..., right]
        return dct(resampled, norm="ortho")[..., 1:]

    @cached_property
    def bands(self) -> "Bands":
        return Bands(self.size)


@dataclasses.dataclass(frozen=True, eq=False)
class Bands:
    """The indices 1 to size - 1 in B groups of neighbours, so that fitting a spectrum costs little."""

    size: int

    @cached_property
    def _starts(self) -> np.ndarray:
        steps = np.floor(np.log(np.arange(1, self.size)) / _BAND_WIDTH)
        return np.unique(steps, return_index=True)[1]

    @cached_property
    def counts(self) -> np.ndarray:
        return np.diff(self._starts, append=self.size - 1)

    @cached_property
    def centres(self) -> np.ndarray:
        return self.means(np.arange(1.0, self.size))

    def means(self, values: np.ndarray) -> np.ndarray:
        """(..., B) from (..., size - 1)."""
        return np.add.reduceat(values, self._starts, axis=-1) / self.counts

    def spread(self, values: np.ndarray) -> np.ndarray:
        """(..., size - 1) from (..., B)."""
        return np.repeat(values, self.counts, axis=-1)

    @cached_property
    def noises(self) -> np.ndarray:
        """(A, B): the spectra whose mixtures are noise without a rhythm. The first is white."""
        frequencies = 2 * self.size / np.pi * np.sin(np.pi * self.centres / (2 * self.size))  # as sampling folds them
        shapes = [np.ones_like(frequencies)]
        for power, ratio in _KNEE_RATIOS.items():
            knees = np.exp(np.arange(-0.5, np.log(self.size), np.log(ratio)))
            shapes.append((1 + (frequencies / knees[:, None]) ** 2 / power) ** -power)
        return np.vstack(shapes)

    def mixture(self, powers: np.ndarray, peaks: np.ndarray | None = None) -> np.ndarray:
        """(C, B): for each of C periodograms (C, B) the likeliest mixture of `noises` and of its own peaks (C, P, B).

        The updates are those of Fevotte, Bertin and Durrieu (Neural Computation 21:793, 2009).
        """
        noises, counts = self.noises, self.counts
        if peaks is None:
            peaks = np.zeros((len(powers), 0, len(counts)))
        weights = 1 / ((counts / _steadied(powers)) @ noises.T) * counts.sum() / len(noises)
        heights = np.einsum("cpb,cb->cp", peaks, powers) / (peaks**2).sum(2)
        for _ in range(_UPDATES):
            spectra = weights @ noises + np.einsum("cp,cpb->cb", heights, peaks)
            expected = counts / spectra
            seen = expected * powers / spectra
            weights *= (seen @ noises.T) / (expected @ noises.T)
            heights *= np.einsum("cb,cpb->cp", seen, peaks) / np.einsum("cb,cpb->cp", expected, peaks)
        return weights @ noises + np.einsum("cp,cpb->cb", heights, peaks)

    def log_likelihood(self, powers: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        return -(np.log(spectra) + powers / spectra) @ self.counts / 2


def _steadied(powers: np.ndarray) -> np.ndarray:
    """Means of three neighbours, since a single square may be near zero by chance."""
    padded = np.pad(powers, ((0, 0), (1, 1)), mode="reflect")
    return (padded[:, :-2] + powers + padded[:, 2:]) / 3
