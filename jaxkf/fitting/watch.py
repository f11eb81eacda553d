"""The clock of a running fit: which stage it is in, what each has cost, and whether it must stop.

The running fit is found through context variables, so that passes and minimisers need no argument for it.
"""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from contextvars import ContextVar
from functools import cache
from typing import NamedTuple

import jax

from jaxkf.programs import monitoring

_COMPILING = ("/jax/core/compile/", monitoring.PREFIX)  # how the names of such events begin


class StageRun(NamedTuple):
    """One line of `fit.history`.

    Attributes:
        name, why: the stage, and the reason that it ran.
        start: the number of its start, from 1; or 0 if it concerns the whole fit.
        iterations: the minimiser's steps.
        seconds, compiling: its time, and the part of that in which JAX was compiling.
    """

    name: str
    why: str
    start: int
    iterations: int
    seconds: float
    compiling: float


class History(tuple[StageRun, ...]):
    """The stages that ran, in order. `print` gives a table."""

    def __repr__(self) -> str:
        lines = [f"start {'stage':<19} iterations seconds compiling why"]
        for name, why, start, iterations, seconds, compiling in self:
            lines.append(f"{start or '':>5} {name:<19} {iterations:>10} {seconds:>7.2f} {compiling:>9.2f} {why}")
        return "\n".join(lines)


class OutOfTime(KeyboardInterrupt):
    """`max_seconds` have passed. That ends a fit as Ctrl-C does."""


@dataclasses.dataclass
class Running:
    """A stage that has begun."""

    name: str
    why: str
    start: int
    may_stop: bool
    iterations: int = 0
    value: float | None = None  # of the objective, at the latest step
    seconds: float = 0.0
    compiling: float = 0.0
    compilers: int = 0  # at work; tracing one program may trace others


@dataclasses.dataclass
class Watch:
    max_seconds: float | None
    began: float = dataclasses.field(default_factory=time.monotonic)
    stages: list[Running] = dataclasses.field(default_factory=list)
    starts: int = 1  # that were asked for
    done: float = 0.0  # starts; each stage counts for its part of one
    is_interrupted: bool = False  # tells the other threads of a Ctrl-C

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    def stop_if_due(self) -> None:
        if self.is_interrupted:
            raise KeyboardInterrupt
        if self.max_seconds and self.seconds > self.max_seconds:
            raise OutOfTime

    @property
    def history(self) -> History:
        runs = (StageRun._make(getattr(each, field) for field in StageRun._fields) for each in self.stages)
        return History(runs)


_WATCH: ContextVar[Watch] = ContextVar("watch")
_STAGE: ContextVar[Running | None] = ContextVar("stage", default=None)


def current() -> Watch:
    """Outside a fit, as for a profile, this is a watch that nobody reads."""
    return _WATCH.get(None) or Watch(None)


@contextlib.contextmanager
def watching(watch: Watch) -> Iterator[None]:
    _listen_to_the_compiler()
    token = _WATCH.set(watch)
    try:
        yield
    finally:
        _WATCH.reset(token)


@contextlib.contextmanager
def stage(name: str, why: str, start: int = 0, may_stop: bool = True) -> Iterator[None]:
    """Record a stage. One that runs inside another counts towards that."""
    if _STAGE.get():
        yield
        return
    if may_stop:
        current().stop_if_due()
    running, began = Running(name, why, start, may_stop), time.monotonic()
    current().stages.append(running)
    token = _STAGE.set(running)
    try:
        yield
    finally:
        _STAGE.reset(token)
        running.seconds = time.monotonic() - began


def stepped(value: float) -> None:
    if running := _STAGE.get():
        running.iterations += 1
        running.value = value


def stop_if_due() -> None:
    """Called before every pass over the data."""
    if (running := _STAGE.get()) and running.may_stop:
        current().stop_if_due()


@cache
def _listen_to_the_compiler() -> None:
    """JAX announces the start of each step of a compilation as a scalar, and its end as a duration."""

    def begins(event: str, value: float, **details: object) -> None:
        if event.startswith(_COMPILING) and (running := _STAGE.get()):
            running.compilers += 1

    def ends(event: str, duration_secs: float, **details: object) -> None:
        if event.startswith(_COMPILING) and (running := _STAGE.get()):
            running.compilers -= 1
            running.compiling += 0 if running.compilers else duration_secs

    jax.monitoring.register_scalar_listener(begins)
    jax.monitoring.register_event_duration_secs_listener(ends)
