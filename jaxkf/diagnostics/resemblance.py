"""Do recordings that a model simulates look like the data?

A filter can follow the data with a model that would never produce them. This is a predictive check (Gelman, Meng and
Stern, Statistica Sinica 6:733, 1996): each feature of the data is set against the same feature of the simulations.
"""

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxkf.diagnostics.features import Features, Gauge
from jaxkf.inference.results import normal_quantile

FEWEST_READINGS = 30
_FALSE_ALARMS = 0.02  # by chance, over all features and channels
_GROSS = 2.5  # times the least difference that matters
_MOST_FAILING = 0.1  # share of the simulations


class _Scale(NamedTuple):
    """How differences in a feature are measured, and the least that matters."""

    is_ratio: bool
    notable: float


_SCALES = {
    "spread": _Scale(True, np.log(1.25)),
    "skew": _Scale(False, 0.5),
    "early_correlation": _Scale(False, 0.2),
    "late_correlation": _Scale(False, 0.2),
    "peak_spacing": _Scale(True, np.log(1.1)),
    "peak_height": _Scale(True, np.log(1.25)),
}


class Comparison(NamedTuple):
    """One feature of one channel."""

    channel: int
    feature: str  # a field of `Features`
    lag: float | None  # of a correlation, in time
    measured: float
    simulated: np.ndarray  # (S,)

    @property
    def usual(self) -> float:
        return float(np.median(self.simulated))

    @property
    def reach(self) -> np.ndarray:
        """The range of 95% of the simulations."""
        return np.quantile(self.simulated, [0.025, 0.975], method="nearest")

    @property
    def size(self) -> float:
        """How far the data are from the usual simulation, in units of the least difference that matters."""
        return self._from_usual(self.measured) / _SCALES[self.feature].notable

    @property
    def surprise(self) -> float:
        """The same in the simulations' sds, as measured on the data's side."""
        gap, edge = self._from_usual(self.measured), self._from_usual(self.reach[int(self.measured > self.usual)])
        return normal_quantile(0.95) * gap / edge if np.isfinite(gap) and edge else np.inf

    @np.errstate(all="ignore")
    def _from_usual(self, value: float) -> float:
        is_ratio = _SCALES[self.feature].is_ratio
        return float(abs(np.log(np.divide(value, self.usual)) if is_ratio else value - self.usual))


@dataclasses.dataclass(frozen=True)
class Resemblance:
    """The data (T, m), with NaN where there are none, and recordings (S, T, m) simulated at the same times."""

    times: np.ndarray
    ys: np.ndarray
    recordings: np.ndarray

    @cached_property
    def finished(self) -> np.ndarray:
        """The recordings that stayed finite."""
        return self.recordings[(np.isfinite(self.recordings) | np.isnan(self.ys)).all((1, 2))]

    @property
    def failing(self) -> float:
        return 1 - len(self.finished) / len(self.recordings)

    @property
    def often_fails(self) -> bool:
        return self.failing > _MOST_FAILING

    @cached_property
    def comparisons(self) -> list[Comparison]:
        return [] if self.often_fails else [each for j in channels_to_compare(self.ys) for each in self._compare(j)]

    @cached_property
    def differences(self) -> list[Comparison]:
        """Those beyond chance and large enough to matter, the largest first."""
        limit = normal_quantile(1 - _FALSE_ALARMS / max(len(self.comparisons), 1))
        found = [each for each in self.comparisons if each.size > 1 and each.surprise > limit]
        return sorted(found, key=lambda each: -each.size)

    @property
    def gaps(self) -> list[Comparison]:
        """The gross differences from the usual simulation, the largest first. They may be chance."""
        return sorted((each for each in self.comparisons if each.size > _GROSS), key=lambda each: -each.size)

    @property
    def is_close(self) -> bool:
        return not (self.often_fails or self.differences or self.gaps)

    def _compare(self, channel: int) -> Iterator[Comparison]:
        is_read = np.isfinite(self.ys[:, channel])
        gauge = Gauge.suiting(self.times[is_read], self.ys[is_read, channel])
        measured = gauge(self.ys[is_read, channel])
        simulated = Features(*np.array([gauge(each[is_read, channel]) for each in self.finished]).T)
        lags = {"early_correlation": gauge.early * gauge.step, "late_correlation": gauge.late * gauge.step}
        # A simulation without peaks has them endlessly far apart, and of no height.
        if_lacking = {"peak_spacing": np.inf}
        for feature in _SCALES:
            if np.isfinite(value := getattr(measured, feature)):
                values = getattr(simulated, feature)
                values = np.where(np.isnan(values), if_lacking.get(feature, 0.0), values)
                yield Comparison(channel, feature, lags.get(feature), float(value), values)


def channels_to_compare(ys: np.ndarray) -> list[int]:
    readings = [column[np.isfinite(column)] for column in ys.T]
    return [j for j, each in enumerate(readings) if len(each) >= FEWEST_READINGS and np.ptp(each) > 0]
