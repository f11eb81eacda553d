"""What the tables of a PEtab problem say, in one form for both versions. Formulas are still text."""

import enum
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxkf.importers.petab.priors import Prior

DEFAULT = ""  # as a change's value: back to what the model itself says


class Scale(enum.StrEnum):
    LIN = "lin"
    LOG = "log"
    LOG10 = "log10"

    @property
    def unit(self) -> float:
        """The natural logarithm of a logarithmic scale's base; 1 for the linear scale."""
        return math.log(10) if self is Scale.LOG10 else 1.0

    @np.errstate(all="ignore")
    def of(self, value: np.ndarray) -> np.ndarray:
        """The value on this scale."""
        return value if self is Scale.LIN else np.log(value) / self.unit

    def back(self, scaled: float) -> float:
        """The inverse of `of`."""
        return scaled if self is Scale.LIN else math.exp(scaled * self.unit)


class Parameter(NamedTuple):
    name: str
    nominal: float  # NaN if none is given
    is_estimated: bool
    lower: float
    upper: float
    scale: Scale  # on which it is searched for
    prior: Prior | None
    start_prior: Prior | None  # from which starts are drawn

    @property
    def support(self) -> tuple[float, float]:
        return self.prior.support if self.prior else (self.lower, self.upper)

    def quantile(self, share: float) -> float:
        """Of the starts: from their prior, else even on its scale between the bounds, else about the nominal value."""
        if self.start_prior:
            return float(np.clip(self.start_prior.quantile(np.asarray(share)), *self.support))
        low, high, centre = self.scale.of(np.array([*self.support, self.nominal]))
        centre = centre if np.isfinite(centre) else 0.0
        reach = 2 * (abs(centre) or 1.0) if self.scale is Scale.LIN else math.log(100) / self.scale.unit
        low = low if np.isfinite(low) else min(centre, high) - reach
        high = high if np.isfinite(high) else max(centre, low) + reach
        return self.scale.back(low + share * (high - low))


class Period(NamedTuple):
    time: float  # -inf for a steady state before the experiment
    changes: tuple[tuple[str, str], ...]  # each target with its new value


def first_time(periods: Sequence[Period]) -> float:
    return next((period.time for period in periods if math.isfinite(period.time)), 0.0)


class Observable(NamedTuple):
    formula: str
    noise: str  # the formula of the noise's scale
    scale: Scale  # on which the noise is added
    is_laplace: bool
    placeholders: tuple[str, ...]
    noise_placeholders: tuple[str, ...]


class Measurement(NamedTuple):
    observable: str
    experiment: str
    time: float  # inf for a steady state
    value: float
    overrides: dict[str, str]  # for each placeholder


class Specification(NamedTuple):
    version: int
    model_file: Path
    parameters: list[Parameter]
    observables: dict[str, Observable]
    experiments: dict[str, tuple[Period, ...]]  # by time
    measurements: list[Measurement]

    @property
    def channels(self) -> list[str]:
        """The observables that were measured."""
        return list(dict.fromkeys(each.observable for each in self.measurements))

    def start_of(self, experiment: str) -> float:
        return first_time(self.experiments[experiment])
