"""What the compiled programs of a fit take, and what can be learnt about a model before they run."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxkf.filters.density import is_linear
from jaxkf.filters.ekf import EKF
from jaxkf.filters.method import Method
from jaxkf.fitting.data import Data, Inputs
from jaxkf.fitting.terms.term import Reader
from jaxkf.inference.problem import Place, Problem, check_channels
from jaxkf.model.bound import Bound, initial_state
from jaxkf.model.clock import Time
from jaxkf.model.displaced import error_argument
from jaxkf.model.eventful import Eventful
from jaxkf.model.params import Params
from jaxkf.model.pieces import ODE, Model
from jaxkf.model.sensor import Measured, sensor_at
from jaxkf.model.splines import Pieces
from jaxkf.model.transition import start_time, transition
from jaxkf.numerics.jaxpr.dependence import jumps, used_arguments
from jaxkf.numerics.node import Node, static
from jaxkf.numerics.precision import cast_floats
from jaxkf.programs.program import Program


class Step(NamedTuple):
    """One row as the programs read it, or many along leading axes."""

    index: Array  # type: ignore[assignment]  # within its series; -1 marks filling, which is skipped
    y: Array
    times: tuple[Array, Array]  # of the row before and of this one
    inputs: tuple[Inputs, Inputs]
    pieces: dict[str, Pieces]  # of each curve

    @staticmethod
    def of(data: Data, pieces: dict[str, Pieces], rows: np.ndarray) -> "Step":
        """These rows of the data; -1 is filling."""
        take = lambda tree, rows: jax.tree.map(lambda x: x[rows], tree)
        both = lambda tree: (take(tree, data.before[rows]), take(tree, rows))
        index = np.where(rows < 0, -1, data.index[rows]).astype(np.int32)
        return Step(index, data.ys[rows], both(data.times), both(data.inputs), take(pieces, rows))  # type: ignore[arg-type]

    @property
    def places(self) -> tuple[Place, Place]:
        """Where the row before stands, and this one."""
        inputs = cast_floats(self.inputs, self.y.dtype)
        return Place(self.index - 1, Time(self.times[0]), inputs[0]), Place(self.index, Time(self.times[1]), inputs[1])


class Setup(Node):
    """All that a row's errors depend on, besides the unknowns and the data."""

    model: Model
    fixed: Params
    readers: dict[str, Reader]
    method: Method
    key: Array | None

    def problem(self, free: dict[str, Array], step: Step, key: Array | None = None) -> Problem:
        """The filtering problem of one row, from the values of the columns that it reads."""
        estimated = {name: read(free[name], step.pieces.get(name)) for name, read in self.readers.items()}
        return Problem.of(self.model, self.fixed | estimated, self.method, key, step.y.dtype, timed=False)


class Roles(Node):
    """Which parts of the model read which unknowns."""

    dynamics: frozenset[str] = static()
    sensor: frozenset[str] = static()
    initial: frozenset[str] = static()  # its mean
    noise: frozenset[str] = static()  # any covariance
    switches: frozenset[str] = static()  # those that may move a jump
    correlated: frozenset[str] = static()  # those of `noise` that set a correlated error's size or timescale
    states: int = static()  # with `hidden`
    hidden: int = static()  # the last states, which are correlated errors over their sd; see `model/fading.py`
    linear: bool = static()
    certain: bool = static()  # whether the state has no uncertainty, whatever the unknowns are

    @property
    def own_states(self) -> int:
        """How many states are the model's own."""
        return self.states - self.hidden

    @property
    def means(self) -> frozenset[str]:
        return self.dynamics | self.sensor | self.initial


def roles_of(model: Model, fixed: Params, starts: dict[str, np.ndarray], data: Data) -> Roles:
    """Find the roles by tracing the model. They are the result of an empty program, and so are kept with it."""
    return _roles(model, fixed, starts, Step.of(data, {}, np.array(0)))


@Program
def _roles(model: Model, fixed: Params, starts: dict[str, Array], step: Step) -> Roles:
    problem = Problem.of(model, fixed | starts, EKF(), None, step.y.dtype)
    _, here = step.places
    x, cov = initial_state(problem.model, problem.params, here.time, step.y.dtype)
    check_channels(problem.own_row(here, here, step.y), x)
    whole, _ = problem.with_first_errors(x, cov, here)
    hidden = len(whole) - len(x)

    def outputs(part: str, x: Array, *values: Array) -> list:
        """What one part of the model computes, from the state and the unknowns' values."""
        params = problem.params | dict(zip(starts, values, strict=True))
        drift = Bound(problem.model.dynamics, params, here.time, here.input)
        sensor = sensor_at(problem.model.observation, params, here.time, here.input)
        if part == "correlated":
            assert isinstance(sensor, Measured)
            return [error_argument(name, sensor, x) for name in ("sd", "timescale")]
        mean, cov = initial_state(problem.model, params, here.time, x.dtype)
        step = transition(problem.model, params, here.time, here.time, here.input)
        effects = step.effects(x) if isinstance(step, Eventful) else []
        first = [mean, start_time(problem.model, params, here.time)]
        means: dict[str, list] = {
            "dynamics": [drift.mean(x), effects],
            "sensor": [Bound.mean(sensor, x)],
            "initial": first,
        }
        of_sensor = sensor.family(x) if isinstance(sensor, Measured) else sensor.mean_and_noise(x)[1]
        return means.get(part) or [drift.mean_and_noise(x)[1], of_sensor, cov]

    found: dict[str, frozenset[str]] = {"correlated": frozenset()}
    switches = set()
    parts = ["dynamics", "sensor", "initial", "noise"]
    if hidden:
        parts.append("correlated")
    for part in parts:
        fn = jax.jit(partial(outputs, part))  # traced once for both questions
        # Argument 0 is the state, and the unknowns follow it.
        used = used_arguments(fn, x, *starts.values())[1:]
        found[part] = frozenset(name for name, flag in zip(starts, used, strict=True) if flag)
        compared = set().union(*jumps(fn, x, *starts.values()))
        switches |= {name for i, name in enumerate(starts, 1) if i in compared}
        # If the drift switches on the state, every unknown in it moves the time of the crossing.
        if part == "dynamics" and 0 in compared and isinstance(model.dynamics, ODE):
            switches |= found[part]
    found["noise"] |= found["correlated"]
    row = problem.row(here, here, step.y)
    return Roles(
        **found,
        switches=frozenset(switches),
        states=len(whole),
        hidden=hidden,
        linear=is_linear(row.dynamics, whole) and is_linear(row.observation, whole),
        certain=problem.is_certain(here),
    )


@dataclasses.dataclass(frozen=True)
class Setting:
    """How one stage of a search runs the filter."""

    rough: bool = False  # solve an ODE coarsely, which is enough until the last steps
    extra: tuple[float, ...] | None = None  # (n,) variances added at each row
    draw: int = 0  # which random numbers a random method gets


PLAIN, ROUGH = Setting(), Setting(rough=True)
