"""One series or several, joined end to end."""

import dataclasses
from dataclasses import KW_ONLY
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxkf.inference.rows import as_rows
from jaxkf.model.validation import as_floats
from jaxkf.numerics.tracing import is_concrete

Inputs = np.ndarray | dict | None


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """One of several series in a fit, such as a cell or a replicate. They may differ in length and in times.

    >>> cells = [Series([1.0, 2.0, 1.5], times=[0, 1, 3]), Series([0.5, 0.7])]
    """

    ys: Any
    _: KW_ONLY
    times: Any = None
    inputs: Any = None


@dataclasses.dataclass(frozen=True, eq=False)
class Data:
    """The N rows of S series, in float64."""

    ys: np.ndarray  # (N, m)
    times: np.ndarray  # (N,)
    inputs: Inputs
    lengths: np.ndarray  # (S,)

    @cached_property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.ys)

    @cached_property
    def measured(self) -> np.ndarray:
        """(N,): the rows with any measurement."""
        return np.asarray(self.seen.any(1))

    @cached_property
    def starts(self) -> np.ndarray:
        """(S,): each series' first row."""
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def series(self) -> np.ndarray:
        """(N,): the series of each row."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @cached_property
    def index(self) -> np.ndarray:
        """(N,): each row's number within its series."""
        return np.arange(len(self.ys)) - self.starts[self.series]

    @cached_property
    def before(self) -> np.ndarray:
        """(N,): the row before each. A series' first row stands for itself."""
        return np.arange(len(self.ys)) - (self.index > 0)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Values over the rows, series by series."""
        return np.split(values, self.starts[1:])

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Values over the rows as (S, T, ...), with zeros after the end of a short series."""
        stacked = np.zeros((len(self.lengths), self.lengths.max(), *values.shape[1:]), values.dtype)
        stacked[self.series, self.index] = values
        return stacked

    def take(self, rows: np.ndarray) -> "Data":
        """These rows, which must be in order. Series without any are left out."""
        inputs, lengths = jax.tree.map(lambda x: x[rows], self.inputs), np.bincount(self.series[rows])
        return Data(self.ys[rows], self.times[rows], inputs, lengths[lengths > 0])


def as_series(ys: Any, times: Any, inputs: Any) -> list[Series]:
    if not (isinstance(ys, list | tuple) and any(isinstance(each, Series) for each in ys)):
        return [ys if isinstance(ys, Series) else Series(ys, times=times, inputs=inputs)]
    if times is not None or inputs is not None or not all(isinstance(each, Series) for each in ys):
        raise ValueError("With several series, make each a jaxkf.Series, with its own times and inputs.")
    return list(ys)


def join(series: list[Series]) -> Data:
    """Check the series and join them. Call this with float64 enabled."""
    if not is_concrete([vars(each) for each in series]):
        raise TypeError("fit runs a Python loop, so it cannot be inside jit or vmap. For several series, pass a list.")
    parts = [_checked(each, f"Series {i}: " if len(series) > 1 else "") for i, each in enumerate(series)]
    forms = [jax.tree.map(lambda x: x.shape[1:], part) for part in parts]
    if odd := [i for i, form in enumerate(forms) if form != forms[0]]:
        raise ValueError(f"Series {odd[0]} differs from series 0 in its number of channels or the form of its inputs.")
    ys, times, inputs = jax.tree.map(lambda *xs: np.concatenate(xs), *parts)
    if np.isnan(ys).all():
        raise ValueError("ys holds no measurement, so there is nothing to fit.")
    return Data(ys, times, inputs, np.array([len(part[0]) for part in parts]))


def _checked(series: Series, place: str) -> tuple[np.ndarray, np.ndarray, Inputs]:
    try:
        ys = np.asarray(as_floats(series.ys, "ys"), float)
        if ys.ndim > 2:
            raise ValueError(f"ys has shape {ys.shape}. For several series, pass a list of jaxkf.Series.")
        rows = as_rows(ys, series.times, series.inputs)
    except ValueError as error:
        raise ValueError(f"{place}{error}") from None
    times = np.asarray(np.arange(len(ys)) if rows.times is None else rows.times.value, float)
    with np.errstate(invalid="ignore"):
        wrong = np.flatnonzero(~np.isfinite(times) | (np.diff(times, prepend=times[0]) < 0))
    if len(wrong):
        raise ValueError(f"{place}At row {wrong[0]}, times goes backwards or is not finite. Sort the rows by time.")
    return ys.reshape(len(ys), -1), times, jax.tree.map(np.asarray, rows.inputs)
