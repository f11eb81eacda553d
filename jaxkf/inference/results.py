"""What the verbs return."""

import dataclasses
from collections.abc import Sequence
from dataclasses import KW_ONLY
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.inference.status import Status
from jaxkf.model.calendar import Calendar, Stamps, labelled, plottable
from jaxkf.noise.quantiles import Quantile
from jaxkf.numerics.node import Node, static
from jaxkf.types import Numbers, NumericArray, Times

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


def normal_quantile(level: float) -> float:
    """How many standard deviations a central interval reaches."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def labels(names: Sequence[str] | None, count: int, letter: str = "x") -> list[str]:
    """The given names, or x0, x1, ..."""
    return list(names) if names else [f"{letter}{i}" for i in range(count)]


def draw_band(
    ax: "Axes | None", times: Times, centre: Numbers, low: Numbers, high: Numbers, label: str | None, **style: Any
) -> "Axes":
    """Draw a line with a shaded band into matplotlib axes, by default the current ones."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.gca()
    times, centre, low, high = map(np.asarray, (times, centre, low, high))  # or matplotlib would loop over them
    (line,) = ax.plot(times, centre, label=label and label.replace("$", r"\$"), **style)
    ax.fill_between(times, low, high, color=line.get_color(), alpha=0.22, linewidth=0)
    return ax


class Moments(Node):
    """Means and covariances over time.

    Attributes:
        mean: (T, n).
        cov: (T, n, n), or None where a method keeps only `variance`.
        times: (T,), as dates or durations if they were given so, or None for 0, 1, ...
        names: the n labels, if the model has them.
    """

    mean: Array
    cov: Array
    _: KW_ONLY
    _times: NumericArray | None = None  # in days, if there is a calendar
    _calendar: Calendar | None = static(default=None)
    names: Sequence[str] | None = static(default=None)
    _variance: Array | None = None
    _quantiles: tuple[Quantile, ...] | None = static(default=None)  # of each component, if they are not all normal

    @property
    def times(self) -> Stamps:
        return labelled(self._times, self._calendar)

    @property
    def variance(self) -> Array:
        """(T, n)."""
        return self.cov.diagonal(axis1=-2, axis2=-1) if self._variance is None else self._variance

    @property
    def std(self) -> Array:
        """(T, n) standard deviations."""
        variance = self.variance
        with np.errstate(invalid="ignore"):  # JAX would compile for arrays on the host, and might round them
            return np.sqrt(variance) if isinstance(variance, np.ndarray) else jnp.sqrt(variance)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends, each (T, n), of the interval at each time.

        It is Gaussian, except in a forecast of counts or of `LogNormal` measurements. That has the quantiles of a
        negative binomial or a log-normal with the same mean and variance.
        """
        reach = normal_quantile(level) * self.std
        if self._quantiles is None:
            return self.mean - reach, self.mean + reach
        return self._quantile((1 - level) / 2), self._quantile((1 + level) / 2)

    def to_pandas(self) -> "DataFrame":
        """A DataFrame indexed by time, with the columns NAME and NAME_std for each component."""
        import pandas as pd

        times, names = self._axes()
        columns = np.hstack([self.mean, self.std])
        index = pd.Index(labelled(times, self._calendar), name="time")
        return pd.DataFrame(columns, index, names + [f"{name}_std" for name in names])

    def plot(
        self,
        which: str | int | Sequence[str | int] | None = None,
        *,
        ax: "Axes | None" = None,
        level: float = 0.95,
        **style: Any,
    ) -> "Axes":
        """Draw means and bands into `ax` and return it. `which` picks components by name or position."""
        times, names = self._axes()
        low, high = self.interval(level)
        times = plottable(times, self._calendar)
        if which is None:
            which = names
        elif isinstance(which, str | int):
            which = [which]
        for choice in which:
            if isinstance(choice, str) and choice not in names:
                raise KeyError(f"There is no component {choice!r}. Choose from {names}.")
            i = names.index(choice) if isinstance(choice, str) else choice
            ax = draw_band(ax, times, self.mean[:, i], low[:, i], high[:, i], **{"label": names[i], **style})
        assert ax is not None
        return ax

    def __repr__(self) -> str:
        """The public fields that are given, with arrays as their shapes."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]
        given = {name: value for name, value in values.items() if name[0] != "_" and value is not None}
        shown = lambda value: f"array{value.shape}" if getattr(value, "shape", ()) else str(value)
        return f"{type(self).__name__}({', '.join(f'{name}={shown(value)}' for name, value in given.items())})"

    def _quantile(self, probability: float) -> Array:
        rules = enumerate(self._quantiles or ())
        return jnp.stack([rule(self.mean[..., j], self.variance[..., j], probability) for j, rule in rules], -1)

    def _axes(self) -> tuple[np.ndarray, list[str]]:
        if self.mean.ndim != 2:
            raise ValueError("This result holds a batch. Pick one run with jax.tree.map(lambda x: x[i], result).")
        count, size = self.mean.shape
        return np.arange(count) if self._times is None else np.asarray(self._times), labels(self.names, size)


class Estimate(Moments):
    """The states, as `filter` and `smooth` return them. Fields that a method does not give are None.

    Attributes:
        mean, cov, times, names: see `Moments`, which also gives `std`, `interval`, `to_pandas` and `plot`.
        log_likelihood: log p(ys), or -inf after a failure.
        status: whether the run succeeded and, if not, the first bad row.
        notes: sentences on what of the model the method left out.
        ess: (T,), a particle filter's effective sample size before resampling.
        particles, log_weights: (T, N, n) and (T, N), with `keep_particles=True`.
        density, lost_mass: for `Grid`, (T, *points), and the (T,) share of probability that left the grid in each step.

    >>> import jaxkf
    >>> walk = jaxkf.linear(1.0, 1.0, Q=1.0, R=1.0, initial=jaxkf.Gaussian(0.0, 1.0), state_names=["level"])
    >>> list(jaxkf.filter(walk, {}, [2.0, 1.0]).to_pandas())
    ['level', 'level_std']
    """

    _: KW_ONLY
    log_likelihood: Array
    status: Status
    notes: tuple[str, ...] = static(default=())
    ess: Array | None = None
    particles: Array | None = None
    log_weights: Array | None = None
    density: Array | None = None
    lost_mass: Array | None = None

    __repr__ = Moments.__repr__
