"""A model with its parameters, method and key: what every step needs."""

import dataclasses
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxkf.filters.certain import Certain
from jaxkf.filters.method import Evidence, Fault, Method, Row, first_fault
from jaxkf.inference.second_tries import changing_over
from jaxkf.inference.status import Status
from jaxkf.model.bound import Bound, initial_state
from jaxkf.model.clock import Time
from jaxkf.model.covariance import Checked, is_known_zero
from jaxkf.model.displaced import Displaced, error_count
from jaxkf.model.fading import Fading, beside
from jaxkf.model.params import Params
from jaxkf.model.pieces import ODE, Map, Model, Observation
from jaxkf.model.sensor import Measured, sensor_at
from jaxkf.model.transition import Transition, start_time, transition
from jaxkf.noise.correlated import is_correlated
from jaxkf.numerics.jaxpr.dependence import used_arguments
from jaxkf.numerics.jaxpr.diagonality import is_zero
from jaxkf.numerics.linalg import is_covariance, restrict
from jaxkf.numerics.precision import cast_floats
from jaxkf.types import Input, Measurement, MethodState, State

TRANSPOSE = "ys must have shape (rows, channels); transpose it, or choose its columns."


class Place(NamedTuple):
    """Where a row stands."""

    index: Array  # type: ignore[assignment]
    time: Time
    input: Input


class Progress(NamedTuple):
    """A filter, part of the way through a series."""

    state: MethodState
    log_likelihood: Array
    status: Status

    def closed(self) -> "Progress":
        """With a log-likelihood of -inf if the filter failed."""
        return self._replace(log_likelihood=jnp.where(self.status._has_results, self.log_likelihood, -jnp.inf))

    def after(self, index: Array, state: MethodState, evidence: Evidence) -> "Progress":
        status = self.status._note(index, evidence.fault)._note_rounding(index, evidence.rounded)
        return Progress(state, self.log_likelihood + evidence.log_likelihood, status)


class _CovUses(NamedTuple):
    """What a piece's covariance changes with."""

    state: bool
    row: bool  # its time or its input


