"""The states of the model through all experiments."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkf.importers.evaluation import Formulas, evaluate, vector
from jaxkf.importers.events import events_of, queue_of
from jaxkf.importers.expressions import Expr, leaf, leaves, name
from jaxkf.importers.petab.schedule import Legs, Schedule
from jaxkf.importers.petab.specification import DEFAULT
from jaxkf.importers.system import System, held_name
from jaxkf.inference.second_tries import changing_over
from jaxkf.model.clock import Time
from jaxkf.model.curves import Curve
from jaxkf.model.params import Params
from jaxkf.model.pieces import ODE, Gaussian, Model, Observation
from jaxkf.model.transition import transition
from jaxkf.numerics.checkpoint import recomputed
from jaxkf.numerics.fusion import fused
from jaxkf.numerics.linalg import entry

START = leaf("param", "start time")
_TOLERANCE = 1e-7
_TOLERANCE_AT_THRESHOLDS = 1e-10  # an event turns the error of its time into one of the state, which need not decay
_MOST_STEPS = 10_000  # in one leg, so that hopeless parameters cost little
_AT_REST = 1e-7  # relative change while the time grows fourfold; or the solver's tolerance, if that is more
_NEGLIGIBLE = 1e-6  # of a state's largest size


class Point(NamedTuple):
    x: Array
    held: Array  # the constants that conditions set


class _Progress(NamedTuple):
    point: Point
    time: Array
    start: Array  # of this experiment
    peak: Array  # each state's largest size on the way to a steady state
    is_settled: Array
    saved: Point  # the latest steady state before an experiment


class Experiments:
    """`parse` reads a formula. With `refreshes`, a constant that follows from others follows their changes too."""

    def __init__(self, system: System, schedule: Schedule, parse: Callable[[str], Expr], refreshes: bool) -> None:
        self.system, self._schedule = system, schedule
        self._queue = queue_of(system)
        self._targets = list(dict.fromkeys(target for period in schedule.periods for target, _ in period.changes))
        for target in self._targets:
            if system.place_of(target) is None and system.resolve(name(target)) is not leaf("param", held_name(target)):
                raise ValueError(f"a condition changes {target}, which a rule of the model sets.")
        self._tabulate(parse)
        self._derived = [
            each for each in system.held if refreshes and each not in self._targets and self._follows(each)
        ]
        drift = Formulas(tuple(state.drift for state in system.states))
        events = tuple(events_of(system, self._queue, is_noisy=False))
        self.tolerance = _TOLERANCE_AT_THRESHOLDS if any(event.when for event in events) else _TOLERANCE
        ode = ODE(drift, tolerance=self.tolerance, max_steps=_MOST_STEPS)
        self._model = changing_over(Model(ode, Observation(drift, 0.0), Gaussian(0.0), events=events))

    def _tabulate(self, parse: Callable[[str], Expr]) -> None:
        """For each period and target: whether it is set, and to which number or to which of the formulas."""
        shape = len(self._schedule.periods), len(self._targets)
        formulas: dict[Expr, int] = {}
        self._is_set = np.zeros(shape, bool)
        self._numbers = np.zeros(shape)
        self._choices = np.full(shape, -1)  # an index into the formulas, or -1 for none
        for i, period in enumerate(self._schedule.periods):
            for target, text in period.changes:
                if text != DEFAULT:
                    j, value = self._targets.index(target), self.system.resolve(parse(text))
                    self._is_set[i, j] = True
                    if value.op == "number":
                        self._numbers[i, j] = value.value
                    else:
                        self._choices[i, j] = formulas.setdefault(value, len(formulas))
        self._formulas = list(formulas)
        # In version 1, an empty cell takes a constant back to its default, and leaves a state as it is.
        is_named = [
            [(target, DEFAULT) in period.changes for target in self._targets] for period in self._schedule.periods
        ]
        self._is_reset = np.array(is_named, bool).reshape(shape)

    def _follows(self, constant: str) -> bool:
        """Whether the settings that this constant depends on are all of constants, and none of a state."""
        return all(
            self.system.place_of(str(each.key)) is None for each in leaves([self.system.held[constant]], "setting")
        )

    @property
    def formulas(self) -> list[Expr]:
        """All that the states depend on."""
        system, steps = self.system, self._queue.steps if self._queue else ()
        of_states = [each for state in system.states for each in (state.size, state.drift, state.initial)]
        of_events = [
            each for step in steps for each in (step.level, *step.values, *step.after, step.trigger.priority) if each
        ]
        return [*of_states, *of_events, *system.held.values(), *self._formulas]

    def initial_value(self, identifier: str, params: dict[str, float]) -> float:
        """In the first period, apart from what a formula sets there."""
        is_number = self._is_set[0] & (self._choices[0] < 0)
        settings = {"setting": self._numbers[0], "is_set": is_number}
        by_target: dict = {kind: dict(zip(self._targets, row, strict=True)) for kind, row in settings.items()}
        (value,) = evaluate([self.system.initial_value(identifier)], param=params | {START.key: 0.0}, **by_target)
        return float(value)

    def read_by_conditions(self) -> set:
        """The parameters from which a condition sets a constant."""
        of_constants = self._choices[:, [self.system.place_of(target) is None for target in self._targets]]
        return {each.key for each in leaves([self._formulas[k] for k in np.unique(of_constants) if k >= 0], "param")}

    def with_held(self, params: Mapping, held: Array) -> dict:
        return {**params, **{held_name(each): held[..., i] for i, each in enumerate(self.system.held)}}

    def run(self, params: Mapping[str, Array | Curve], dtype: np.dtype, tolerance: float) -> Point:
        """The point at the end of each leg; NaN where the solver fails or no steady state is reached."""
        used = {each.key for each in leaves(self.formulas, "param")}
        params = {label: value for label, value in params.items() if label in used}
        legs = jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, self._schedule.legs)
        zero = jnp.zeros((), dtype)
        blank = Point(jnp.zeros(len(self.system.states), dtype), jnp.zeros(len(self.system.held), dtype))
        first = _Progress(blank, time=zero, start=zero, peak=blank.x, is_settled=jnp.asarray(False), saved=blank)
        step = recomputed(lambda progress, leg: self._leg(params, tolerance, progress, leg))
        return fused(lambda: lax.scan(step, first, legs._replace(period=legs.period.astype(np.int32)))[1])

    def _leg(
        self, over_time: dict[str, Array | Curve], tolerance: float, progress: _Progress, leg: Legs
    ) -> tuple[_Progress, Point]:
        plan, point = self._schedule.legs, progress.point
        time, start = (jnp.where(jnp.isnan(leg.start), old, leg.start) for old in (progress.time, progress.start))
        over_time = {label: _held_flat(each, leg.is_before) for label, each in over_time.items()}
        over_time[str(START.key)] = start
        params = at_times(over_time, time)
        if plan.resumes.any():
            point = jax.tree.map(lambda saved, own: jnp.where(leg.resumes, saved, own), progress.saved, point)
        if ((plan.period >= 0) & ~plan.begins).any():
            is_change = (leg.period >= 0) & ~leg.begins
            point = lax.cond(is_change, lambda: self._changed(params, point, time, leg.period), lambda: point)
        point = lax.cond(leg.begins, lambda: self._initial(params, point, time, leg.period), lambda: point)

        def advance() -> Array:
            as_leaf = lambda each: each if isinstance(each, Curve) else jnp.asarray(each, time.dtype)
            values = Params({label: as_leaf(x) for label, x in self.with_held(over_time, point.held).items()})
            model = self._model._replace(dynamics=self._model.dynamics._replace(tolerance=tolerance))
            return transition(model, values, Time(time), Time(leg.end), None).mean(point.x)

        is_resting = leg.settles & progress.is_settled
        x = lax.cond((leg.end > time) & ~is_resting, advance, lambda: point.x)
        after = progress._replace(point=point._replace(x=x), time=leg.end, start=start)
        after = _watched_for_rest(after, point.x, leg, tolerance) if plan.settles.any() else after
        return after, after.point

    def _settings(self, params: dict[str, Array], point: Point, time: Array, period: Array) -> dict[str, dict]:
        """The leaves `setting` and `is_set`, as sources for `evaluate`."""
        row = lambda table: entry(jnp.asarray(table), period)
        values, is_set = row(self._numbers.astype(time.dtype)), row(self._is_set)
        if self._formulas:
            choices = row(self._choices.astype(np.int32))
            found = vector(
                self._formulas, time.dtype, state=point.x, param=self.with_held(params, point.held), time=time
            )
            values = jnp.where(choices >= 0, found[jnp.maximum(choices, 0)], values)
        by_target = lambda array: {target: array[j] for j, target in enumerate(self._targets)}
        return {"setting": by_target(values), "is_set": by_target(is_set)}

    def _initial(self, params: dict[str, Array], stale: Point, time: Array, period: Array) -> Point:
        """The first period's changes take the place of initial values, before any initial assignment is worked out."""
        states = self.system.states
        unknown = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), stale)

        def under(settings: dict[str, dict]) -> Point:
            at = lambda roots: vector(roots, time.dtype, param=params, **settings)
            return Point(at([state.initial for state in states]), at(list(self.system.held.values())))

        settings = self._settings(params, unknown, time, period)
        if any(
            each.op == "state" or str(each.key) in map(held_name, self.system.held)
            for each in leaves(self._formulas, "state", "param")
        ):
            # A formula that reads a state or a held constant gets the model's own initial value of it.
            unset = settings | {"is_set": dict.fromkeys(self._targets, False)}
            settings = self._settings(params, under(unset), time, period)
        x, held = under(settings)
        return Point(self._queue.at_start(x, self.with_held(params, held), time) if self._queue else x, held)

    def _changed(self, params: dict[str, Array], point: Point, time: Array, period: Array) -> Point:
        """Apply a later period's changes.

        Every identifier that is not a target keeps its value, even a concentration whose compartment is changed.
        """
        system = self.system
        settings = self._settings(params, point, time, period)
        before = self.with_held(params, point.held)
        is_reset = entry(jnp.asarray(self._is_reset), period)
        at = lambda roots, x, p, **more: vector(roots, time.dtype, state=x, param=p, time=time, **more)
        new = lambda each, old: (
            jnp.where(settings["is_set"][each], settings["setting"][each], old) if each in self._targets else old
        )

        defaults = at(list(system.held.values()), point.x, params, **settings)
        held = []
        for i, each in enumerate(system.held):
            takes_default = is_reset[self._targets.index(each)] if each in self._targets else each in self._derived
            held.append(new(each, jnp.where(takes_default, defaults[i], point.held[i])))
        changed = Point(point.x, jnp.stack(held) if held else point.held)
        after = self.with_held(params, changed.held)
        sizes = [state.size for state in system.states]
        values = point.x / at(sizes, point.x, before)
        values = jnp.stack([new(state.identifier, values[i]) for i, state in enumerate(system.states)])
        x = values * at(sizes, values, after)
        if self._queue:
            x = self._queue.after_change(x, after, time, self._queue.levels(point.x, before, time))
        return changed._replace(x=x)


