"""What `fit` returns."""

import dataclasses
import os
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxkf.fitting import holdout, storage, summary
from jaxkf.fitting.data import Inputs
from jaxkf.fitting.findings import Findings
from jaxkf.fitting.optimize.search import Search
from jaxkf.fitting.parameters import with_estimates
from jaxkf.fitting.rivals import ranking
from jaxkf.fitting.rivals.results import Ranked
from jaxkf.fitting.terms.curve import Varying
from jaxkf.fitting.terms.random_effect import typical_name
from jaxkf.fitting.terms.term import Term
from jaxkf.fitting.uncertainty import derived, propagation
from jaxkf.fitting.uncertainty.profiles import Profiler
from jaxkf.fitting.view import View, plot_times
from jaxkf.inference.forecasting import Forecast
from jaxkf.inference.results import Estimate, Moments, draw_band, normal_quantile
from jaxkf.inference.rows import as_key
from jaxkf.model.calendar import as_days, labelled, plottable
from jaxkf.model.validation import as_count
from jaxkf.programs.program import keeping_verbs
from jaxkf.types import UserParams

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

Interval = tuple[np.ndarray, np.ndarray]

_PROFILE_TOLERANCE = 1e-5  # on the predicted gain of each refit


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Findings):
    """Estimated parameters with their uncertainty. `print` gives a table.

    Attributes:
        params: all parameters, ready for `filter`, `smooth` and `simulate`. Curves are functions of time.
        verdict: "usable", "caution" or "unusable".
        concerns: the reasons for it, worst first. Each has a `code`, a `severity` ("remark", "caution" or "unusable"),
            a `problem` and `advice`. `report` runs a few more checks.
        converged, message: whether an optimum was reached and, if not, why. The message also holds the concerns
            that no other field shows.
        log_likelihood, degrees_of_freedom, measurements: at the estimates, and their effective number.
        marginal_log_likelihood: with curves and random effects integrated out. `aic` and `bic` rest on it.
        population: for each `RandomEffect`, its `typical` value and `sd`, with `stderr` and `interval`.
        varies: for each curve, the p-value of the hypothesis that it is constant. The verdict says if something else
            would explain as much. It is NaN if the fit did not converge.
        jumps: for each curve with `jumps=True`, a list of them, each with its `time`, `earliest` and `latest`.
        checks: tests of the one-step errors; see `check`. None if the filter failed.
        robust: whether the intervals come from a sandwich estimate, as they do for `horizon` and when checks fail.
        times: the distinct times of the data, as dates or durations if they were given so.
        horizon, iterations, starts, starts_agreeing: how the search went.
        history: the stages that ran, each with its `name`, `why`, `start`, `iterations`, `seconds` and `compiling`.

    >>> import jaxkf
    >>> decay = jaxkf.Model(
    ...     jaxkf.ODE(lambda x, p, t, u: -p["rate"] * x, cov=0.0),
    ...     jaxkf.Observation(lambda x, p, t, u: x, cov=0.01**2),
    ...     jaxkf.Gaussian(1.0, cov=0.0),
    ... )
    >>> fit = jaxkf.fit(decay, {"rate": jaxkf.Free(1.0, lower=0)}, [1.0, 0.61, 0.36, 0.23])
    >>> print("half-life {:.2f} to {:.2f}".format(*fit.interval(lambda p: np.log(2) / p["rate"])))
    half-life 1.34 to 1.44
    >>> print(f"{fit.smooth([1.5]).std[0, 0]:.3f}, {fit.forecast(2).states.std[-1, 0]:.3f}")
    0.006, 0.004
    """

    _search: Search | None = None  # with the model and the data

    @property
    def stderr(self) -> dict:
        """For each constant its standard error, and for each curve a function of times that gives it."""
        of, terms = self._estimates.stderr, self._estimates.parameters.terms
        return {term.name: partial(self._stderr_at, term) if term.over_time else of(term) for term in terms}

    def interval(
        self, name: str | Callable[[dict], ArrayLike], times: ArrayLike | None = None, level: float = 0.95
    ) -> Interval:
        """The lower and upper ends for a parameter, or for any function of `params`.

        A curve's band is pointwise, at `times` or the data's, and widens outside the data. A function, such as
        `lambda p: p["rate"](times).max()`, is evaluated on thousands of draws; its level may come second. It can
        also read a random effect's typical value, as `p["rate.typical"]`.
        """
        if callable(name):
            if times is not None and not (isinstance(times, float) and 0 < times < 1):
                raise ValueError('A function takes no times. Give them to the curve: lambda p: p["rate"](times).')
            return derived.interval(self._estimates, self._params_and_typicals_at, name, times or level)
        term = self._estimates.parameters[name]
        days = self._times if term.over_time and times is None else self._days(times)
        return self._estimates.interval(term, days, level)

    def sample(self, key: jax.Array | int, count: int) -> list[dict]:
        """`count` dicts like `params`, drawn from the fit's uncertainty. Curves are drawn whole."""
        return derived.sample(self._estimates, self._params_at, as_key(key), as_count(count, "count"))

    def smooth(self, times: ArrayLike | None = None, *, series: Hashable | None = None) -> Estimate:
        """What `jaxkf.smooth` gives on the fitted data, with the parameters' uncertainty in `cov`.

        Args:
            times: where to give the states, by default at the rows. An `ODE` has them at any time from the first.
            series: the label or position of one, if there are several.
        """
        with jax.enable_x64(True), keeping_verbs():
            states, added = propagation.smooth(
                self._refittable().problem.filtered, self._estimates, self._days(times), series
            )
        return self._in_precision(propagation.widened(states, added.states))

    def fitted(self, times: ArrayLike | None = None, *, series: Hashable | None = None) -> Moments:
        """The measurements' means in the smoothed states, to draw over the data. The arguments are those of `smooth`.

        The band holds the uncertainty of the states and of the parameters, and not the noise of a new measurement.
        """
        with jax.enable_x64(True), keeping_verbs():
            found = propagation.fitted(self._refittable().problem, self._estimates, self._days(times), series)
        return self._in_precision(found)

    def forecast(self, ahead: ArrayLike, *, inputs: Inputs = None, series: Hashable | None = None) -> Forecast:
        """What `jaxkf.forecast` gives after the fitted data, with the parameters' uncertainty in `cov`.

        A curve keeps its last value, and the bands allow for how far it may stray from that.

        Args:
            ahead: the future times, or a number of rows at the data's mean spacing.
            inputs: one row for each future time; or, as for the verb, for the data's times and those.
            series: the label or position of one, if there are several.
        """
        with jax.enable_x64(True), keeping_verbs():
            found = propagation.forecast(self._refittable().problem.filtered, self._estimates, ahead, inputs, series)
        return found._replace(
            states=self._in_precision(found.states), observations=self._in_precision(found.observations)
        )

    def profile_interval(self, name: str, level: float = 0.95) -> Interval:
        """A constant's interval from its profile likelihood, which suits a likelihood far from quadratic."""
        search, term = self._refittable(), self._estimates.parameters[name]
        if term.over_time or not search.objective.is_likelihood or search.objective.is_random:
            raise ValueError("A profile needs a constant, horizon=1 and a method without random numbers. Use interval.")
        reach = normal_quantile(level)
        sds = np.sqrt(self._estimates.moments.covariances[:, 0])

        def end(position: int, signed_reach: float) -> float:
            side = self._estimates.side[position]
            profiler = Profiler(search.objective, search.state, position, sds[position], side, _PROFILE_TOLERANCE)
            return profiler.end(signed_reach)

        ends = np.vectorize(end, otypes=[float])
        with jax.enable_x64(True):
            low, high = (term.bounds.constrain(ends(term.positions[0], way * reach))[()] for way in (-1, 1))
        return low, high

    def which_varies(self, names: Sequence[str] | None = None) -> "DataFrame":
        """Which one parameter varies, if any? Each is tried as the curve, with everything else fitted anew.

        Process noise and correlated sensor errors are on offer to every explanation. The fit's curves that are not
        among the `names` stay curves. The fit keeps the latest ranking, for `report` and `save`.

        The DataFrame lists the explanations, best first, by a parameter's name or "nothing". `weight` is the
        probability of each, if beforehand "nothing" had one half. `log_evidence` is its lead over "nothing" in log
        marginal likelihood, and `noise` what it needed beyond the model's own.

        Args:
            names: by default, every estimated parameter of the dynamics and of the observation's mean.

        >>> import jaxkf
        >>> times, doses = np.arange(100.0), np.random.default_rng(0).normal(size=100)
        >>> ys = np.random.default_rng(1).normal((1 + times / 100) * doses + 3, 0.2)
        >>> response = jaxkf.Observation(lambda x, p, t, u: p["gain"] * u + p["offset"], cov=0.2**2)
        >>> model = jaxkf.Model(jaxkf.Map(lambda x, p, t, u: x), response, jaxkf.Gaussian(0.0))
        >>> fit = jaxkf.fit(model, {"gain": jaxkf.Free(1.0), "offset": jaxkf.Free(1.0)}, ys, inputs=doses)
        >>> fit.which_varies().index[0]
        'gain'
        """
        import pandas as pd

        self._ranking[:] = ranking.which_varies(self._refittable(), self._estimates, names, Varying(0.0))
        return pd.DataFrame(self._ranking).set_index("name")

    def held_out(self, share: float = holdout.SHARE, ahead: int | None = None) -> holdout.HeldOut:
        """Fit again without the last `share` of the rows, and forecast them `ahead` rows ahead (default `horizon`)."""
        if not 0 < share < 1:
            raise ValueError(f"share must lie between 0 and 1, not {share}.")
        ahead = self.horizon if ahead is None else as_count(ahead, "ahead")
        with jax.enable_x64(True):
            return holdout.held_out(self._refittable(), share, ahead)

    def correlations(self) -> "DataFrame":
        """A DataFrame of the constants' correlations."""
        import pandas as pd

        entries = [entry for term in self._estimates.parameters.terms if not term.over_time for entry in term.entries()]
        labels = [entry.label for entry in entries]
        covariance = self._estimates.covariance(np.array([entry.positions[0] for entry in entries], int))
        sds = np.sqrt(np.diag(covariance))
        return pd.DataFrame(covariance / np.outer(sds, sds), labels, labels)

    def to_pandas(self, times: ArrayLike | None = None) -> "DataFrame":
        """The printed table as a DataFrame; or, given times, the columns NAME, NAME_low and NAME_high over time."""
        import pandas as pd

        if times is None:
            return pd.DataFrame(summary.lines(self)).set_index("name")
        days = np.asarray(self._days(times))
        index = labelled(days, self._calendar) if self._calendar else np.asarray(times)
        return pd.DataFrame(self._columns(days), pd.Index(index, name="time"))

    def plot(self, name: str, *, ax: "Axes | None" = None, level: float = 0.95, **style: object) -> "Axes":
        """Draw a parameter over time, with its band, into matplotlib axes and return them."""
        times = plot_times(self._times)
        for label, *values in self._traces(name, times, level):
            ax = draw_band(ax, plottable(times, self._calendar), *values, **{"label": label, **style})
        assert ax is not None
        return ax

    def report(
        self, path: str | os.PathLike, *, title: str = "A jaxkf fit", names: Sequence[str] | None = None
    ) -> Path:
        """Write the command line's HTML page: a verdict, the estimates and the plots. `names` label the channels."""
        from jaxkf.report.of_fit import html_of  # a layer above this one, which knows only the view

        page = html_of(view_of(self), title, names)
        Path(path).write_text(page, encoding="utf-8")
        return Path(path)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit, without its model or data, for `load_fit`. An existing file is replaced atomically."""
        storage.write(path, self)

    def __getstate__(self) -> dict:
        """What cannot be pickled stays behind: devices, an optax optimiser, and a PEtab problem."""
        search = self._search
        if search is None or (problem := search.problem.portable()) is None:
            return vars(self) | {"_search": None}
        minimizer = search.minimizer.stand_in or search.minimizer
        return vars(self) | {
            "_search": dataclasses.replace(search, objective=search.objective.on(problem), minimizer=minimizer)
        }

    def __repr__(self) -> str:
        return summary.text(self)

    def _repr_html_(self) -> str:
        return summary.notebook_table(self)

    @property
    def _noise_is_fitted(self) -> bool:
        """Whether a noise level was estimated. A fit without its model can tell only for Gaussian noise."""
        return bool(self._search.problem.only_noise.any()) if self._search else super()._noise_is_fitted

    def _days(self, times: ArrayLike | None) -> np.ndarray | None:
        return None if times is None else as_days(times, self._calendar)  # type: ignore[return-value]

    def _stderr_at(self, term: Term, times: ArrayLike) -> np.ndarray:
        return self._estimates.stderr(term, self._days(times))

    def _params_at(self, vector: np.ndarray) -> UserParams:
        return with_estimates(self.params, self._estimates.parameters.values(vector, self._dtype), self._calendar)

    def _params_and_typicals_at(self, vector: np.ndarray) -> UserParams:
        params = self._params_at(vector)
        if not self._spreads or not isinstance(params, dict):
            return params
        centres = [self._estimates.parameters[typical_name(name)] for name in self._spreads]
        return params | {term.name: term.value(vector[term.positions], self._dtype) for term in centres}

    def _in_precision(self, result: propagation.Result) -> propagation.Result:
        """Convert to JAX arrays in the data's precision, or to NumPy's float64 if that would round away too much."""
        dtype = jax.dtypes.canonicalize_dtype(self._dtype)
        mean = np.asarray(result.mean)
        variance = np.asarray(result._variance) if result.cov is None else np.einsum("kii->ki", result.cov)
        if dtype != mean.dtype:
            rounding = 100 * np.finfo(dtype).eps * mean  # with a margin of 100
            if (rounding**2 > np.where(variance > 0, variance, np.inf)).any():
                return jax.tree.map(np.asarray, result)
        cast = lambda x: jax.device_put(np.asarray(x, dtype if x.dtype.kind == "f" else None))
        return jax.tree.map(cast, result)._replace(_times=result._times)

    def _refittable(self) -> Search:
        if self._search is None:
            raise ValueError("This needs the model and the data, which a loaded fit does not hold.")
        return self._search


def view_of(fit: Fit) -> View:
    """What the rest of jaxkf may read of a fit, beyond its public fields."""
    return View(fit, fit._search)


def with_ranking(fit: Fit, ranked: list[Ranked]) -> Fit:
    return dataclasses.replace(fit, _ranking=ranked)


def load_fit(path: str | os.PathLike) -> Fit:
    """Read what `Fit.save` wrote. No code in the file is run. See `fit` for an example."""
    return Fit(**vars(storage.read(path)))
