"""The period that a ring's reporters show."""

import numpy as np

from jaxkf.diagnostics.features import Gauge
from jaxkf.diagnostics.resemblance import channels_to_compare

_SAME_RHYTHM = 1.4  # factor between two measures of its period


def period_of(ys: np.ndarray, times: np.ndarray) -> float:
    """The spacing of the peaks in (T, m) readings, where those follow the strongest sinusoid, and else its period.

    A rhythm that loses its phase has a broad spectrum, whose highest point may lie far from its mean period.
    """
    strongest, spacings = _strongest_sinusoid(ys, times), []
    for column in ys.T[channels_to_compare(ys)]:
        is_read = np.isfinite(column)
        spacings.append(Gauge.suiting(times[is_read], column[is_read])(column[is_read]).peak_spacing)
    near = [each for each in spacings if strongest / _SAME_RHYTHM < each < strongest * _SAME_RHYTHM]
    return float(np.median(near)) if near else strongest


def _strongest_sinusoid(ys: np.ndarray, times: np.ndarray) -> float:
    """The period of the sinusoid that explains most beyond a parabola, summed over channels; gaps do no harm."""
    span = np.ptp(times)
    cycles = np.geomspace(1.2, max(len(np.unique(times)) / 4, 2), 1500)
    explained = np.zeros(len(cycles))
    for column in ys.T:
        seen = ~np.isnan(column)
        clock = (times[seen] - times[0]) / span
        slow, _ = np.linalg.qr(np.vander(clock, 3))  # an orthonormal basis of the parabolas
        rest = column[seen] - slow @ (slow.T @ column[seen])
        for i, count in enumerate(cycles):
            waves = np.stack([np.cos(2 * np.pi * count * clock), np.sin(2 * np.pi * count * clock)], 1)
            waves -= slow @ (slow.T @ waves)
            explained[i] += rest @ waves @ np.linalg.lstsq(waves, rest)[0] / (rest @ rest + 1e-300)
    return float(span / cycles[explained.argmax()])
