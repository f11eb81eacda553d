"""The report's plots."""

import io
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from jaxkf.fitting.result import plot_times
from jaxkf.inference.results import draw_band, labels
from jaxkf.report.outcome import Outcome

MOST_PANELS = 12
_ESTIMATE, _TRUTH, _FREE, _DATA = "#1768ac", "#222222", "#d1620a", "#666666"
_STYLE = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


class Plot(NamedTuple):
    title: str
    caption: str
    png: bytes


def plots(outcome: Outcome) -> Iterator[Plot]:
    """Each figure of the report, in order."""
    table, truth, kind = outcome.table, outcome.truth, "smoothed" if outcome.smoothed else "filtered"
    times, dashed = table.times, " The dashed line is the truth." if truth else ""

    def plot(title: str, caption: str, names: Sequence[str], draw: Callable[[Any, int], None]) -> Plot:
        more = f" The first {MOST_PANELS} of {len(names)} are shown." if len(names) > MOST_PANELS else ""
        unit = f" ({table.time_unit})" if table.time_unit else ""
        return Plot(title, caption + more, panels(names[:MOST_PANELS], table.time_name + unit, draw))

    def band(ax: Any, moments: Any, i: int) -> None:
        low, high = moments.interval()
        draw_band(ax, times, moments.mean[:, i], low[:, i], high[:, i], None, color=_ESTIMATE, linewidth=1.2)

    def data(ax: Any, j: int) -> None:
        ax.plot(times, table.values[:, j], ".", color=_DATA, markersize=3)

    def signal(ax: Any, j: int) -> None:
        data(ax, j)
        band(ax, outcome.signal, j)

    def state(ax: Any, i: int) -> None:
        band(ax, outcome.states, i)
        if truth:
            ax.plot(times, truth.states[:, i], "--", color=_TRUTH, linewidth=0.9)

    def free_run(ax: Any, j: int) -> None:
        data(ax, j)
        ax.plot(times, outcome.free_run[:, j], color=_FREE, linewidth=1.4)

    def residual(ax: Any, j: int) -> None:
        ax.axhspan(-1.96, 1.96, color=_ESTIMATE, alpha=0.1, linewidth=0)
        ax.plot(times, outcome.checks.innovations[:, j], ".", color=_DATA, markersize=3)

    if outcome.fit and (curves := list(outcome.fit.varies)):
        frame = outcome.fit.to_pandas(fine := plot_times(times))

        def curve(ax: Any, i: int) -> None:
            value, low, high = (frame[curves[i] + end] for end in ("", "_low", "_high"))
            draw_band(ax, fine, value, low, high, None, color=_ESTIMATE)
            if truth and callable(true := truth.params.get(curves[i])):
                ax.plot(fine, true(fine), "--", color=_TRUTH, linewidth=1)

        yield plot("Parameters over time", f"Estimates with pointwise 95% bands.{dashed}", curves, curve)
    yield plot("Data", f"The measurements, and the {kind} signal with its 95% band.", table.names, signal)
    names = labels(outcome.states.names, outcome.states.mean.shape[1])
    allowing = "allowing for the parameters' uncertainty" if outcome.fit else "taking the parameters as known"
    yield plot("States", f"The {kind} states with 95% bands, {allowing}.{dashed}", names, state)
    caption = "The model alone, run from the first estimated state with no noise and no corrections."
    yield plot("Free run", caption, table.names, free_run)
    caption = "Standardised one-step errors. If the model is right, 95% lie in the band, with no pattern."
    yield plot("Residuals", caption, table.names, residual)


def panels(names: Sequence[str], time_name: str, draw: Callable[[Any, int], None]) -> bytes:
    """A PNG with one panel for each name. Names are plain text, never mathematics."""
    import matplotlib
    from matplotlib.figure import Figure

    columns = 1 if len(names) <= 3 else 2
    rows = -(-len(names) // columns)
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=(9, 0.5 + 1.7 * rows), layout="constrained")
        axes = figure.subplots(rows, columns, sharex=True, squeeze=False).T.ravel()
        for i, name in enumerate(names):
            draw(axes[i], i)
            axes[i].set_title(_short(name), loc="left", fontsize=9)
        for ax in axes[len(names) :]:
            ax.set_visible(False)
        figure.supxlabel(_short(time_name), fontsize=9)
        figure.savefig(image := io.BytesIO(), format="png", dpi=110)
    return image.getvalue()


def _short(name: str) -> str:
    name = " ".join(name.split())
    return name if len(name) <= 70 else name[:67] + "..."
