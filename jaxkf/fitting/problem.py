"""A model, its unknowns and its data, laid out for fitting. Use it with float64 enabled."""

import contextlib
import copy
import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import cached_property
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxkf.diagnostics.consistency import has_normal_errors
from jaxkf.filters.certain import Certain
from jaxkf.filters.gaussian import GaussianFilter
from jaxkf.filters.method import Method
from jaxkf.fitting.data import Data
from jaxkf.fitting.effort import Effort, Level
from jaxkf.fitting.parameters import Parameters, with_estimates
from jaxkf.fitting.passes.filtering import Filtering, Run, Tangents, rows_per_call
from jaxkf.fitting.passes.inflated import Inflated
from jaxkf.fitting.passes.linear_filter import LinearFilter
from jaxkf.fitting.passes.linearizing import Linearized, Linearizing, Visits, sensor_jacobian
from jaxkf.fitting.passes.setup import PLAIN, ROUGH, Roles, Setting, Setup, Step, roles_of
from jaxkf.fitting.prior import Prior
from jaxkf.fitting.quadratic.tree import Tree
from jaxkf.fitting.terms.term import Detail, Grain, Unknown, Window
from jaxkf.inference.rows import without_idle_start
from jaxkf.inference.second_tries import with_effort
from jaxkf.model.covariance import examined
from jaxkf.model.params import Params, as_params, leaves_of
from jaxkf.model.pieces import ODE, Model
from jaxkf.types import UserParams

MOST_DENSE = 5000  # unknowns that act on all the rows of a series
_SMALL = 30  # states up to which every pass keeps its covariances, in case they are needed
_REMEMBERED = 10  # results of passes
_ROUGH_TOLERANCE = 1e-4  # the loosest for an ODE in a rough pass
_ROUGH_FACTOR = 1000  # by which a rough pass loosens the model's own tolerance

Result = TypeVar("Result")


@contextlib.contextmanager
def for_fitting() -> Iterator[None]:
    """JAX's settings for a search, which meets NaN and steps back from it, and which uncompiled would take days."""
    with jax.enable_x64(True), jax.debug_nans(False), jax.disable_jit(False):
        yield


