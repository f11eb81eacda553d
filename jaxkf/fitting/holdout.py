"""Forecasts of rows that a fit did not see."""

import dataclasses

import numpy as np

from jaxkf.fitting.objectives.multi_step import Runs
from jaxkf.fitting.objectives.objective import failure
from jaxkf.fitting.optimize.minimizer import Status
from jaxkf.fitting.optimize.search import Search
from jaxkf.fitting.passes.setup import PLAIN

SHARE = 0.25  # of the rows, by default
_ALIKE = 1.1  # ratio of errors


@dataclasses.dataclass(frozen=True)
class HeldOut:
    """Forecast errors on rows that a fit did not see.

    Attributes:
        ahead: how many rows ahead the forecasts were.
        rmse, no_change: (m,) root mean square errors, of the model and of repeating the last measurement.
        converged: whether the fit to the earlier rows converged.
    """

    ahead: int
    rmse: np.ndarray
    no_change: np.ndarray
    converged: bool
    _has_curves: bool = dataclasses.field(default=False, repr=False)

    @property
    def _ratio(self) -> float:
        """The model's error over that of "no change", as a root mean square over the channels."""
        with np.errstate(all="ignore"):
            squares = (self.rmse / self.no_change) ** 2
            return float(np.sqrt(np.nansum(squares) / (~np.isnan(squares)).sum()))

    def __str__(self) -> str:
        rows = "1 row" if self.ahead == 1 else f"{self.ahead} rows"
        ratio = self._ratio
        verdict = "better than" if ratio < 1 / _ALIKE else "worse than" if ratio > _ALIKE else "about as good as"
        factor = f"{ratio:.2f}" if ratio < 10 else f"{ratio:,.0f}"
        size = f"their error is {factor} times as large"
        said = [f'On held-out rows, forecasts {rows} ahead are {verdict} "no change": {size}.']
        if not np.isfinite(ratio):
            said = ['The held-out rows do not change, so forecasts cannot be compared with "no change".']
        if not self.converged:
            said.append("That refit did not converge.")
        if self._has_curves:
            said.append("Curves were held at their last values, which costs accuracy where they vary.")
        return " ".join(said)


def held_out(search: Search, share: float, ahead: int) -> HeldOut:
    """Fit again without the last `share` of each series, then forecast those rows. Curves keep their end values."""
    whole, data = search.problem.filtered, search.problem.data
    cuts = np.ceil((1 - share) * data.lengths).astype(int)[data.series]
    ends_in_held_rows = (data.index + ahead >= cuts) & (data.index + ahead < data.lengths[data.series])
    runs = Runs.over(data, ahead, ends_in_held_rows)
    targets = runs.rows[runs.ahead == ahead]
    known = data.take(np.flatnonzero(data.index < cuts))
    if not known.seen.any() or not data.seen[targets].any():
        raise ValueError(f"share={share} and ahead={ahead} leave no measurements to fit or none to forecast.")

    earlier = whole.changed(data=known)
    refit = search.on(earlier)  # starting from the full fit only saves iterations
    refit.from_nearby()

    problem = earlier.changed(data=data, laid_out=earlier.parameters)
    vector = refit.state.vector
    if (run := problem.run(vector, PLAIN)).faults.any():
        raise ValueError(f"The model fitted to the earlier rows fails on the rest. {failure(run, data)}")
    errors = runs.forecast(problem, vector, PLAIN).miss[runs.ahead == ahead]
    # "No change" repeats each channel's latest measurement within its series.
    measured = np.where(data.seen | (data.index == 0)[:, None], np.arange(len(data.ys))[:, None], 0)
    latest = np.take_along_axis(data.ys, np.maximum.accumulate(measured), 0)
    naive = data.ys[targets] - latest[targets - ahead]
    counted = ~np.isnan(naive)
    with np.errstate(all="ignore"):
        rmse, no_change = (np.sqrt((np.where(counted, e, 0) ** 2).sum(0) / counted.sum(0)) for e in (errors, naive))
    return HeldOut(ahead, rmse, no_change, refit.state.status is Status.CONVERGED, bool(whole.parameters.curves))
