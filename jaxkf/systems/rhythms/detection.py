"""Is there a rhythm, and at what period?

Correlated noise, trends and steps all have spectra that fall with the frequency. A rhythm adds a peak, of two kinds:

- A *hump* is a rhythm that loses its phase or changes its period. It is one more part of the spectrum's mixture.
- A *line* keeps its phase, though it may fade. Over a few cycles its coefficients leak far and are not independent, so
  it is a regression on sinusoids, whose coefficients are integrated out.

The noise is fitted anew beside each candidate. The evidence is the likelihood ratio to noise alone, averaged over the
candidates, which pays for having searched among them.
"""

from typing import NamedTuple

import numpy as np

from jaxkf.systems.rhythms.spectrum import Grid

_SOME_EVIDENCE, _ENOUGH_EVIDENCE = np.log([2, 5])  # docs/oscillators.md gives how often noise alone has as much
_HUMP_WIDTHS = (0.025, 0.06, 0.13, 0.25)  # sd of the log frequency
_HARMONIC_SHARE = 0.15  # of the fundamental's power, in a waveform that is not a sine
_TAIL_POWER = 4  # with which the many harmonics of irregular pulses fall
_MOST_LINE_CYCLES = 16  # beyond, a narrow hump does as well
_LINE_SPACING = 0.25  # in cycles over the recording
_LINE_VARIANCES = np.geomspace(0.1, 1e9, 40)  # of its coefficients, over the noise's
_NEAR_LINES = 7
_FREQUENCY_CHANGES = np.linspace(-0.4, 0.4, 5)  # relative, over the recording
_REFITS = 3  # of a regression and the noise beside it, in turn
_TRANSIENTS = (0.005, 0.015, 0.045)  # time constants, as shares of the recording
_ROWS_PER_STRETCH, _MOST_STRETCHES = 25, 8  # in which the size of the noise is measured


class Peak(NamedTuple):
    """The likeliest rhythm in a recording."""

    period: float
    evidence: float  # the log likelihood ratio of any rhythm to none

    @property
    def is_rhythm(self) -> bool:
        return bool(self.evidence > _ENOUGH_EVIDENCE)

    @property
    def is_possible(self) -> bool:
        return bool(self.evidence > _SOME_EVIDENCE)


class _Candidates(NamedTuple):
    indices: np.ndarray  # (C,): of the cosine with their period
    gains: np.ndarray  # (C,): in log-likelihood, over noise alone
    spacings: np.ndarray  # (C,): the range of log frequencies for which each stands


class _Regressions(NamedTuple):
    log_likelihoods: np.ndarray  # (C,)
    spectra: np.ndarray  # (C, K): of the noise
    squares: np.ndarray  # (C, K): the expected squares of what the regression leaves
    residuals: np.ndarray  # (C, K)


def strongest_peak(times: np.ndarray, readings: np.ndarray, shortest: float, longest: float) -> Peak:
    """Search between two periods. The times increase, and the readings are finite and not all alike."""
    grid = Grid(times)
    coefficients = grid.transform(readings / readings.std())
    low, high = float(grid.period(longest)), float(grid.period(shortest))
    noise = _regress(grid, coefficients, np.zeros((1, 1, len(times))))
    kinds = [_humps(grid, noise.squares, low, high)]
    if low < 2 * _MOST_LINE_CYCLES:
        lines = _lines(grid, coefficients, noise, low, min(high, 2 * _MOST_LINE_CYCLES))
        kinds += [lines, _chirps(grid, coefficients, noise, lines)]
    indices, gains, spacings = map(np.concatenate, zip(*kinds, strict=True))
    share = _effective_share(noise.residuals[0] / np.sqrt(noise.spectra[0]))
    weighted = share * gains + np.log(spacings / spacings.sum())
    return Peak(float(grid.period(indices[weighted.argmax()])), float(np.logaddexp.reduce(weighted)))


