"""One panel of a plot: its scale, its time axis, and bands that stay honest where they have no end."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxkf.model.calendar import plottable
from jaxkf.report.source import Source

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The colours of what is drawn.
ESTIMATE = "#1768ac"
TRUTH = "#222222"
FREE = "#d1620a"  # the free run
DATA = "#444444"
PALE = 0.13  # the opacity of a band that lies behind the rest

_DECADES_FOR_LOG = 2
_MOST_WIDENING = 1.0  # what a band may add at each end of the axis, as a multiple of the lines' range
_MOST_POINTS = 20_000


class Band(NamedTuple):
    centre: np.ndarray
    low: np.ndarray
    high: np.ndarray


def short(name: str, most: int = 40) -> str:
    name = " ".join(name.split())
    return name if len(name) <= most else name[: most - 3] + "..."


def thinned(count: int, most: int) -> slice:
    """Evenly spaced rows, at most `most` out of `count`."""
    return slice(None, None, math.ceil(count / most))


def suits_log(values: np.ndarray) -> bool:
    """Whether they are positive, span decades, and would mostly be squeezed against zero on a linear axis."""
    values = values[np.isfinite(values)]
    if not len(values) or values.min() < 0 or not (positive := values[values > 0]).size:
        return False
    low, high = np.quantile(positive, 0.05), positive.max()
    is_squeezed = np.quantile(values, 0.25) < high / 20
    spans_decades = 10**_DECADES_FOR_LOG * low < high < 1e12 * low
    has_few_zeros = len(positive) > 0.7 * len(values)
    return bool(spans_decades and is_squeezed and has_few_zeros)


class OverTime:
    """Draws into one panel. The vertical range follows the lines and points, and a band widens it only so far."""

    def __init__(self, ax: "Axes", source: Source) -> None:
        self._ax, self._source = ax, source
        self._shown: list[np.ndarray] = []
        self._bands: list[tuple[np.ndarray, Band, float]] = []

    def points(self, times: np.ndarray, values: np.ndarray) -> None:
        size = float(np.clip(60 / np.sqrt(max(np.isfinite(values).sum(), 1)), 1, 6))
        zorder = 5 if size > 2 else 3  # large points go above the lines, and crowds of small ones below
        self._ax.plot(self._times(times), values, ".", color=DATA, markersize=size, markeredgewidth=0, zorder=zorder)
        self._shown.append(values)

    def line(self, times: np.ndarray, values: np.ndarray, color: str = ESTIMATE, style: str = "-") -> None:
        self._ax.plot(self._times(times), values, style, color=color, linewidth=1.2, zorder=4)
        self._shown.append(values)

    def make_room(self, values: np.ndarray) -> None:
        """Widen the vertical range to these values, without drawing them."""
        self._shown.append(values)

    def band(self, times: np.ndarray, band: Band, alpha: float = 0.3) -> None:
        self._bands.append((times, band, alpha))

    def estimate(self, times: np.ndarray, band: Band) -> None:
        self.line(times, band.centre)
        self.band(times, band)

    def finish(self, log: bool = False) -> str:
        """Set the axes, draw the bands within them, and say what a reader should know of the scale."""
        shown = np.concatenate(self._shown)
        first_drawn = self._shown[0]
        # Counts of zero need a linear stretch at the foot of the axis.
        floor = float(first_drawn[first_drawn > 0].min()) if log else 0.0
        has_zeros = log and (first_drawn == 0).any()
        to_scale = lambda values: np.log(np.maximum(values, floor / 3)) if log else np.asarray(values)
        edges = [(to_scale(band.low), to_scale(band.high)) for _, band, _ in self._bands]
        limits = np.array(_limits(to_scale(shown), edges))
        bottom, top = np.exp(limits) if log else limits
        if has_zeros:
            self._ax.set_yscale("symlog", linthresh=floor, linscale=0.6)
            decades = 10.0 ** np.arange(np.ceil(np.log10(floor)), np.log10(top))
            self._ax.set_yticks([0, *decades[:: 1 + len(decades) // 7]])
            bottom = -floor / 3
        elif log:
            self._ax.set_yscale("log")
        if log:
            self._ax.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
            self._ax.minorticks_off()
        self._ax.set_ylim(bottom, top)
        self._time_axis()
        return " ".join(filter(None, ["Log scale." if log else "", self._draw_bands(bottom, top, log)]))

    def _draw_bands(self, bottom: float, top: float, log: bool) -> str:
        remark = ""
        for times, (centre, low, high), alpha in self._bands:
            is_known = np.isfinite(centre)
            every = thinned(len(times), _MOST_POINTS)
            low = np.where(np.isnan(low), -np.inf, low)
            high = np.where(np.isnan(high), np.inf, high)
            runs_off = (high > top) if log else (high > top) | (low < bottom)
            if (is_known & (np.isinf(low) | np.isinf(high))).any():
                remark = "The band has no end where it meets the edge."
            elif not remark and (is_known & runs_off).any():
                remark = f"The band runs off the plot, and spans {np.nanmin(low):.3g} to {np.nanmax(high):.3g}."
            ends = (np.clip(end, bottom, top)[every] for end in (low, high))
            self._ax.fill_between(self._times(times[every]), *ends, is_known[every], color=ESTIMATE, alpha=alpha, lw=0)  # type: ignore[misc, arg-type]
        return remark

    def _times(self, times: np.ndarray) -> np.ndarray:
        return plottable(times, self._source.calendar)

    def _time_axis(self) -> None:
        from matplotlib import dates, ticker

        axis = self._ax.xaxis
        if self._source.is_dated:
            axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        else:  # steps of 2.5 would give years such as 1902.5
            axis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10], integer=True))
        self._ax.set_xlabel(short(self._source.time_label), labelpad=2)


def _limits(shown: np.ndarray, edges: list[tuple[np.ndarray, np.ndarray]]) -> tuple[float, float]:
    """The vertical range, given the lower and upper edge of each band.

    Bands are shown whole unless that would flatten the lines. Their usual width is always shown.
    """
    shown = shown[np.isfinite(shown)]
    low, high = (float(shown.min()), float(shown.max())) if len(shown) else (0.0, 1.0)
    with np.errstate(invalid="ignore"):
        widths = [upper - lower for lower, upper in edges]
    usual = max((np.median(each[np.isfinite(each)]) for each in widths if np.isfinite(each).any()), default=0)
    # The fallbacks give a flat line some height.
    widening = _MOST_WIDENING * max(high - low, usual) or abs(high) / 2 or 1.0
    reached = np.concatenate([[low, high], *(edge[~np.isnan(edge)] for pair in edges for edge in pair)])
    bottom = max(reached.min(), low - widening)
    top = min(reached.max(), high + widening)
    margin = 0.05 * (top - bottom) or widening
    return bottom - margin, top + margin
