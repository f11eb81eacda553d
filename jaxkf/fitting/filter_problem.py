"""A problem whose passes over the data are those of a filter."""

import contextlib
import dataclasses
from functools import cached_property
from typing import Self

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxkf.diagnostics.consistency import has_normal_errors
from jaxkf.filters.certain import Certain
from jaxkf.filters.ekf import EKF
from jaxkf.filters.gaussian import GaussianFilter
from jaxkf.filters.method import Method
from jaxkf.fitting.checks.in_use import InUse
from jaxkf.fitting.data import Data
from jaxkf.fitting.effort import Effort, Level
from jaxkf.fitting.layout import unknowns_of
from jaxkf.fitting.passes.filtering import Filtering, Run, Tangents, rows_per_call
from jaxkf.fitting.passes.inflated import Inflated
from jaxkf.fitting.passes.linear_filter import LinearFilter
from jaxkf.fitting.passes.linearizing import Linearized, Linearizing, Visits, sensor_jacobian
from jaxkf.fitting.passes.setup import PLAIN, ROUGH, Roles, Setting, Setup, Step, roles_of
from jaxkf.fitting.problem import FitProblem, loosened
from jaxkf.fitting.terms.term import Detail, Grain, Unknown
from jaxkf.fitting.watch import stop_if_due
from jaxkf.inference.problem import notes_on
from jaxkf.inference.rows import without_idle_start
from jaxkf.inference.second_tries import with_effort
from jaxkf.model.covariance import examined
from jaxkf.model.params import as_params
from jaxkf.model.pieces import ODE, Model
from jaxkf.types import UserParams

_SMALL = 30  # states up to which every pass keeps its covariances, in case they are needed