def _effective_share(whitened: np.ndarray) -> float:
    """How many independent coefficients each is worth. It is below 1 if the noise grows or pauses (Satterthwaite)."""
    from scipy.fft import idct

    errors = idct(np.r_[0, whitened], norm="ortho")
    stretches = np.array_split(errors, np.clip(len(errors) // _ROWS_PER_STRETCH, 2, _MOST_STRETCHES))
    variances = np.array([np.abs(each).mean() ** 2 for each in stretches])
    return float(variances.mean() ** 2 / (variances**2).mean())


def _humps(grid: Grid, squares: np.ndarray, low: float, high: float) -> _Candidates:
    bands, shapes, indices, spacings = grid.bands, [], [], []
    for width in _HUMP_WIDTHS:
        for index in np.geomspace(low, high, round(np.log(high / low) / width) + 2):
            spread = np.hypot(width, 1 / index)  # a finite recording blurs a peak by about one index
            fundamental = _bell(bands.centres, index, spread)
            with_harmonic = fundamental + _HARMONIC_SHARE * _bell(bands.centres, 2 * index, spread)
            with_tail = np.where(bands.centres > index, (index / bands.centres) ** _TAIL_POWER, fundamental)
            shapes.append([fundamental, with_harmonic, with_tail])
            indices.append(index)
            spacings.append(width / len(_HUMP_WIDTHS))
    powers = bands.means(squares)
    alone = bands.log_likelihood(powers, bands.mixture(powers))
    spectra = bands.mixture(np.repeat(powers, len(shapes), axis=0), np.array(shapes))
    # Smoothing by a moving average leaves humps too, but each is lower than the spectrum an octave before it.
    heights = np.array([np.interp([at / 2, at], bands.centres, own) for at, own in zip(indices, spectra, strict=True)])
    gains = np.where(heights[:, 1] > heights[:, 0], bands.log_likelihood(powers, spectra) - alone, 0)
    return _Candidates(np.array(indices), gains, np.array(spacings))


def _bell(indices: np.ndarray, centre: float, spread: float) -> np.ndarray:
    return np.exp(-((np.log(indices / centre) / spread) ** 2) / 2)


def _lines(grid: Grid, coefficients: np.ndarray, noise: _Regressions, low: float, high: float) -> _Candidates:
    indices = np.arange(low, high, 2 * _LINE_SPACING)
    phases = 2 * np.pi * (grid.times - grid.times[0]) / grid.period(indices)[:, None]
    found = _regress(grid, coefficients, _sinusoids(grid, phases))
    return _Candidates(indices, found.log_likelihoods - noise.log_likelihoods, 2 * _LINE_SPACING / indices)


def _chirps(grid: Grid, coefficients: np.ndarray, noise: _Regressions, lines: _Candidates) -> _Candidates:
    """Lines with a harmonic and a changing frequency. Only those near the best line are tried; the rest count as 0."""
    near = np.argsort(np.abs(lines.indices - lines.indices[lines.gains.argmax()]))[:_NEAR_LINES]
    indices, changes = (each.ravel() for each in np.meshgrid(lines.indices[near], _FREQUENCY_CHANGES))
    elapsed = grid.times - grid.times[0]
    warped = elapsed * (1 + changes[:, None] * (elapsed / elapsed[-1] - 1) / 2)
    phases = 2 * np.pi * warped / grid.period(indices)[:, None]
    columns = np.concatenate([_sinusoids(grid, phases), _HARMONIC_SHARE**0.5 * _sinusoids(grid, 2 * phases)], 1)
    gains = _regress(grid, coefficients, columns).log_likelihoods - noise.log_likelihoods
    return _Candidates(indices, gains, 2 * _LINE_SPACING / indices / len(_FREQUENCY_CHANGES))


def _sinusoids(grid: Grid, phases: np.ndarray) -> np.ndarray:
    """(C, 6, T) for phases (C, T). Amplitude and phase may change as parabolas do. Each is scaled by its prior sd."""
    across = np.interp(grid.times, grid.times[[0, -1]], [-1, 1])
    envelopes = np.polynomial.legendre.legvander(across, 2).T * np.array([[1.0], [1.0], [0.5]])
    return np.concatenate([np.cos(phases)[:, None] * envelopes, np.sin(phases)[:, None] * envelopes], 1)


def _regress(grid: Grid, coefficients: np.ndarray, columns: np.ndarray) -> _Regressions:
    """C regressions on columns (C, J, T) and on the `_ends`, each beside its own noise, by expectation-maximisation.

    The columns' coefficients have a normal prior of the likeliest size, and those of the ends a flat one.
    """
    bands, design, ends = grid.bands, grid.transform(columns), grid.transform(_ends(grid))
    squares = np.repeat(coefficients[None] ** 2, len(design), axis=0)
    for _ in range(_REFITS):
        spectra = bands.spread(bands.mixture(bands.means(squares)))
        sds = np.sqrt(spectra)[:, None]
        of_ends, triangle = np.linalg.qr((ends / sds).mT)
        rest = np.concatenate([coefficients / sds, design / sds], axis=1)
        rest -= rest @ of_ends @ of_ends.mT
        target, regressors = rest[:, 0], rest[:, 1:]
        strengths, directions = np.linalg.eigh(regressors @ regressors.mT)
        regressors = directions.mT @ regressors
        projections = np.einsum("cjk,ck->cj", regressors, target)
        variances = _LINE_VARIANCES[:, None, None] / np.maximum(strengths.max(1, keepdims=True), 1)
        doubts = variances / (1 + variances * strengths)  # (V, C, J): the coefficients' posterior variances
        gains = (doubts * projections**2 + np.log(doubts / variances)).sum(2) / 2
        doubt = doubts[gains.argmax(0), np.arange(len(design))]
        residuals = target - np.einsum("cj,cjk->ck", doubt * projections, regressors)
        leverages = np.einsum("cj,cjk->ck", doubt, regressors**2) + (of_ends**2).sum(2)
        squares = spectra * (residuals**2 + leverages)
    volume = np.log(np.abs(np.diagonal(triangle, axis1=1, axis2=2))).sum(1)
    log_likelihoods = gains.max(0) - (np.log(spectra) + target**2).sum(1) / 2 - volume
    return _Regressions(log_likelihoods, spectra, squares, residuals * sds[:, 0])


def _ends(grid: Grid) -> np.ndarray:
    """(E, T): first transients, and a slope at the end. Either would leak into every coefficient at once."""
    elapsed = grid.times - grid.times[0]
    lasting = np.unique(np.maximum(np.array(_TRANSIENTS) * elapsed[-1], grid.step))
    return np.vstack([np.exp(-elapsed / lasting[:, None]), np.exp((elapsed - elapsed[-1]) / lasting[-1])])
