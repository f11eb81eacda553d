"""A problem's tables and model, put together as functions of its parameters."""

import dataclasses
from functools import cache, cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.fitting.passes.setup import Roles
from jaxkf.importers.expressions import Expr, leaves
from jaxkf.importers.network import Network
from jaxkf.importers.petab.curves import with_curves
from jaxkf.importers.petab.experiments import START, Experiments, Point
from jaxkf.importers.petab.observations import Observations, Predictions
from jaxkf.importers.petab.schedule import Schedule
from jaxkf.importers.petab.specification import Measurement, Specification
from jaxkf.importers.system import System
from jaxkf.model.curves import Curve
from jaxkf.numerics.precision import cast_floats
from jaxkf.programs.program import Program


class Likelihood:
    """`curves` names what is a function of time. An entry of the parameter table may be, or one of the model."""

    def __init__(self, tables: Specification, network: Network, curves: tuple[str, ...] = ()) -> None:
        if not tables.measurements:
            raise ValueError("it has no measurements.")
        self._as_read = tables, network
        network, tables = with_curves(network, tables, curves)
        self.tables, self.curves = tables, curves
        names = dict.fromkeys([*(each.name for each in tables.parameters), *curves])
        estimated = {*(each.name for each in tables.parameters if each.is_estimated), *curves}
        self.unknowns = [name for name in names if name in estimated]
        targets = [target for periods in tables.experiments.values() for each in periods for target, _ in each.changes]
        if ruled := names.keys() & network.assignment_rules.keys():
            raise ValueError(f"the parameter table lists {ruled.pop()}, which a rule of the model sets.")
        observables = tables.observables.values()
        placeholders = [label for each in observables for label in (*each.placeholders, *each.noise_placeholders)]
        # A condition may set a parameter that only the observables have.
        own = {target: None for target in targets if target not in network.values}
        network = dataclasses.replace(network, values=network.values | own)
        known = {*names, *placeholders, *tables.observables}

        @cache
        def parse(text: str) -> Expr:
            return network.formula(text, known, petab=True)

        system = System(network, START, given={*names, *placeholders}, settable=set(targets), curves=curves)
        schedule = Schedule.of(tables.experiments, tables.measurements)
        self.experiments = Experiments(system, schedule, parse, refreshes=tables.version == 1)
        self.observations = Observations(tables, schedule, self.experiments, parse)
        if own:
            texts = [text for each in observables for text in (each.formula, each.noise)]
            if unread := own.keys() - {each.key for each in leaves(map(parse, texts), "name")}:
                raise ValueError(f"a condition sets {unread.pop()}, which neither the model nor an observable has.")
        if once := self.experiments.read_by_conditions() & set(curves):
            raise ValueError(
                f"A condition reads {once.pop()} once, so it cannot be a curve. Let the model itself read it."
            )
        self.defaults: dict = system.params | {each.name: each.nominal for each in tables.parameters}
        self.log_likelihood, self.simulate = jax.jit(self._log_likelihood), jax.jit(self._simulate)
        self.predict, self.differentiate = Program(self._predict), Program(self._differentiate)

    def varying(self, curves: tuple[str, ...]) -> "Likelihood":
        return Likelihood(*self._as_read, curves)

    def at(self, lines: list[Measurement]) -> "Likelihood":
        """With these in place of the measurement table."""
        tables, network = self._as_read
        return Likelihood(tables._replace(measurements=lines), network, self.curves)

    @cached_property
    def roles(self) -> Roles:
        read = lambda formulas: frozenset(self.unknowns) & {each.key for each in leaves(formulas, "param")}
        sensor, noise = (read(self.observations.formulas(field)) for field in Predictions._fields)
        unused: dict = dict.fromkeys(("initial", "switches", "correlated"), frozenset())
        dynamics = read(self.experiments.formulas)
        return Roles(dynamics, sensor, noise=noise, states=0, hidden=0, linear=False, certain=True, **unused)

    # The public functions take `values` in the order of the parameter table, and curves that take the place of some.

    def _simulate(self, values: Array, curves: dict[str, Curve]) -> Predictions:
        given = {each.name: values[i] for i, each in enumerate(self.tables.parameters)}
        return self._at(given | cast_floats(curves, values.dtype), values.dtype, self.experiments.tolerance)

    def _log_likelihood(self, values: Array, curves: dict[str, Curve]) -> Array:
        total = self.observations.log_densities(self.observations.errors(self._simulate(values, curves))).sum()
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def _at(self, given: dict, dtype: np.dtype, tolerance: float) -> Predictions:
        """The other parameters are plain numbers, and so are worked in before compiling."""
        params = self.defaults | given
        return self.observations.predict(params, self.experiments.run(params, dtype, tolerance))

    # A fit moves a point that holds the `unknowns` in turn: a constant's value, or a curve's coefficients.

    def _owners(self, curves: dict[str, Curve]) -> np.ndarray:
        """The unknown at each position of the point."""
        sizes = [len(curves[each].coefficients) if each in curves else 1 for each in self.unknowns]
        return np.repeat(self.unknowns, sizes)

    def _at_point(self, point: Array, curves: dict[str, Curve]) -> dict:
        params, owners = dict(self.defaults), self._owners(curves)
        for name in self.unknowns:
            own = np.flatnonzero(owners == name)
            params[name] = curves[name]._replace(coefficients=point[own]) if name in curves else point[own[0]]
        return params

    def _predict(self, point: Array, curves: dict[str, Curve], tolerance: float) -> Predictions:
        return self._at(self._at_point(point, curves), point.dtype, tolerance)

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
