"""Forecasts of rows that a fit did not see."""

import dataclasses

import numpy as np

from jaxkf.fitting import simple_forecasts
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
        mean, last_cycle: (m,) the errors of the earlier rows' mean, and of repeating the last cycle. The latter is NaN
            for a channel without a rhythm.
    """

    ahead: int
    rmse: np.ndarray
    no_change: np.ndarray
    converged: bool
    _has_curves: bool = dataclasses.field(default=False, repr=False)
    mean: np.ndarray = dataclasses.field(default_factory=lambda: np.full(1, np.nan))
    last_cycle: np.ndarray = dataclasses.field(default_factory=lambda: np.full(1, np.nan))

    @property
    def _ratios(self) -> dict[str, float]:
        """The model's error over each simple forecast's, as a root mean square over the channels that have one."""
        rivals = {'"no change"': self.no_change, "the mean": self.mean, "the last cycle": self.last_cycle}
        with np.errstate(all="ignore"):
            squares = {name: (self.rmse / errors) ** 2 for name, errors in rivals.items()}
            ratios = {name: np.sqrt(np.nansum(each) / (~np.isnan(each)).sum()) for name, each in squares.items()}
        return {name: float(ratio) for name, ratio in ratios.items() if np.isfinite(ratio)}

    def __str__(self) -> str:
        rows = "1 row" if self.ahead == 1 else f"{self.ahead} rows"
        compared = ", ".join(_compared(name, ratio) for name, ratio in self._ratios.items())
        said = [f"On held-out rows, forecasts {rows} ahead are {compared}."]
        if '"no change"' not in self._ratios:
            said = ['The held-out rows do not change, so forecasts cannot be compared with "no change".']
        if not self.converged:
            said.append("That refit did not converge.")
        if self._has_curves:
            said.append("Curves were held at their last values, which costs accuracy where they vary.")
        return " ".join(said)


def _compared(rival: str, ratio: float) -> str:
    verdict = "better than" if ratio < 1 / _ALIKE else "worse than" if ratio > _ALIKE else "about as good as"
    factor = f"{ratio:.2f}" if ratio < 10 else f"{ratio:,.0f}"
    return f"{verdict} {rival} ({factor} times its error)"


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
    no_change = data.ys[targets] - simple_forecasts.no_change(data)[targets - ahead]
    counted = ~np.isnan(no_change)
    mean, last_cycle = data.ys[targets] - simple_forecasts.from_the_past(data, data.index < cuts, ahead)[:, targets]
    with np.errstate(all="ignore"):
        size = lambda errors: np.sqrt((np.where(counted, errors, 0) ** 2).sum(0) / counted.sum(0))
        converged, has_curves = refit.state.status is Status.CONVERGED, bool(whole.parameters.curves)
        return HeldOut(ahead, size(errors), size(no_change), converged, has_curves, size(mean), size(last_cycle))
