"""A panel as an image."""

import io
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, cast

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STYLE = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "agg.path.chunksize": 10_000,
}
_WIDTH, _HEIGHT = 4.6, 2.3  # inches
_spare = threading.local()  # holds the axes of the panel before, since making their ticks takes as long as drawing

Draw = Callable[["Axes"], str | None]  # which may return a remark


class Panel(NamedTuple):
    title: str
    png: bytes
    remark: str = ""


def panel(title: str, draw: Draw) -> Panel:
    """A panel of the usual size. `draw` may add lines, bands, bars and a legend, and set up the two axes."""
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.ticker import ScalarFormatter

    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        ax = vars(_spare).pop("ax", None) or Figure(figsize=(_WIDTH, _HEIGHT)).add_axes((0.125, 0.19, 0.855, 0.73))
        drawn = _drawn(title, draw, ax)
        if isinstance(ax.xaxis.get_major_formatter(), ScalarFormatter):  # dates and names leave their settings behind
            _spare.ax = _wiped(ax)
    return drawn


def fitted_panel(title: str, draw: Draw, height: float) -> Panel:
    """A panel whose margins follow its labels, which is slower."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        return _drawn(title, draw, Figure(figsize=(_WIDTH, height), layout="constrained").add_subplot())


def _drawn(title: str, draw: Draw, ax: "Axes") -> Panel:
    remark = draw(ax)
    image = io.BytesIO()
    cast("Figure", ax.figure).savefig(image, format="png", dpi=160, pil_kwargs={"compress_level": 3})
    return Panel(title, image.getvalue(), remark or "")


def _wiped(ax: "Axes") -> "Axes":
    """Like `ax.clear()`, but the ticks are kept."""
    for artist in (*ax.lines, *ax.collections, *ax.patches, *ax.texts):
        artist.remove()
    if legend := ax.get_legend():
        legend.remove()
    ax.containers.clear()
    ax.set_prop_cycle(None)
    ax.set(xscale="linear", yscale="linear", xlabel="", ylabel="", xlim=(0, 1), ylim=(0, 1), autoscale_on=True)
    ax.relim()
    return ax