@dataclasses.dataclass(frozen=True)
class Problem:
    """The steps of one filter on one model, with the checks that all methods share."""

    model: Model
    params: Params
    method: Method
    key: Array | None
    timed: bool = True  # False where the times are the rows' numbers, which need no check

    @staticmethod
    def of(
        model: Model, params: Params, method: Method, key: Array | None, dtype: DTypeLike, timed: bool = True
    ) -> "Problem":
        return Problem(*cast_floats((model, params, method), dtype), key, timed)  # type: ignore[call-arg]

    @cached_property
    def own_states(self) -> int | None:
        """How many states are the model's own, if those of `noise.Correlated` follow them. `x[:own_states]` is them."""
        if not is_correlated(self.model.observation.noise):
            return None
        return len(jax.eval_shape(lambda: initial_state(self.model, self.params, Time(jnp.zeros(())))[0]))

    @property
    def angles(self) -> tuple[int, ...]:
        """The states that are angles. A negative position counts from the end of the model's own."""
        angles = tuple(self.model.dynamics.angles)
        return angles if self.own_states is None else tuple(index % self.own_states for index in angles)

    def summary(self, state: MethodState) -> dict[str, Array]:
        """The fields of an `Estimate` at one row, as users see them."""
        return of_own_states(self.method.summarize(state, self.angles), self.own_states)

    def is_certain(self, first: Place) -> bool:
        """Whether an `ODE` has no process noise and a known first state, so that only its mean need be integrated."""
        model, time = self.model, first.time
        if not is_known_zero(model.dynamics.cov) or model.observation.noise_size is not None:
            return False
        if self.own_states is not None:
            return False
        return is_zero(lambda: initial_state(model, self.params, time, time.coarse.dtype)[1])

    def simplified(self, first: Place) -> "Problem":
        """Drop the covariances if nothing is uncertain. The stiff solver is then cheap enough to always compile."""
        if not (self.method.follows_one_path() and self.is_certain(first)):
            return self
        return dataclasses.replace(self, model=changing_over(self.model), method=Certain())

    def row(self, before: Place, here: Place, y: Measurement) -> Row:
        """The model at one row as methods see it, with a state for each correlated error after its own."""
        row = self.own_row(before, here, y)
        if self.own_states is None:
            return row
        dynamics = self._with_errors(row.dynamics, before.time, here.time, before.input)
        return dataclasses.replace(row, dynamics=dynamics, observation=self._sensor(here))

    def _sensor(self, here: Place) -> Bound:
        if self.own_states is None:
            return sensor_at(self.model.observation, self.params, here.time, here.input)
        return Displaced(self.model.observation, self.params, here.time, here.input, self.own_states)

    def _with_errors(self, dynamics: Transition, start: Time, end: Time, input: Input) -> Transition:
        if self.own_states is None:
            return dynamics
        assert not isinstance(dynamics, Fading)
        sensor = Bound(self.model.observation, self.params, start, input)
        return Fading(dynamics, sensor, end.since(start), self.own_states)

    def with_first_errors(self, mean: State, cov: Array, first: Place) -> tuple[State, Array]:
        """The model's first state, followed by the errors' stationary distribution."""
        count = error_count(sensor_at(self.model.observation, self.params, first.time, first.input), mean)
        if not count:
            return mean, cov
        return jnp.pad(mean, (0, count)), beside(cov, jnp.ones(count, mean.dtype))

    def own_row(self, before: Place, here: Place, y: Measurement) -> Row:
        """The model at one row on its own states, with any correlated error at zero."""
        dynamics = transition(self.model, self.params, before.time, here.time, before.input)
        observation = sensor_at(self.model.observation, self.params, here.time, here.input)
        return Row(dynamics, observation, y, None if self.key is None else jax.random.fold_in(self.key, here.index))

    def start(self, first: Place, y: Measurement) -> Progress:
        """The prior at the first row. An empty `y` stands for no data."""
        dtype = first.time.coarse.dtype
        origin = start_time(self.model, self.params, first.time)
        mean, cov = initial_state(self.model, self.params, origin, dtype)
        row = self.row(first, first, y)
        if len(y):
            check_channels(self.own_row(first, first, y), mean)
        checks = [(~jnp.isfinite(mean).all(), Fault.INITIAL)]
        if not isinstance(getattr(self.model.initial, "cov", None), Checked):
            checks.append((~is_covariance(cov), Fault.INITIAL))
        for piece, fault in (
            (self.model.dynamics, Fault.DYNAMICS_COV),
            (self.model.observation, Fault.OBSERVATION_COV),
        ):
            if piece.cov is not None and not any(self._cov_uses(piece, mean, first)):
                noise = self._cov(piece, mean, first)  # which refuses a wrong size, even if no step will read it
                if not isinstance(piece.cov, Checked):
                    checks.append((~is_covariance(noise), fault))
        state = self.method.init(*self.with_first_errors(mean, cov, first), row)
        if self.model.start is not None:
            checks.append((~(first.time.since(origin) >= 0), Fault.START))
            state = self._led_in(state, first, row)
        return Progress(state, jnp.zeros((), dtype), Status.fine()._note(first.index, first_fault(*checks)))

    def lead_in(self, first: Place) -> Transition:
        """The dynamics from the model's start to the first row, under that row's input, on its own states."""
        origin = start_time(self.model, self.params, first.time)
        return transition(self.model, self.params, origin, first.time, first.input, from_row=False)

    def _led_in(self, state: MethodState, first: Place, row: Row) -> MethodState:
        """Move the state to the first row. A fit also asks for the start at later rows, only to discard it."""

        def move() -> MethodState:
            # The errors are stationary, so they need not move before the first row.
            dynamics = self._with_errors(self.lead_in(first), first.time, first.time, first.input)
            return self.method.lead_in(state, dataclasses.replace(row, dynamics=dynamics))

        return lax.cond(first.index == 0, move, lambda: state)

    def step(self, state: MethodState, before: Place, here: Place, y: Measurement) -> tuple[MethodState, Evidence]:
        """Move from one row to the next and use its measurement."""
        after, evidence = self.method.step(state, self.row(before, here, y), here.index == 0)
        return after, evidence._replace(fault=self.diagnose(state, before, here, y, evidence.fault))

    def diagnose(
        self, state: MethodState, before: Place | None, here: Place, y: Measurement | None, fault: Array
    ) -> Array:
        """The root cause of a fault: bad input comes before its consequences.

        `before` is None if there was no prediction, and `y` is None if there was no update.
        """
        dynamics = self.model.dynamics
        mean = cache(lambda: self.method.summarize(state, self.angles)["mean"])
        checks = []
        if before is not None:
            checks += self._prediction_checks(mean, before, here)
        if y is not None:
            checks += self._update_checks(mean, here, y, fault)
        # NaN in the inputs is legal if the model copes with it, so it counts only once something fails.
        if inputs := jax.tree.leaves((None if before is None else before.input, here.input)):
            checks.append(((fault != 0) & ~jnp.stack([jnp.isfinite(u).all() for u in inputs]).all(), Fault.INPUTS))
        if isinstance(dynamics, ODE):
            checks.append((fault == Fault.DYNAMICS, Fault.INTEGRATION))
        return first_fault(*checks, (fault != 0, fault))

    def _prediction_checks(self, mean: Callable[[], State], before: Place, here: Place) -> list[tuple[Array, Fault]]:
        dynamics = self.model.dynamics
        checks = []
        if self.timed:
            gap = here.time.since(before.time)
            checks.append((~((gap >= 0) & (gap < jnp.inf)), Fault.TIMES))
        own = lambda: mean()[: self.own_states]
        if callable(dynamics.cov) and any(self._cov_uses(dynamics, own(), before)):
            invalid = ~is_covariance(self._cov(dynamics, own(), before))
            checks.append(((here.index > 0) & invalid, Fault.DYNAMICS_COV))
        if self.own_states is not None:
            fading = self.row(before, here, mean()[:0]).dynamics
            assert isinstance(fading, Fading)
            checks.append((~(fading.timescales(mean()) > 0).all(), Fault.NOISE_ARGUMENT))
        return checks

    def _update_checks(
        self, mean: Callable[[], State], here: Place, y: Measurement, fault: Array
    ) -> list[tuple[Array, Fault]]:
        observation = self.model.observation
        checks = [(jnp.isinf(y).any(), Fault.DATA)]
        sensor = self._sensor(here)
        if isinstance(sensor, Measured) and len(y):
            checks.append((sensor.refuses(y, mean()), Fault.OUTSIDE_SUPPORT))
            invalid = (fault != Fault.DYNAMICS) & ~jnp.isnan(y).all() & ~sensor.is_valid(mean())
            checks.append((invalid, Fault.NOISE_ARGUMENT))
        # A covariance that depends on the state is left to the method, which alone knows where it is evaluated.
        if callable(observation.cov) and self._cov_uses(observation, mean(), here) == _CovUses(state=False, row=True):
            cov = self._cov(observation, mean(), here)
            cov = restrict(cov, ~jnp.isnan(y)) if observation.noise_size is None and len(y) else cov
            checks.append((~is_covariance(cov), Fault.OBSERVATION_COV))
        return checks

    def _cov(self, piece: Map | ODE | Observation, x: State, place: Place) -> Array:
        bound = Bound(piece, self.params, place.time, place.input)
        return bound.source_cov(x, bound.mean(x) if piece is self.model.observation else x)

    def _cov_uses(self, piece: Map | ODE | Observation, x: State, place: Place) -> _CovUses:
        if not callable(piece.cov):
            return _CovUses(state=False, row=False)
        return _CovUses(*used_arguments(partial(self._cov, piece), x, place))


def of_own_states(fields: dict[str, Array], count: int | None) -> dict[str, Array]:
    """A method's summary of one row, for the first `count` states; for all if that is None."""
    own = slice(count)
    parts = {"mean": own, "_variance": own, "cov": (own, own), "particles": (slice(None), own)}
    return fields | {name: fields[name][part] for name, part in parts.items() if fields.get(name) is not None}  # type: ignore[index]


def notes_on(model: Model, method: Method) -> tuple[str, ...]:
    """Sentences on the parts of the model that this method leaves out."""
    if model.observation.log_density is None or method.uses_density:
        return ()
    return (
        "This method ignores the observation's log_density, and takes the noise as Gaussian with its cov. "
        "Bootstrap, ParticleEKF and Grid use the density.",
    )


def check_channels(row: Row, x: State) -> None:
    """Refuse data whose width is not the observation's."""
    channels = len(jax.eval_shape(row.observation.mean, x))
    if channels != len(row.y):
        raise ValueError(
            f"The observation's fn returns {channels} channels, but each row of ys has {len(row.y)}. {TRANSPOSE}"
        )