def at_times(params: Mapping[str, Array | Curve], times: Array) -> dict[str, Array]:
    """The parameters, with each curve read at these times."""
    read = lambda curve: jnp.vectorize(lambda time: curve.at(Time(time)))(times)
    return {label: read(each) if isinstance(each, Curve) else each for label, each in params.items()}


def _held_flat(value: Array | Curve, is_held: Array) -> Array | Curve:
    if not isinstance(value, Curve):
        return value
    return value._replace(coefficients=jnp.where(is_held, value.coefficients[0], value.coefficients))


def _watched_for_rest(progress: _Progress, before: Array, leg: Legs, tolerance: float) -> _Progress:
    """Note whether the states have come to rest over this leg, and save the point if the leg says so."""
    x, held = progress.point
    size, change = lax.stop_gradient((jnp.maximum(jnp.abs(x), jnp.abs(before)), jnp.abs(x - before)))
    peak = jnp.where(leg.settles, jnp.maximum(progress.peak, size), 0)
    is_settled = leg.settles & (change <= jnp.maximum(_AT_REST, tolerance) * (size + _NEGLIGIBLE * peak)).all()
    point = Point(jnp.where(leg.must_be_settled & ~is_settled, jnp.nan, x), held)
    saved = jax.tree.map(lambda new, old: jnp.where(leg.saves, new, old), point, progress.saved)
    return progress._replace(point=point, peak=peak, is_settled=is_settled, saved=saved)
