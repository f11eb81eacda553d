"""A fit as the report, the command line and the built-in systems see it."""

import dataclasses
import math
from collections.abc import Iterable

import jax
import numpy as np

from jaxkf.fitting import holdout
from jaxkf.fitting.checks.concern import Concern
from jaxkf.fitting.checks.in_use import InUse
from jaxkf.fitting.checks.verdict import Verdict
from jaxkf.fitting.filter_problem import FilterProblem
from jaxkf.fitting.findings import Findings
from jaxkf.fitting.optimize.search import Search
from jaxkf.fitting.rerun import Rerun
from jaxkf.fitting.rivals.results import Contest, Ranked
from jaxkf.fitting.uncertainty import propagation
from jaxkf.fitting.uncertainty.estimates import Estimates
from jaxkf.model.calendar import Calendar


@dataclasses.dataclass(frozen=True)
class View:
    """Names for what `Fit` keeps private. Unlike public fields, they are no promise. `result.view_of` makes one."""

    fit: Findings  # for its public fields
    search: Search | None  # with the model and the data, which a loaded fit lacks

    @property
    def estimates(self) -> Estimates:
        return self.fit._estimates

    @property
    def times(self) -> np.ndarray:
        """As numbers, also if there is a calendar."""
        return self.fit._times

    @property
    def calendar(self) -> Calendar | None:
        return self.fit._calendar

    @property
    def contests(self) -> tuple[Contest, ...]:
        return self.fit._trial.contests

    @property
    def ranking(self) -> list[Ranked]:
        """The latest from `which_varies`; empty if there was none."""
        return self.fit._ranking

    @property
    def problem(self) -> FilterProblem:
        assert self.search is not None
        return self.search.problem.filtered

    @property
    def has_states(self) -> bool:
        """Whether there is a `problem`, with its filter."""
        return self.search is not None and isinstance(self.search.problem, FilterProblem)

    @property
    def in_use(self) -> InUse:
        assert self.search is not None
        return InUse.of_objective(self.search.objective)

    def over_time(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """The columns NAME, NAME_low and NAME_high of every parameter."""
        return self.fit._columns(times)

    def rerun(self, times: np.ndarray | None = None) -> Rerun:
        """A lone series at the estimates, with empty rows at any further times. Use it with float64 enabled."""
        return propagation.with_rows(self.problem, self.estimates, times, None)[0]

    def held_out(self) -> holdout.HeldOut:
        assert self.search is not None
        with jax.enable_x64(True):
            return holdout.held_out(self.search, holdout.SHARE, self.fit.horizon)

    def in_float64(self) -> "View":
        return View(dataclasses.replace(self.fit, _precision="float64"), self.search)

    def dated(self, calendar: Calendar | None) -> Findings:
        """The fit, with its times counted in this calendar."""
        return dataclasses.replace(self.fit, _calendar=calendar)

    def with_concerns(self, concerns: Iterable[Concern]) -> Findings:
        """The fit with these concerns in place of its own, as after a report's further checks."""
        return dataclasses.replace(self.fit, concerns=Verdict.of(concerns).concerns)


def plot_times(times: np.ndarray) -> np.ndarray:
    """Even times over the data's, joined by up to a few thousand of the rows' own, where the detail is."""
    stride = math.ceil(len(times) / 4000)
    return np.union1d(np.linspace(times[0], times[-1], 400), times[::stride])
