"""A fit's plan: which objective each stage minimises."""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from jaxkf.filters.gaussian import GaussianFilter
from jaxkf.filters.method import Fault, Method
from jaxkf.fitting import ladder
from jaxkf.fitting.assessment import dispersion
from jaxkf.fitting.data import Data
from jaxkf.fitting.layout import Layout, lay_out
from jaxkf.fitting.objectives import Forecasts, Likelihood
from jaxkf.fitting.other_steps import stepper
from jaxkf.fitting.penalty import Penalty
from jaxkf.fitting.programs import Loosened, Setup
from jaxkf.fitting.search import WALL, Search, Stage
from jaxkf.fitting.unknowns import Unknown
from jaxkf.inference import driver
from jaxkf.model.bound import initial_state
from jaxkf.model.clock import Time
from jaxkf.model.covariance import examined
from jaxkf.model.curves import as_params
from jaxkf.model.pieces import Model
from jaxkf.numerics.tracing import used_arguments

_MOST_TURNS = 6


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """A model, its unknowns and its data. Use it with float64 enabled."""

    model: Model
    params: dict
    data: Data
    layout: Layout
    method: Method
    key: Any
    horizon: int
    optimizer: Any
    max_iterations: int
    mesh: Any

    def on(self, data: Data, span: Data) -> "Study":
        """The same study on other data, with curves that cover the times of `span`."""
        return dataclasses.replace(self, data=data, layout=lay_out(self.params, span))

    @cached_property
    def likelihood(self) -> Likelihood:
        blocks = self.layout.blocks
        fixed = as_params({name: value for name, value in self.params.items() if not isinstance(value, Unknown)})
        templates = {block.name: block.curve(None) if block.span else block.bounds for block in blocks}
        shapes = tuple((block.name, block.of_series(0).shape) for block in blocks)
        setup = Setup(
            examined(self.model), fixed, templates, self.method, self.key, shapes, self.mesh, self.horizon > 1
        )
        columns = self.layout.columns(len(self.data.ys))
        if isinstance(self.method, GaussianFilter):
            first = lambda vector: initial_state(self.model, setup.params(vector), Time(jax.numpy.zeros(())))[0]
            states = len(jax.eval_shape(first, self.layout.start[columns[0]]))
            setup = setup._replace(method=Loosened(self.method, np.zeros(states)))
        return Likelihood(setup, self.data, columns)

    def forecasts(self, horizon: int) -> Forecasts:
        return Forecasts(self.likelihood.setup, self.data, self.likelihood.columns, horizon)

    @cached_property
    def objective(self) -> Likelihood:
        return self.likelihood if self.horizon == 1 else self.forecasts(self.horizon)

    @cached_property
    def shaping(self) -> np.ndarray:
        """Which positions enter the model's functions, and not only its noise or its initial state."""
        setup, first = self.likelihood.setup, driver.row_at(self.data.rows, (0, 0))

        def outputs(first: Any, vector: Any, *values: Any) -> tuple:
            problem, place = setup.problem(vector, 0), driver.place_of(0, first)
            x = jax.lax.stop_gradient(initial_state(self.model, problem.params, place.time)[0])
            own = dict(zip((block.name for block in self.layout.blocks), values, strict=True))
            row = dataclasses.replace(problem, params=problem.params | own).row(place, place, first.ys)
            return getattr(row.dynamics, "drift", row.dynamics).mean(x), row.observation.mean(x)

        vector = self.layout.start[self.likelihood.columns[0]]
        values = jax.eval_shape(setup.params, vector)
        used = used_arguments(outputs, first, vector, *(values[block.name] for block in self.layout.blocks))[2:]
        return self.layout.mask(dict(zip(self.layout.blocks, used, strict=True)).get)

    def begin(self, vector: np.ndarray, report: Callable) -> Search:
        log_priors = {name: prior for name, p in self.params.items() if (prior := getattr(p, "log_prior", None))}
        return Search(vector, Penalty(self.layout, log_priors, np.zeros(len(self.layout.curves))), report)

    def check_start(self) -> None:
        """Refuse bad input. A filter that merely fails may still be rescued by the ladder."""
        status = self.likelihood(self.layout.start).status
        if status.code.max() >= Fault.DATA:
            raise ValueError(failure(status))
        if self.begin(self.layout.start, print).penalty(self.layout.start)[0] == np.inf:
            raise ValueError("A log_prior is not finite at its parameter's start. Start inside the prior's support.")

    def run(self, search: Search) -> None:
        """Take the search through all stages."""
        minimize, most = stepper(self.optimizer, self.method.random), self.max_iterations
        objective, everything = self.objective, np.ones(len(search.vector), bool)
        rough, quick = objective.rough(), max(1, most // 25)
        ladder.descend(search, rough, self.likelihood.rough(), self.shaping, minimize, quick)
        if self.layout.curves and (point := rough(search.vector)).value < np.inf:
            information = rough.expand(search.vector, point).information
            search.penalty = search.penalty.moderate(np.nan_to_num(information))
        tolerance = 1e-3 if self.layout.curves or self.optimizer or self.horizon > 1 else 1e-8
        if self.horizon == 1:
            if rough is not objective and self.optimizer is None and not self.method.random:
                minimize(search, Stage("fitting", rough, everything, 0.02, most, partial(dispersion, self)))
            minimize(search, Stage("refining", objective, everything, tolerance, most, partial(dispersion, self)))
        else:
            self._alternate(search, minimize, rough, tolerance)
        lost = self.layout.bounded & (np.abs(search.vector - self.layout.start) > WALL - 1)
        if names := [block.name for block in self.layout.blocks if lost[block.positions].any()]:
            search.trouble = f"there is no maximum: {', '.join(names)} ran off to the end of the range"

    def _alternate(self, search: Search, minimize: Callable, rough: Likelihood, tolerance: float) -> None:
        """Forecast errors say little about noise levels, so the likelihood sets those, in turn, until both settle."""
        noise = partial(Stage, "noise levels", free=~self.shaping, iterations=self.max_iterations)
        ahead = partial(
            Stage, "forecasts", free=self.shaping, iterations=self.max_iterations, dispersion=partial(dispersion, self)
        )
        # Dynamics first: wrong ones would be explained as process noise, under which the filter is erratic.
        minimize(search, ahead(objective=rough, tolerance=0.02))
        for _ in range(_MOST_TURNS):
            before = search.iterations
            minimize(search, noise(objective=self.likelihood.rough(), tolerance=0.02))
            minimize(search, ahead(objective=rough, tolerance=0.02))
            if search.iterations == before or self.optimizer is not None:
                break
        minimize(search, ahead(objective=self.objective, tolerance=tolerance))
        trouble = search.trouble
        minimize(search, noise(objective=self.likelihood, tolerance=1e-4))
        search.trouble = trouble or search.trouble


def failure(status: Any) -> str:
    """The message of the first series that failed."""
    first = int(np.argmax(status.code != 0))
    return ("" if len(status.code) == 1 else f"Series {first}: ") + jax.tree.map(lambda x: x[first], status).message
