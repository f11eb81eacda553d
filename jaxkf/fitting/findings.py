"""What a fit found: all of it that is saved."""

import dataclasses

import numpy as np

from jaxkf.diagnostics.consistency import Checks
from jaxkf.fitting.uncertainty.estimates import Estimates


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """See `Fit` for the public fields."""

    params: dict
    converged: bool
    message: str
    log_likelihood: float
    degrees_of_freedom: float
    measurements: int
    varies: dict[str, float]
    checks: Checks | None
    robust: bool
    times: np.ndarray
    horizon: int
    iterations: int
    starts: int
    starts_agreeing: int
    _estimates: Estimates
    _precision: str  # of the data, and so of the results
    _limited: tuple[str, ...]  # curves with less detail than the data hold

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The parameters that the data cannot separate or pin down. Without a prior, their intervals are unlimited."""
        return self._estimates.parameters.names(self._estimates.unidentified)

    @property
    def at_bound(self) -> tuple[str, ...]:
        """The constants whose estimate lies at a bound."""
        return self._estimates.parameters.names(self._estimates.side != 0)

    @property
    def aic(self) -> float:
        return 2 * self.degrees_of_freedom - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return float(np.log(self.measurements)) * self.degrees_of_freedom - 2 * self.log_likelihood
