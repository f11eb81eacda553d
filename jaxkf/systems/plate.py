"""What a plate of growth curves tells: which wells are flat, their blank, and each culture's rate, lag and yield."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.result import Fit, view_of
from jaxkf.fitting.summary import Line
from jaxkf.fitting.uncertainty.derived import side_by_side
from jaxkf.systems.readings import noise_level, steadied

_CHANGE_OVER_NOISE = 8  # the range of pure noise stays below this
_SHARE_OF_LEVEL = 0.05  # and that of evaporation and drift below this,
_SHARE_OF_LARGEST = 0.02  # or below this share of the plate's largest change
_NEAR_LOWEST = 0.1  # share of the lowest level, within which a flat well counts as blank
_DETECTED = 5  # noise levels above the blank, from where a density's logarithm can be trusted
_DRAWS = 1024
_TIMES = 400


class Blank(NamedTuple):
    level: float
    spread: float  # between wells
    wells: tuple[str, ...]  # that it was taken from


def flat_wells(wells: Mapping[str, np.ndarray]) -> list[str]:
    """The wells whose readings change no more than noise and drift explain."""
    readings = {label: ys[np.isfinite(ys)] for label, ys in wells.items() if np.isfinite(ys).any()}
    changes = {label: np.ptp(steadied(ys)) for label, ys in readings.items()}
    least = _SHARE_OF_LARGEST * max(changes.values(), default=0)
    allowed = lambda ys: max(least, _CHANGE_OVER_NOISE * noise_level(ys), _SHARE_OF_LEVEL * abs(np.median(ys)))
    return [label for label, ys in readings.items() if changes[label] <= allowed(ys)]


def blank_of(wells: Mapping[str, np.ndarray], flat: list[str]) -> Blank | None:
    """Estimate the blank from the lowest flat wells. Higher ones may hold cells that did not grow."""
    levels = {label: float(np.nanmedian(wells[label])) for label in flat}
    if not levels:
        return None
    lowest = np.quantile(list(levels.values()), 0.1, method="lower")
    noise = np.median([noise_level(wells[label][np.isfinite(wells[label])]) for label in flat])
    reach = max(_NEAR_LOWEST * abs(lowest), _DETECTED * noise)
    chosen = {label: level for label, level in levels.items() if abs(level - lowest) <= reach}
    values = list(chosen.values())
    spread = max(np.std(values, ddof=1) if len(values) > 1 else 0, noise / 2)
    return Blank(float(np.median(values)), float(spread), tuple(chosen))


def growth_measures(fit: Fit, series: int, times: np.ndarray, noise: float, blank_spread: float) -> list[Line]:
    """The largest rate, the lag and the yield, as medians and 95% intervals over draws of the curve and of the blank.

    The largest rate counts only where the density is clearly above the blank. The lag ends where the tangent to the log
    density at that point meets its first value. The yield is the largest gain in density.
    """
    from scipy.integrate import cumulative_trapezoid

    fine = np.linspace(times[0], times[-1], _TIMES)
    own = fit.params | side_by_side(view_of(fit).estimates, series, _DRAWS)
    rate = np.asarray(own["rate"](fine)).T if callable(own["rate"]) else np.reshape(own["rate"], (-1, 1))
    rate = np.broadcast_to(rate, (_DRAWS, _TIMES))
    with np.errstate(all="ignore"):
        fitted = np.reshape(own["initial"], (-1, 1)) * np.exp(cumulative_trapezoid(rate, fine, initial=0))
        density = fitted - np.random.default_rng(0).normal(0, blank_spread, (_DRAWS, 1))
        is_detected = np.median(fitted, 0) > _DETECTED * np.hypot(noise, blank_spread)
        # With another blank the density gains as much per unit of time, so its specific rate is rescaled.
        rate = np.where(is_detected & (density > 0), rate * fitted / density, -np.inf)
        peak = rate.argmax(1)
        every = np.arange(_DRAWS)
        largest = np.where(np.isfinite(rate[every, peak]), rate[every, peak], np.nan)
        grown = np.log(density[every, peak] / np.maximum(density[:, 0], 0))
        lag = np.where(largest > 0, np.clip(fine[peak] - grown / largest, fine[0], fine[-1]), np.nan)
        # On a plateau, the highest point of a noisy curve is too high: once in the estimate, and again in each draw.
        excess = np.median(fitted.max(1)) - np.median(fitted, 0).max()
        gain = np.maximum(fitted.max(1) - 2 * excess - fitted[:, 0], 0)
    unseen = "" if is_detected[0] else "; the first density is near the blank, so earlier growth is not seen"
    lag_line = _line("lag", lag, f"the time at which it ends{unseen}")
    if lag_line.low == fine[0] and 0 < fine[0] < np.ptp(fine):  # it may have ended before the first reading
        lag_line = lag_line._replace(low=0.0, stderr=max(lag_line.stderr, lag_line.high / 4))
    return [
        _line("max_rate", largest, "per unit of time"),
        lag_line,
        _line("yield", gain, "the largest gain in density"),
    ]


def _line(name: str, draws: np.ndarray, note: str) -> Line:
    if np.isnan(draws).mean() > 0.5:
        return Line(name, np.nan, np.nan, np.nan, np.nan, "no growth is seen clearly above the blank")
    return Line.of_draws(name, draws, note)
