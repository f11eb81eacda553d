"""The plots of a report."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxkf.diagnostics.consistency import Checks, autocorrelations
from jaxkf.diagnostics.resemblance import channels_to_compare
from jaxkf.fitting.checks import identification
from jaxkf.fitting.rivals.results import CLEAR_LEAD, Contest
from jaxkf.fitting.view import View, plot_times
from jaxkf.report.axes import DATA, ESTIMATE, FREE, PALE, TRUTH, Band, OverTime, short, suits_log
from jaxkf.report.outcome import Outcome
from jaxkf.report.panels import Panel, fitted_panel, panel
from jaxkf.report.predictive import Z_95
from jaxkf.report.source import Source

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS = 12
_SAME = 0.002  # of a line's range; a smaller difference cannot be seen
_MOST_BARS = 10
_SIMULATIONS_SHOWN = 3
_FAR_AHEAD = 10.0  # a lead beyond which the rival was not fitted to the end
_DASHED = " The dashed line is the truth."


class Plot(NamedTuple):
    title: str
    caption: str
    panels: list[Panel]


def plot(title: str, caption: str, names: Sequence[str], draw: Callable[[int, "Axes"], str | None]) -> Plot:
    more = f" The first {MOST_PANELS} of {len(names)} are shown." if len(names) > MOST_PANELS else ""
    return Plot(title, caption + more, [panel(name, partial(draw, i)) for i, name in enumerate(names[:MOST_PANELS])])


def plots(outcome: Outcome) -> Iterator[Plot]:
    """The plots of one series, in order. A plot that would repeat another is left out."""
    view, source, data = outcome.analysis.view, outcome.source, outcome.analysis.data
    yield _data(outcome)
    if view:
        yield from curves(view, source, list(view.fit.varies), outcome.truth.params if outcome.truth else {})
        yield from explanations(view)
    yield from _states(outcome)
    yield from _free_run(outcome)
    yield from _simulations(outcome)
    yield from residuals(outcome.checks, data.times, source)
    yield from autocorrelation(outcome.checks, source)
    if view:
        yield from correlations(view)


def _data(outcome: Outcome) -> Plot:
    data = outcome.analysis.data
    fine = outcome.courses.fine
    low, high = outcome.courses.predictive

    def draw(j: int, ax: "Axes") -> str:
        mean = fine.signal.mean[:, j]
        half_width = Z_95 * fine.signal.variance[:, j] ** 0.5
        view = OverTime(ax, outcome.source)
        view.points(data.times, data.ys[:, j])
        view.band(fine.times, Band(mean, low[:, j], high[:, j]), alpha=PALE)
        view.estimate(fine.times, Band(mean, mean - half_width, mean + half_width))
        return view.finish(suits_log(data.ys[:, j]))

    kind = "smoothed" if outcome.analysis.smoothed else "filtered"
    caption = f"The measurements, and the {kind} signal with its 95% band. The pale band should hold 95% of the points."
    if _runs_freely(outcome):
        caption += " The model gives the same line when it runs by itself."
    return plot("Data", caption, outcome.source.names, draw)


def curves(fitted: View, source: Source, names: list[str], truth: dict) -> Iterator[Plot]:
    if not names:
        return
    times = plot_times(fitted.times)
    columns = fitted.over_time(times)

    def draw(i: int, ax: "Axes") -> str:
        band = Band(*(columns[names[i] + end] for end in ("", "_low", "_high")))
        view = OverTime(ax, source)
        view.estimate(times, band)
        if callable(true := truth.get(names[i])):
            view.line(times, np.asarray(true(times)), TRUTH, "--")
        return view.finish(band.centre.min() > 0 and suits_log(band.centre))

    yield plot("Parameters over time", f"Estimates with pointwise 95% bands.{_DASHED if truth else ''}", names, draw)


def explanations(view: View) -> Iterator[Plot]:
    """The ranking of `which_varies`, and how each curve fared against its rivals."""
    if ranking := view.ranking[:_MOST_BARS]:
        names = [f"{each.name} (with {each.noise})" if each.noise else each.name for each in ranking]
        weights = np.array([each.weight for each in ranking])

        def draw_ranking(ax: "Axes") -> None:
            _bars(ax, names, weights, [f"{weight:.2f}" for weight in weights], [ESTIMATE] * len(names))
            ax.set(xlim=(0, 1.12), xticks=[0, 0.5, 1], xlabel="probability")

        caption = "Each parameter was tried as the one curve, with everything else fitted anew."
        yield Plot("Which parameter varies?", caption, [fitted_panel("", draw_ranking, _height(names))])

    def draw_contest(contest: Contest, ax: "Axes") -> None:
        leads = np.array([rival.lead for rival in contest.rivals])
        colours = [FREE if rival in contest.unbeaten else ESTIMATE for rival in contest.rivals]
        texts = [f"{lead:.1f}" if abs(lead) < _FAR_AHEAD else f"beyond {_FAR_AHEAD:.0f}" for lead in leads]
        _bars(ax, list(map(str, contest.rivals)), np.clip(leads, -_FAR_AHEAD, _FAR_AHEAD), texts, colours)
        ax.axvspan(-CLEAR_LEAD, CLEAR_LEAD, color=DATA, alpha=PALE, linewidth=0)
        ax.set(xlim=(-1.7 * _FAR_AHEAD, 1.7 * _FAR_AHEAD), xticks=[-_FAR_AHEAD, 0, _FAR_AHEAD])
        ax.set_xlabel("the curve's lead, in log marginal likelihood")

    if contests := [contest for contest in view.contests if contest.rivals][:MOST_PANELS]:
        caption = "A curve has beaten the rivals whose bars pass the grey band to the right. Those to the left beat it."
        panels = [fitted_panel(each.curve, partial(draw_contest, each), _height(each.rivals)) for each in contests]
        yield Plot("Each curve against its rivals", caption, panels)


def _bars(ax: "Axes", names: list[str], values: np.ndarray, texts: list[str], colours: list[str]) -> None:
    bars = ax.barh(range(len(names)), values, 0.6, color=colours)
    ax.bar_label(bars, texts, padding=3, fontsize=8)
    ax.set_yticks(range(len(names)), [short(name, 32) for name in names])
    ax.invert_yaxis()


def _height(bars: Sequence) -> float:
    return 0.7 + 0.26 * len(bars)


def _states(outcome: Outcome) -> Iterator[Plot]:
    fine, truth = outcome.courses.fine, outcome.truth
    mean, low, high = fine.amounts.band
    is_log = lambda i: mean[:, i].min() > 0 and suits_log(mean[:, i])
    channels = [j for j, row in enumerate(fine.signal.reads) if row.sum() == 1]

    def repeats_a_channel(i: int) -> bool:
        # A channel on a linear axis does not stand in for a state that wants a logarithmic one.
        ys = outcome.analysis.data.ys
        own = [j for j in channels if fine.signal.reads[j, i] and (suits_log(ys[:, j]) or not is_log(i))]
        return any(_same(_from_0_to_1(mean[:, i]), _from_0_to_1(fine.signal.mean[:, j])) for j in own)

    shown = [i for i in range(mean.shape[1]) if truth or not repeats_a_channel(i)]

    def draw(k: int, ax: "Axes") -> str:
        i = shown[k]
        view = OverTime(ax, outcome.source)
        view.estimate(fine.times, Band(mean[:, i], low[:, i], high[:, i]))
        if truth:
            view.line(outcome.analysis.data.times, truth.states[:, i], TRUTH, "--")
        return view.finish(is_log(i))

    allowing = "allowing for the parameters' uncertainty" if outcome.analysis.fit else "taking the parameters as known"
    caption = f"With 95% bands, {allowing}.{_DASHED if truth else ''}"
    if len(shown) < mean.shape[1]:
        caption += " Those that look just like the data's line are left out."
    if shown:
        yield plot("States", caption, [outcome.state_names[i] for i in shown], draw)


def _from_0_to_1(values: np.ndarray) -> np.ndarray:
    return (values - values.min()) / (np.ptp(values) or 1)


def _same(line: np.ndarray, other: np.ndarray) -> bool:
    return bool((np.abs(line - other) <= _SAME * np.ptp(line, axis=0) + 1e-9 * np.abs(line)).all())


def _runs_freely(outcome: Outcome) -> bool:
    """Whether the free run looks just like the estimated signal."""
    return _same(outcome.courses.fine.signal.mean, outcome.courses.fine.free_run)


def _free_run(outcome: Outcome) -> Iterator[Plot]:
    data, fine = outcome.analysis.data, outcome.courses.fine

    def draw(j: int, ax: "Axes") -> str:
        view = OverTime(ax, outcome.source)
        view.points(data.times, data.ys[:, j])
        view.line(fine.times, fine.free_run[:, j], FREE)
        return view.finish(suits_log(data.ys[:, j]))

    if not _runs_freely(outcome):
        caption = "The model alone, run from the first estimated state with no noise and no corrections."
        yield plot("Free run", caption, outcome.source.names, draw)


def _simulations(outcome: Outcome) -> Iterator[Plot]:
    if not outcome.resemblance or not len(recordings := outcome.resemblance.finished[:_SIMULATIONS_SHOWN]):
        return
    data = outcome.analysis.data
    sources = {"the data": data.ys} | {f"simulation {i + 1}": each for i, each in enumerate(recordings)}
    shown = [(j, source) for j in channels_to_compare(data.ys) for source in sources]

    def draw(k: int, ax: "Axes") -> str:
        j, source = shown[k]
        is_read = np.isfinite(data.ys[:, j])
        view = OverTime(ax, outcome.source)
        view.line(data.times[is_read], sources[source][is_read, j], DATA if source == "the data" else FREE)
        view.make_room(data.ys[:, j])
        return view.finish(suits_log(data.ys[:, j]))

    caption = "The model with its noise, from the first estimated state. They should look alike, but not match in time."
    yield plot("Simulations", caption, [f"{outcome.source.names[j]}: {source}" for j, source in shown], draw)


def residuals(checks: Checks, times: np.ndarray, source: Source) -> Iterator[Plot]:
    def draw(j: int, ax: "Axes") -> str:
        ends = np.array([times.min(), times.max()])
        band = Band(np.zeros(2), np.full(2, -Z_95), np.full(2, Z_95))
        view = OverTime(ax, source)
        view.points(times, checks.innovations[:, j])
        view.line(ends, band.centre)
        view.band(ends, band, alpha=PALE)
        return view.finish()

    caption = "Standardised one-step errors. If the model is right, 95% lie in the band, with no pattern."
    yield plot("Residuals", caption, source.names, draw)


def autocorrelation(checks: Checks, source: Source) -> Iterator[Plot]:
    found = autocorrelations(checks)
    channels = [j for j, values in enumerate(found) if len(values)]

    def draw(k: int, ax: "Axes") -> None:
        values = found[channels[k]]
        count = np.isfinite(checks.innovations[:, channels[k]]).sum()
        chance = Z_95 / count**0.5  # white noise keeps 95% of its autocorrelations below this size
        ax.axhspan(-chance, chance, color=ESTIMATE, alpha=PALE, linewidth=0)
        ax.bar(np.arange(1, len(values) + 1), values, 0.5, color=DATA)
        ax.set(ylim=(-1, 1), xlabel="measurements apart", xticks=range(1, len(values) + 1, 1 + len(values) // 11))

    if channels:
        caption = "How like each error is to those before it. Bars beyond the band show what the model misses."
        yield plot("Autocorrelation of the residuals", caption, [source.names[j] for j in channels], draw)


def correlations(view: View) -> Iterator[Plot]:
    if not view.fit.converged or (table := identification.correlations(view.estimates)) is None:
        return
    full_names, values = table
    names = [short(name, 18) for name in full_names]
    count = len(names) - 1  # rows and columns of the triangle below the diagonal
    size = min(9, 170 / len(names))  # of the labels, in points

    def draw(ax: "Axes") -> None:
        below = np.where(np.tri(count, dtype=bool), values[1:, :-1], np.nan)
        image = ax.imshow(below, cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
        ax.set_xticks(range(count), names[:-1], rotation=45, ha="right", rotation_mode="anchor", fontsize=size)
        ax.set_yticks(range(count), names[1:], fontsize=size)
        if count > 8:
            ax.figure.colorbar(image, ax=ax)
            return
        for i, j in zip(*np.nonzero(np.isfinite(below)), strict=True):
            color = "white" if abs(below[i, j]) > 0.6 else "black"
            ax.text(j, i, f"{below[i, j]:.2f}", ha="center", va="center", color=color, fontsize=8)

    caption = "Near 1 or -1, the data cannot tell a change in one from a change in the other."
    yield Plot("Correlations of the estimates", caption, [fitted_panel("", draw, min(1.4 + 0.3 * count, 4.4))])
