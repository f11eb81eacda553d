"""What a method provides to the scan driver, and what it gets at each row."""

import dataclasses
import enum
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxkf.model.bound import Bound, detach_unless
from jaxkf.model.fading import Fading
from jaxkf.model.transition import Transition
from jaxkf.numerics.node import Node
from jaxkf.types import Covariance, Measurement, MethodState, State

# Simulation has streams of its own, so one key can both simulate a series and filter it.
_STREAMS = "initial dynamics resampling proposal coins smoothing true_initial true_dynamics true_observation".split()


class Fault(enum.IntEnum):
    """Why a row failed. Those from `DATA` on are errors in the input."""

    NONE = 0
    DYNAMICS = 1
    INTEGRATION = 2
    OBSERVATION = 3
    IMPOSSIBLE = 4
    VARIANCE = 5
    OFF_GRID = 6
    SMOOTHER = 7
    ROUNDING = 8  # the only one after which the results are still of some use
    DATA = 20
    TIMES = 21
    INITIAL = 22
    DYNAMICS_COV = 23
    OBSERVATION_COV = 24
    NOISELESS = 25
    INPUTS = 26
    OUTSIDE_SUPPORT = 27
    NOISE_ARGUMENT = 28
    START = 29


def first_fault(*checks: tuple[Array, PyTree]) -> Array:
    """The fault of the first `(failed, fault)` pair that failed."""
    code = jnp.int32(Fault.NONE)
    for failed, fault in reversed(checks):
        code = jnp.where(failed, jnp.asarray(fault, jnp.int32), code)
    return code


@dataclasses.dataclass(frozen=True)
class Row:
    """The model and the data at one row."""

    dynamics: Transition  # from the row before
    observation: Bound
    y: Measurement  # (m,), with NaN where missing
    key: Array | None

    @property
    def seen(self) -> Array:
        return ~jnp.isnan(self.y)

    @property
    def angles(self) -> tuple[int, ...]:
        """The states that are angles."""
        return self.dynamics.angles

    @property
    def own_states(self) -> int | None:
        """How many states are the model's own, if those of `noise.Correlated` follow them. `x[:own_states]` is them."""
        return self.dynamics.own if isinstance(self.dynamics, Fading) else None

    def stream(self, use: str) -> Array:
        """This row's key for one use."""
        assert self.key is not None
        return jax.random.fold_in(self.key, _STREAMS.index(use))

    def guard(self, state: MethodState) -> tuple[MethodState, "Row"]:
        """Where nothing was measured the observation may be undefined, so keep it from reaching any derivative."""
        state, params = detach_unless(self.seen.any(), (state, self.observation.params))
        return state, dataclasses.replace(self, observation=dataclasses.replace(self.observation, params=params))


class Working(NamedTuple):
    """Working residuals for a family of noise.

    Each channel is described as the Gaussian measurement that has the same score and expected information.
    """

    innovations: Array
    variances: Array
    noise: Array  # the part of `variances` that is not the state's
    telling: Array  # whether the innovation can be used to check the model


class Evidence(NamedTuple):
    """What one row's measurement showed. Channel j is predicted from earlier rows and from the channels before j."""

    log_likelihood: Array
    innovations: Array  # (m,), 0 where missing
    variances: Array  # (m,), 1 where missing
    fault: Array
    rounded: Array | None = None  # whether a variance shrank so much that rounding may have spoilt it
    working: Working | None = None


class Method(Node):
    """A filter, as pure steps on a state of its own choosing, which may be any pytree."""

    random: ClassVar[bool] = False  # needs a key
    fuses: ClassVar[bool] = False  # its steps are small enough to gain from a single kernel
    uses_density: ClassVar[bool] = False  # it weighs by the observation's `log_density`, if there is one

    def init(self, mean: State, cov: Covariance, row: Row) -> MethodState:
        """The state before the first row. This is also the place to refuse a model."""
        raise NotImplementedError

    def predict(self, state: MethodState, row: Row) -> MethodState:
        """Move the state through `row.dynamics`."""
        raise NotImplementedError

    def update(self, state: MethodState, row: Row) -> tuple[MethodState, Evidence]:
        """Condition the state on `row.y`."""
        raise NotImplementedError

    def summarize(self, state: MethodState, angles: tuple[int, ...]) -> dict[str, Array]:
        """The fields of an `Estimate` at one row: `mean`, `cov` and any others."""
        raise NotImplementedError

    def expect(self, state: MethodState, row: Row) -> tuple[Array, Array]:
        """The mean and covariance of the measurement, noise included."""
        raise NotImplementedError

    def smooth(self, filtered: MethodState, later: MethodState, row: Row) -> MethodState:
        """The smoothed state at the row before `row`, from its filtered state and the smoothed state at `row`."""
        raise NotImplementedError

    def more_precise(self) -> "Method | None":
        """The same filter in a form that loses fewer digits, if there is one."""
        return None

    def follows_one_path(self) -> bool:
        """Whether its result is simply the model's solution when only the measurement is random."""
        return False

    def lead_in(self, state: MethodState, row: Row) -> MethodState:
        """Move the first state from the model's start to the first row."""
        return self.predict(state, row)

    def begin_smoothing(self, filtered: MethodState, row: Row) -> MethodState:
        """The smoothed state at the last row."""
        return filtered

    def settle(self, state: MethodState, row: Row, pending: Array) -> MethodState:
        """If `pending`, finish a prediction that no update will follow."""
        return state

    def is_finite(self, state: MethodState) -> Array:
        """Whether a prediction succeeded."""
        return jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(state)))

    def step(self, state: MethodState, row: Row, first: Array) -> tuple[MethodState, Evidence]:
        """Predict, except at the first row, then update."""
        state = lax.cond(first, lambda state: state, lambda state: self.predict(state, row), state)
        failed = ~self.is_finite(state)
        state, evidence = self.update(state, row)
        fault = first_fault((failed, Fault.DYNAMICS), (jnp.asarray(True), evidence.fault))
        return state, evidence._replace(fault=fault)
