"""A problem's tables and model, put together as functions of its parameters."""

import collections
import dataclasses
from functools import cache, cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.fitting.passes.setup import Roles
from jaxkf.importers.evaluation import evaluate
from jaxkf.importers.expressions import Expr, leaves
from jaxkf.importers.network import Network
from jaxkf.importers.petab.curves import with_curves
from jaxkf.importers.petab.experiments import START, Experiments, Point
from jaxkf.importers.petab.observations import Observations, Predictions
from jaxkf.importers.petab.schedule import Schedule
from jaxkf.importers.petab.specification import Measurement, Specification
from jaxkf.importers.system import System
from jaxkf.model.curves import Curve


class Likelihood:
    """`curves` names what is a function of time. An entry of the parameter table may be, or one of the model."""

    def __init__(self, tables: Specification, network: Network, curves: tuple[str, ...] = ()) -> None:
        if not tables.measurements:
            raise ValueError("it has no measurements.")
        self._as_read = tables, network
        network, tables = with_curves(network, tables, curves)
        self.tables, self.curves = tables, curves
        self.names = list(dict.fromkeys([*(each.name for each in tables.parameters), *curves]))
        estimated = {*(each.name for each in tables.parameters if each.is_estimated), *curves}
        self.unknowns = [name for name in self.names if name in estimated]
        targets = [target for periods in tables.experiments.values() for each in periods for target, _ in each.changes]
        if ruled := set(self.names) & network.assignment_rules.keys():
            raise ValueError(f"the parameter table lists {ruled.pop()}, which a rule of the model sets.")
        observables = tables.observables.values()
        placeholders = [label for each in observables for label in (*each.placeholders, *each.noise_placeholders)]
        # A condition may set a parameter that only the observables have.
        own = {target: None for target in targets if target not in network.values}
        network = dataclasses.replace(network, values=network.values | own)
        known = {*self.names, *placeholders, *tables.observables}

        @cache
        def parse(text: str) -> Expr:
            return network.formula(text, known, petab=True)

        system = System(network, START, given={*self.names, *placeholders}, settable=set(targets), curves=curves)
        schedule = Schedule.of(tables.experiments, tables.measurements)
        self.experiments = Experiments(system, schedule, parse, refreshes=tables.version == 1)
        self.observations = Observations(tables, schedule, self.experiments, parse)
        if own:
            texts = [text for each in observables for text in (each.formula, each.noise)]
            if unread := own.keys() - {each.key for each in leaves(map(parse, texts), "name")}:
                raise ValueError(f"a condition sets {unread.pop()}, which neither the model nor an observable has.")
        if once := self.experiments.read_by_conditions() & set(curves):
            raise ValueError(
                f"a condition reads {once.pop()} once, so it cannot be a curve. Let the model itself read it."
            )
        self._defaults = system.params | {each.name: each.nominal for each in tables.parameters}
        self.predict, self.differentiate = jax.jit(self._predict), jax.jit(self._differentiate)

    def varying(self, curves: tuple[str, ...]) -> "Likelihood":
        return Likelihood(*self._as_read, curves)

    def at(self, lines: list[Measurement]) -> "Likelihood":
        """With these in place of the measurement table."""
        tables, network = self._as_read
        return Likelihood(tables._replace(measurements=lines), network, self.curves)

    def initial_value(self, name: str) -> float:
        """At the nominal values, and before any condition."""
        unset: dict[str, float] = collections.defaultdict(float)
        formula, params = self.experiments.system.initial_value(name), self._defaults | {str(START.key): 0.0}
        return float(evaluate([formula], param=params, setting=unset, is_set=unset)[0])

    @cached_property
    def roles(self) -> Roles:
        read = lambda formulas: frozenset(self.unknowns) & {each.key for each in leaves(formulas, "param")}
        sensor, noise = (read(self.observations.formulas(field)) for field in Predictions._fields)
        nothing: frozenset[str] = frozenset()
        return Roles(read(self.experiments.formulas), sensor, nothing, noise, nothing, nothing, 0, 0, False, True)

    def states(self, values: Array) -> Point:
        """`values` is a vector in the order of `names`, here and in the next two."""
        return self.experiments.run(self._named(values), values.dtype, self.experiments.tolerance)

    def predictions(self, values: Array) -> Predictions:
        return self.observations.predict(self._named(values), self.states(values))

    def __call__(self, values: Array) -> Array:
        total = self.observations.log_densities(self.observations.errors(self.predictions(values))).sum()
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def _named(self, values: Array) -> dict:
        """The model's other parameters are plain numbers, and so are worked in before compiling."""
        return self._defaults | {label: values[i] for i, label in enumerate(self.names)}

    # A fit moves a point that holds the `unknowns` in turn: a constant's value, or a curve's coefficients.

    def _owners(self, curves: dict[str, Curve]) -> np.ndarray:
        """The unknown at each position of the point."""
        return np.repeat(
            self.unknowns, [len(curves[each].coefficients) if each in curves else 1 for each in self.unknowns]
        )

    def _at_point(self, point: Array, curves: dict[str, Curve]) -> dict:
        own = {name: np.flatnonzero(self._owners(curves) == name) for name in self.unknowns}
        constants = {name: point[places[0]] for name, places in own.items()}
        return (
            self._defaults
            | constants
            | {name: each._replace(coefficients=point[own[name]]) for name, each in curves.items()}
        )

    def _predict(self, point: Array, curves: dict[str, Curve], tolerance: float) -> Predictions:
        params = self._at_point(point, curves)
        return self.observations.predict(params, self.experiments.run(params, point.dtype, tolerance))

    def _differentiate(self, point: Array, curves: dict[str, Curve], tolerance: float) -> Predictions:
        """The predictions' Jacobians. Unknowns that only the observables read do not go through the solver."""
        moving = np.flatnonzero(np.isin(self._owners(curves), list(self.roles.dynamics)))

        def states(moved: Array) -> tuple[Point, Point]:
            points = self.experiments.run(self._at_point(point.at[moving].set(moved), curves), point.dtype, tolerance)
            return points, points  # to differentiate, and to keep

        slopes, points = jax.jacfwd(states, has_aux=True)(point[moving])

        def predicted(near: Array) -> Predictions:
            """With the states linearised about `point`."""
            shifted = jax.tree.map(lambda at, slope: at + slope @ (near - point)[moving], points, slopes)
            return self.observations.predict(self._at_point(near, curves), shifted)

        return jax.jacfwd(predicted)(point)
