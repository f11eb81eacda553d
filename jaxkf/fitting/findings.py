"""What a fit found: all of it that is saved."""

import dataclasses
from collections.abc import Hashable

import numpy as np

from jaxkf.diagnostics.consistency import Checks
from jaxkf.fitting.checks.concern import Concern
from jaxkf.fitting.checks.verdict import Verdict
from jaxkf.fitting.data import number_of
from jaxkf.fitting.parameters import with_estimates
from jaxkf.fitting.rivals.results import Ranked, Trial
from jaxkf.fitting.terms.curve import Spline
from jaxkf.fitting.terms.random_effect import typical_name
from jaxkf.fitting.terms.term import Jump
from jaxkf.fitting.uncertainty.estimates import Estimates
from jaxkf.fitting.uncertainty.marginal import Marginal
from jaxkf.fitting.uncertainty.population import Population, Spread
from jaxkf.fitting.watch import History
from jaxkf.model.calendar import Calendar, labelled
from jaxkf.types import UserParams


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """See `Fit` for the public fields."""

    params: UserParams
    converged: bool
    message: str
    log_likelihood: float
    degrees_of_freedom: float
    measurements: int
    varies: dict[str, float]
    checks: Checks | None
    robust: bool
    _times: np.ndarray  # in days, if there is a calendar
    horizon: int
    iterations: int
    starts: int
    starts_agreeing: int
    _estimates: Estimates
    _precision: str  # of the data, and so of the results
    _limited: tuple[str, ...]  # curves with less detail than the data hold
    _calendar: Calendar | None
    _labels: tuple | None  # of the series
    _spreads: dict[str, Spread]
    concerns: tuple[Concern, ...] = ()  # the worst first
    history: History = dataclasses.field(default_factory=History)
    _marginal: Marginal | None = None  # which the older saved formats lack
    _trial: Trial = dataclasses.field(default_factory=Trial)
    _ranking: list[Ranked] = dataclasses.field(default_factory=list)  # the latest from `which_varies`

    @property
    def verdict(self) -> str:
        """Whether the numbers can be used: "usable", "caution" or "unusable"."""
        return Verdict(self.concerns).level

    @property
    def population(self) -> dict[str, Population]:
        """For each `RandomEffect`, its typical value and its spread."""
        centre = lambda name: self._estimates.parameters[typical_name(name)]
        return {name: Population.of(self._estimates, centre(name), spread) for name, spread in self._spreads.items()}

    @property
    def jumps(self) -> dict[str, list[Jump]]:
        """For each curve with `jumps=True`, those found, each with its `time`, `earliest` and `latest`."""
        dated = lambda jump: Jump._make(labelled(np.array(jump), self._calendar))
        curves = [term for term in self._estimates.parameters.curves if isinstance(term, Spline) and term.may_jump]
        return {term.name: list(map(dated, term.jumps)) for term in curves}

    @property
    def times(self) -> np.ndarray:
        return labelled(self._times, self._calendar)

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The parameters that the data cannot separate or pin down. Without a prior, their intervals are unlimited."""
        return self._estimates.parameters.names(self._estimates.unidentified)

    @property
    def at_bound(self) -> tuple[str, ...]:
        """The constants whose estimate lies at a bound."""
        return self._estimates.parameters.names(self._estimates.side != 0)

    @property
    def interval_methods(self) -> dict[str, str]:
        """For each scalar constant or curve, what gave its interval. Fits saved in formats 1 and 2 do not say."""
        methods, terms = self._estimates.methods, self._estimates.parameters.terms
        return {entry.label: str(methods[entry.positions[0]]) for term in terms for entry in term.entries() if methods}

    @property
    def _noise_is_fitted(self) -> bool:
        return bool(np.isfinite(self._estimates.few_rows.freedom).any())

    @property
    def marginal_log_likelihood(self) -> float:
        """With curves and random effects integrated out. It is NaN if they were saved in a format without it."""
        if self._marginal is None and (self.varies or self._spreads):
            return np.nan
        return self._for_criteria.log_likelihood

    @property
    def _for_criteria(self) -> Marginal:
        return self._marginal or Marginal(self.log_likelihood, self.degrees_of_freedom)

    @property
    def aic(self) -> float:
        return 2 * self._for_criteria.parameters - 2 * self._for_criteria.log_likelihood

    @property
    def bic(self) -> float:
        return float(np.log(self.measurements)) * self._for_criteria.parameters - 2 * self._for_criteria.log_likelihood

    def params_of(self, series: Hashable) -> UserParams:
        """One series' parameters, by its label, or by its position unless the labels are numbers.

        In `params`, those that differ have an axis over series.
        """
        if self._labels and isinstance(series, str):  # refuse a wrong label, even if the series share everything
            number_of(series, self._labels, len(self._labels))
        terms = [term for term in self._estimates.parameters.terms if term.per_series]
        own = [term.of_series(number_of(series, self._labels, term.shape[0])) for term in terms]
        values = {term.name: term.value(self._estimates.vector[term.positions], self._dtype) for term in own}
        return with_estimates(self.params, values, self._calendar)

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(self._precision)

    def _traces(self, name: str, days: np.ndarray, level: float) -> list[tuple]:
        """For each scalar entry of a parameter: its label, its values at the times, and its band's two ends."""
        term = self._estimates.parameters[name]
        columns = self._estimates.value(term, days), *self._estimates.interval(term, days, level)
        return [(label, *(column[index] for column in columns)) for label, index, _ in term.entries()]

    def _columns(self, days: np.ndarray) -> dict[str, np.ndarray]:
        columns: dict[str, np.ndarray] = {}
        for term in self._estimates.parameters.terms:
            for label, *values in self._traces(term.name, days, 0.95):
                columns |= dict(zip((label, f"{label}_low", f"{label}_high"), values, strict=True))
        return columns