@dataclasses.dataclass(frozen=True, eq=False)
class FitProblem:
    """All that stays fixed during a search, with the passes over the data at any vector of unknowns."""

    model: Model
    params: UserParams  # as the user gave them, with an `Unknown` for each leaf to estimate
    data: Data
    method: Method
    key: Array | None
    horizon: int
    mesh: Mesh | None
    effort: Effort
    insists: bool = False  # on exact gradients, where those with the model's Jacobians held have led nowhere
    redundancy: float = 1.0  # by which the forecasts' objective is divided
    details: Mapping[str, Detail] = dataclasses.field(default_factory=dict)  # where they differ from the first choice
    layout: Parameters | None = None  # in place of one for these data
    widths: Mapping[str, int] = dataclasses.field(default_factory=dict)  # of windows that are already compiled for
    _memory: OrderedDict = dataclasses.field(default_factory=OrderedDict, init=False)

    def changed(self, **changes: object) -> "FitProblem":
        """A variant that reuses the compiled programs where it can."""
        widths = {name: window.columns.shape[-1] for name, window in self.windows.items()}
        return dataclasses.replace(self, widths=widths, **changes)  # type: ignore[arg-type]

    @cached_property
    def coarse(self) -> "FitProblem":
        """A variant with few knots, for the start of a search. Only Gaussian filters have such a start."""
        details = {term.name: self.detail(term.name)._replace(grain=Grain.COARSE) for term in self.parameters.curves}
        return self.changed(details=details) if details and self.is_gaussian else self

    def judged(self, **changes: float) -> "FitProblem":
        """A variant with another `redundancy` or `insists`, which keeps the layout and the passes made so far."""
        variant = copy.copy(self)
        vars(variant).update(changes)
        return variant

    @cached_property
    def unknowns(self) -> dict[str, Unknown]:
        given = leaves_of(self.params, Unknown)
        found = {part: each for name, unknown in given.items() for part, each in unknown.parts(name).items()}
        if not found:
            raise ValueError(
                "params has nothing to estimate. Wrap a value in jaxkf.Free(start) or jaxkf.Varying(start)."
            )
        return found

    @cached_property
    def fixed(self) -> Params:
        return as_params(self.params, later=Unknown)

    @cached_property
    def roles(self) -> Roles:
        starts = {name: unknown.checked(name).start for name, unknown in self.unknowns.items()}
        try:
            return roles_of(self._examined, self.fixed, starts, self.data)
        except (TypeError, ValueError) as error:
            for name, start in starts.items():
                if self.unknowns[name].per_series and start.shape[:1] == self.data.lengths.shape:
                    raise ValueError(
                        f"The start of {name!r} has shape {start.shape}, which the model does not take. With "
                        "per_series=True, the start is one series' value, and every series begins from it."
                    ) from error
            raise

    def params_with(self, values: Mapping) -> UserParams:
        """The user's parameters with these estimates in place."""
        return with_estimates(self.params, values, self.data.calendar)

    def __getstate__(self) -> dict:
        """Devices and what was computed on them stay in their process."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return fields | {"mesh": None, "_memory": OrderedDict()}

    @property
    def is_gaussian(self) -> bool:
        return isinstance(self.method, GaussianFilter)

    @property
    def has_normal_errors(self) -> bool:
        return has_normal_errors(self.model)

    def detail(self, name: str) -> Detail:
        """How finely an unknown may follow time.

        A curve can join the chain (see `quadratic/tree.py`) if one series owns it and it acts through the means, one
        row at a time.
        """
        inside_noise = name in self.roles.noise and (
            self.model.dynamics.noise_size or self.model.observation.noise_size
        )
        owned = self.unknowns[name].per_series or len(self.data.lengths) == 1
        chained = owned and self.is_gaussian and self.horizon == 1 and name in self.roles.means and not inside_noise
        return self.details.get(name, Detail(chained, self.horizon))

    @cached_property
    def parameters(self) -> Parameters:
        details = {name: self.detail(name) for name in self.unknowns}
        return self.layout or Parameters.lay_out(self.unknowns, self.data, details)

    @cached_property
    def prior(self) -> Prior:
        """The prior before its smoothness has been chosen."""
        return Prior.of(self.parameters, self.unknowns)

    @cached_property
    def windows(self) -> dict[str, Window]:
        return {term.name: term.window(self.data, self.widths.get(term.name, 0)) for term in self.parameters.terms}

    @cached_property
    def chained(self) -> frozenset[str]:
        return frozenset(term.name for term in self.parameters.curves if self.detail(term.name).chained)

    @cached_property
    def tree(self) -> Tree:
        tree = Tree(self.parameters, self.prior, self.data, self.windows, self.chained, self.roles.states)
        if len(tree.dense) > MOST_DENSE:
            raise ValueError(
                f"{len(tree.dense):,} unknowns are over fit's limit of {MOST_DENSE:,}. Use optax on log_likelihood."
            )
        return tree

    @cached_property
    def only_noise(self) -> np.ndarray:
        """Which positions enter covariances and no mean."""
        return self.parameters.spread(lambda term: term.name in self.roles.noise - self.roles.means)

    @cached_property
    def in_forecasts(self) -> np.ndarray:
        """Which positions enter the model's functions, and not only its noise or its initial state."""
        return self.parameters.spread(lambda term: term.name in self.roles.dynamics | self.roles.sensor)

    @property
    def set_by_objective(self) -> np.ndarray:
        """Which positions the main objective sets. Forecasts leave the noise and the first state to the likelihood."""
        return self.in_forecasts | (self.horizon == 1)

    @cached_property
    def positions_read(self) -> dict[str, np.ndarray]:
        """For each term, the positions that each series (S, L) or each row (N, L) reads."""
        found = {}
        for term in self.parameters.terms:
            own = term.grid.reshape(len(term.grid), -1)
            columns = self.windows[term.name].columns
            series = self.data.series if columns.ndim == 2 else np.arange(len(self.data.lengths))
            owner = series if term.per_series else np.zeros_like(series)
            found[term.name] = own[owner[:, None], columns]
        return found

    @cached_property
    def keeps_covariances(self) -> bool:
        return self.is_gaussian and (self.roles.states <= _SMALL or self.horizon > 1 or bool(self.parameters.curves))

    def run(self, vector: np.ndarray, setting: Setting) -> Run:
        """The filter's pass."""

        def at(level: Level) -> Run:
            return self._filtering_at(level).run(*self._arguments(vector, setting, level), self.keeps_covariances)

        # With a layout from elsewhere, the vector is an estimate and no trial, so it is always worth the effort.
        scale = np.full(len(vector), np.inf) if self.layout else self.parameters.scale(vector)
        run = lambda: self.effort.enough_for(at, vector, scale)
        return self.remembered(("run", self.effective(setting), vector.tobytes()), run)

    def exact_slopes(self, vector: np.ndarray, setting: Setting) -> Tangents:
        """The rows' derivatives in the dense columns, by forward mode through the whole filter."""
        slots = {name: x if name in self._pieces else x[self.data.starts] for name, x in self.tree.rows.slots.items()}
        arguments = *self._arguments(vector, setting), slots, len(self.tree.dense), self.horizon > 1
        return self.remembered(
            ("slopes", self.effective(setting), vector.tobytes()), lambda: self._filtering.jacobian(*arguments)
        )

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
        return self._linearizing(setup, by_row or values, visits)

    def first_sensor(self, vector: np.ndarray, state: np.ndarray) -> np.ndarray:
        """(m, n): the observation's Jacobian at the first row."""
        setup, values, _ = self._arguments(vector, PLAIN)
        first = {name: x[0] for name, x in values.items()}
        return np.asarray(sensor_jacobian(setup, first, Step.of(self.data, self._pieces, np.array(0)), state))

    def linear_filter(self, vector: np.ndarray, setting: Setting) -> LinearFilter:
        """The filter linearised about its pass at this vector."""

        def build() -> LinearFilter:
            if self.keeps_covariances:
                run = self.run(vector, setting)
            else:
                run = self._filtering.run(*self._arguments(vector, setting), covariances=True)
            # Only Jacobians are read, for which a coarse solution is enough.
            visits = Visits.from_filter(run, self.data.before, np.arange(len(self.data.ys)))
            model = self.linearize(vector, ROUGH, visits)
            return LinearFilter(self.data, run, model, isinstance(self.model.dynamics, ODE))

        return self.remembered(("linear", self.effective(setting), vector.tobytes()), build)

    def remembered(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """One stage often starts where another ended, so the latest results are kept."""
        if key not in self._memory:
            self._memory[key] = compute()
            if len(self._memory) > _REMEMBERED:
                self._memory.popitem(last=False)
        self._memory.move_to_end(key)
        return self._memory[key]

    @cached_property
    def can_be_rough(self) -> bool:
        ode = self.model.dynamics
        return isinstance(ode, ODE) and ode.solver not in ("euler", "rk4", "exact") and ode.tolerance < _ROUGH_TOLERANCE

    def effective(self, setting: Setting) -> Setting:
        """The setting without `rough` where that changes nothing, so that equal passes are remembered as one."""
        return dataclasses.replace(setting, rough=setting.rough and self.can_be_rough)

    @cached_property
    def _examined(self) -> Model:
        return examined(without_idle_start(self.model, self.data.times[self.data.starts]))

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
        setup = Setup(self._examined, self.fixed, readers, method, self.key)
        return setup if self.mesh else jax.device_put(setup)

    def _arguments(
        self, vector: np.ndarray, setting: Setting, level: Level | None = None
    ) -> tuple[Setup, dict[str, np.ndarray], int]:
        """What every pass takes: the setup, the values that each series or row reads, and the number of the draw."""
        setup, ode = self._setup, self.model.dynamics
        if setting.extra is not None:
            setup = setup._replace(method=setup.method._replace(extra=np.array(setting.extra)))
        elif self.roles.certain and self.method.follows_one_path():
            setup = setup._replace(method=Inflated(Certain(), None))
        if isinstance(ode, ODE):
            tolerance = float(ode.tolerance)
            if self.effective(setting).rough:
                tolerance = min(_ROUGH_FACTOR * tolerance, _ROUGH_TOLERANCE)
            model = with_effort(setup.model, *(level or self.effort.level))
            setup = setup._replace(model=model._replace(dynamics=model.dynamics._replace(tolerance=tolerance)))
        return setup, {name: vector[positions] for name, positions in self.positions_read.items()}, setting.draw
