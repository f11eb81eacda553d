"""What a running fit shows: a bar in a terminal or a notebook, and a line now and then in a log."""

import contextlib
import shutil
import sys
import threading
from collections.abc import Iterator

from jaxkf.fitting.watch import Watch

_BAR_SECONDS = 0.25  # between two drawings; a quicker fit shows nothing
_LOG_SECONDS = 10.0
_BAR_WIDTH = 12


@contextlib.contextmanager
def shown(watch: Watch, wanted: bool) -> Iterator[None]:
    """A thread draws, so that the display goes on while JAX compiles."""
    in_notebook = "ipykernel" in sys.modules
    stream = sys.stdout if in_notebook else sys.stderr  # a notebook shows standard error as a warning
    if not wanted or stream is None:
        yield
        return
    has_ended = threading.Event()

    def log() -> None:
        while not has_ended.wait(_LOG_SECONDS):
            print(f"jaxkf: {_status(watch)}", file=stream, flush=True)

    def draw() -> None:
        line = ""
        while not has_ended.wait(_BAR_SECONDS):
            width = 120 if in_notebook else shutil.get_terminal_size().columns - 1
            line = f"{_bar(watch)} {_status(watch)}"[:width].ljust(len(line))
            print(f"\r{line}", end="", file=stream, flush=True)
        print(f"\r{' ' * len(line)}\r" if line else "", end="", file=stream, flush=True)

    thread = threading.Thread(target=draw if in_notebook or stream.isatty() else log, daemon=True)
    thread.start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()


def _bar(watch: Watch) -> str:
    """The share of the planned stages that are over; or of `max_seconds`, if that is more."""
    share = max(watch.done / watch.starts, watch.seconds / (watch.max_seconds or float("inf")))
    return f"[{'#' * int(_BAR_WIDTH * min(share, 0.99)):-<{_BAR_WIDTH}}]"


def _status(watch: Watch) -> str:
    if not watch.stages:
        return "starting"
    latest = watch.stages[-1]
    doing = "compiling" if any(each.compilers for each in watch.stages) else "searching"
    parts = [f"{watch.seconds:.0f} s", f"{doing}: {latest.name}"]
    if latest.start and max(latest.start, watch.starts) > 1:
        parts.append(f"start {latest.start} of {max(latest.start, watch.starts)}")
    if latest.value is not None:
        parts.append(f"iteration {latest.iterations}, objective {latest.value:.2f}")
    return ", ".join(parts)
