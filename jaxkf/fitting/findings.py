"""What a fit found: all of it that is saved."""

import dataclasses

import numpy as np

from jaxkf.diagnostics.consistency import Checks
from jaxkf.fitting.terms.curve import Spline
from jaxkf.fitting.terms.random_effect import typical_name
from jaxkf.fitting.terms.term import Jump
from jaxkf.fitting.uncertainty.estimates import Estimates
from jaxkf.fitting.uncertainty.population import Population, Spread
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
    def _noise_is_fitted(self) -> bool:
        return bool(np.isfinite(self._estimates.few_rows.freedom).any())

    @property
    def aic(self) -> float:
        return 2 * self.degrees_of_freedom - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return float(np.log(self.measurements)) * self.degrees_of_freedom - 2 * self.log_likelihood