@dataclasses.dataclass(frozen=True, eq=False)
class FilterProblem(FitProblem):
    model: Model
    method: Method
    key: Array | None
    mesh: Mesh | None
    effort: Effort
    keeps_states: bool = False  # for an objective that reads the filtered states, and their derivatives

    @classmethod
    def of(
        cls,
        model: Model,
        params: UserParams,
        data: Data,
        method: Method,
        key: Array | None = None,
        mesh: Mesh | None = None,
    ) -> Self:
        """A curve joins the chain (see `quadratic/tree.py`) if one series owns it and it acts through the means."""
        roles = _roles(model, params, data)
        can_chain = roles.means if isinstance(method, GaussianFilter) else frozenset()
        if model.dynamics.noise_size or model.observation.noise_size:  # noise that enters the functions
            can_chain -= roles.noise
        is_owned = lambda unknown: unknown.per_series or len(data.lengths) == 1
        details = {name: Detail(name in can_chain and is_owned(each)) for name, each in unknowns_of(params).items()}
        return cls(params, data, roles, details, model, method, key, mesh, Effort(model))

    def portable(self) -> Self:
        return self.changed(mesh=None)  # and without what was computed on the devices

    @property
    def filtered(self) -> Self:
        return self

    @cached_property
    def coarse(self) -> Self:
        """Only Gaussian filters begin with few knots."""
        details = {term.name: self.details[term.name]._replace(grain=Grain.COARSE) for term in self.parameters.curves}
        return self.with_details(details) if details and self.is_gaussian else self

    @property
    def is_gaussian(self) -> bool:
        return isinstance(self.method, GaussianFilter)

    @property
    def has_normal_errors(self) -> bool:
        return has_normal_errors(self.model)

    @property
    def has_errors_on_data_scale(self) -> bool:
        return self.model.observation.noise is None or self.model.observation.noise.is_normal

    @property
    def notes(self) -> tuple[str, ...]:
        return notes_on(self.model, self.method)

    def in_use(self) -> InUse:
        return InUse.of_model(self.model, self.method)

    @cached_property
    def can_be_rough(self) -> bool:
        ode = self.model.dynamics
        is_adaptive = isinstance(ode, ODE) and ode.solver not in ("euler", "rk4", "exact")
        return is_adaptive and loosened(ode.tolerance) > ode.tolerance  # type: ignore[union-attr]

    @cached_property
    def keeps_covariances(self) -> bool:
        return self.is_gaussian and (self.roles.states <= _SMALL or self.keeps_states or bool(self.parameters.curves))

    def run(self, vector: np.ndarray, setting: Setting) -> Run:
        def at(level: Level) -> Run:
            return self._filtering_at(level).run(*self._arguments(vector, setting, level), self.keeps_covariances)

        # With a layout from elsewhere, the vector is an estimate and no trial, so it is always worth the effort.
        scale = np.full(len(vector), np.inf) if self.laid_out else self.parameters.scale(vector)
        run = lambda: self.effort.enough_for(at, vector, scale)
        return self.remembered("run", setting, vector, run)

    def exact_slopes(self, vector: np.ndarray, setting: Setting) -> Tangents:
        arguments = self._slopes_arguments(vector, setting)
        return self.remembered("slopes", setting, vector, lambda: self._filtering.jacobian(*arguments))

    def _slopes_arguments(self, vector: np.ndarray, setting: Setting) -> tuple:
        slots = {name: x if name in self._pieces else x[self.data.starts] for name, x in self.tree.rows.slots.items()}
        return *self._arguments(vector, setting), slots, len(self.tree.dense), self.keeps_states

    def prepare(self, exact: bool) -> None:
        """Begin to compile the passes that a search will need, side by side. `exact` says which derivatives."""
        start = self.prior.guess
        setup, values, draw = self._arguments(start, ROUGH)
        self._filtering.prepare_run(setup, values, draw, self.keeps_covariances)
        with contextlib.suppress(Exception):  # a model without derivatives fails later, after the checks of its input
            if exact and not self.chained:
                self._filtering.prepare_jacobian(*self._slopes_arguments(start, ROUGH))
            is_plain = self.roles.linear or self.roles.certain  # so that no check of the linearisation follows
            if self.is_gaussian and not (exact and is_plain):
                self._linearizing.prepare(_for_linearizing(setup), values)

    def reverse_gradient(self, vector: np.ndarray, setting: Setting) -> np.ndarray:
        """The log-likelihood's gradient, at a cost that does not grow with the number of unknowns."""
        arguments = *self._arguments(vector, setting), self.keeps_covariances, self.positions_read
        found = self._filtering.gradient(*arguments)
        return np.pad(found, (0, len(vector) - len(found)))

    def linearize(
        self, vector: np.ndarray, setting: Setting, visits: Visits, by_row: dict[str, np.ndarray] | None = None
    ) -> Linearized:
        """`by_row` gives each term's values (N, L) in place of the vector's, so that a constant may differ by row."""
        level = self.effort.level  # derivatives can need shorter steps than the filter did
        setup, values, _ = self._arguments(vector, Setting(setting.rough), level._replace(budget=10 * level.budget))
        return self._linearizing(_for_linearizing(setup), by_row or values, visits)

    def first_sensor(self, vector: np.ndarray, state: np.ndarray) -> np.ndarray:
        """(m, n): the observation's Jacobian at the first row."""
        setup, values, _ = self._arguments(vector, PLAIN)
        first = {name: x[0] for name, x in values.items()}
        step = Step.of(self.data, self._pieces, np.array(0))
        return np.asarray(sensor_jacobian(_for_linearizing(setup), first, step, state))

    def linear_filter(self, vector: np.ndarray, setting: Setting, of_jacobians: Setting = ROUGH) -> LinearFilter:
        """The filter linearised about its pass at this vector. For a search, coarse Jacobians are enough."""

        def build() -> LinearFilter:
            if self.keeps_covariances:
                run = self.run(vector, setting)
            else:
                run = self._filtering.run(*self._arguments(vector, setting), covariances=True)
            visits = Visits.from_filter(run, self.data.before, np.arange(len(self.data.ys)))
            model = self.linearize(vector, of_jacobians, visits)
            return LinearFilter(self.data, run, model, isinstance(self.model.dynamics, ODE))

        return self.remembered(("linear", of_jacobians), setting, vector, build)

    @cached_property
    def _pieces(self) -> dict:
        return {name: window.pieces for name, window in self.windows.items() if window.pieces is not None}

    @property
    def _filtering(self) -> Filtering:
        return self._filtering_at(self.effort.level)

    def _filtering_at(self, level: Level) -> Filtering:
        length = level.rows_per_call(rows_per_call(self.roles.states) if self.method.fuses else 128)
        if length not in self._filterings:
            self._filterings[length] = Filtering(self.data, self._pieces, self.mesh, length)
        return self._filterings[length]

    @cached_property
    def _filterings(self) -> dict[int, Filtering]:
        return {}

    @cached_property
    def _linearizing(self) -> Linearizing:
        noisy = self.roles.noise - self.chained if self.has_normal_errors else frozenset()
        return Linearizing(self.data, self._pieces, self.roles, noisy)

    @cached_property
    def _setup(self) -> Setup:
        readers = {term.name: term.reader() for term in self.parameters.terms}
        method = self.method
        if isinstance(method, GaussianFilter):
            method = Inflated(method, np.zeros(self.roles.states))  # type: ignore[arg-type]
        setup = Setup(
            _examined(self.model, self.data), as_params(self.params, later=Unknown), readers, method, self.key
        )
        return setup if self.mesh else jax.device_put(setup)

    def _arguments(
        self, vector: np.ndarray, setting: Setting, level: Level | None = None
    ) -> tuple[Setup, dict[str, np.ndarray], int]:
        """What every pass takes: the setup, the values that each series or row reads, and the number of the draw."""
        stop_if_due()
        setup, ode = self._setup, self.model.dynamics
        if setting.extra is not None:
            setup = setup._replace(method=setup.method._replace(extra=np.array(setting.extra)))
        elif self.roles.certain and self.method.follows_one_path():
            setup = setup._replace(method=Inflated(Certain(), None))
        if isinstance(ode, ODE):
            tolerance = loosened(ode.tolerance) if setting.rough and self.can_be_rough else float(ode.tolerance)
            model = with_effort(setup.model, *(level or self.effort.level))
            setup = setup._replace(model=model._replace(dynamics=model.dynamics._replace(tolerance=tolerance)))
        return setup, {name: vector[positions] for name, positions in self.positions_read.items()}, setting.draw


def _for_linearizing(setup: Setup) -> Setup:
    """The model's Jacobians do not depend on the filter, so all filters share their program."""
    return setup._replace(method=EKF(), key=None)


def _examined(model: Model, data: Data) -> Model:
    return examined(without_idle_start(model, data.times[data.starts]))


def _roles(model: Model, params: UserParams, data: Data) -> Roles:
    unknowns = unknowns_of(params)
    starts = {name: unknown.checked(name).start for name, unknown in unknowns.items()}
    try:
        return roles_of(_examined(model, data), as_params(params, later=Unknown), starts, data)
    except (TypeError, ValueError) as error:
        for name, start in starts.items():
            if unknowns[name].per_series and start.shape[:1] == data.lengths.shape:
                raise ValueError(
                    f"The start of {name!r} has shape {start.shape}, which the model does not take. With "
                    "per_series=True, the start is one series' value, and every series begins from it."
                ) from error
        raise
