"""What the model predicts for each measurement, and how likely the measurement then is."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.importers.evaluation import evaluate
from jaxkf.importers.expressions import Expr, leaves, name, substituted
from jaxkf.importers.petab.experiments import Experiments, Point, at_times
from jaxkf.importers.petab.schedule import Schedule
from jaxkf.importers.petab.specification import Scale, Specification
from jaxkf.model.curves import Curve

_LOG_NORMAL_CONSTANT = float(np.log(2 * np.pi) / 2)
_LOG_LAPLACE_CONSTANT = float(np.log(2))


class Predictions(NamedTuple):
    """Each field has an entry for each measurement."""

    value: Array
    noise: Array  # its standard deviation or Laplace scale, on the observable's own scale


class Errors(NamedTuple):
    standardised: Array  # the measurement minus the prediction, over the noise
    log_noise: Array


class _Formulas(NamedTuple):
    value: Expr
    noise: Expr


class _Group(NamedTuple):
    """The measurements of one observable."""

    formulas: _Formulas
    rows: np.ndarray
    overrides: dict[str, np.ndarray]  # for each placeholder and row, which of the problem's overrides


class Observations:
    def __init__(
        self, tables: Specification, schedule: Schedule, experiments: Experiments, parse: Callable[[str], Expr]
    ) -> None:
        self._schedule, self._experiments = schedule, experiments
        self._groups: list[_Group] = []
        resolve = experiments.system.resolve
        texts: dict[str, int] = {}  # numbers the distinct overrides
        for label, observable in tables.observables.items():
            rows = [k for k, each in enumerate(tables.measurements) if each.observable == label]
            if rows:
                value = parse(observable.formula)
                noise = parse(observable.noise)
                if label not in experiments.system.network.values:  # the noise's formula may name its observable
                    noise = substituted(noise, {name(label): value})
                overrides = {
                    each: np.array([texts.setdefault(tables.measurements[k].overrides[each], len(texts)) for k in rows])
                    for each in (*observable.placeholders, *observable.noise_placeholders)
                }
                self._groups.append(_Group(_Formulas(resolve(value), resolve(noise)), np.array(rows), overrides))
        values = [resolve(parse(text)) for text in texts]
        self._numbers = np.array([each.value for each in values], float)
        self._symbolic = {k: each for k, each in enumerate(values) if each.op != "number"}
        self._order = np.argsort(np.concatenate([group.rows for group in self._groups]))

        own = [tables.observables[each.observable] for each in tables.measurements]
        self.measured = np.array([each.value for each in tables.measurements])
        self.is_laplace = np.array([each.is_laplace for each in own])
        self.is_log = np.array([each.scale is not Scale.LIN for each in own])
        self._units = np.array([each.scale.unit for each in own])

    def formulas(self, field: str) -> list[Expr]:
        """All that the `value` or the `noise` of the predictions reads."""
        found = []
        for group in self._groups:
            formula = getattr(group.formulas, field)
            read = [group.overrides.get(str(each.key), ()) for each in leaves([formula], "param")]
            found += [formula, *(self._symbolic[k] for k in set().union(*read) if k in self._symbolic)]
        return found

    def predict(self, params: Mapping[str, Array | Curve], points: Point) -> Predictions:
        dtype, parts = points.x.dtype, []
        times = jnp.asarray(self._schedule.legs.end[self._schedule.leg_of], dtype)
        values = at_times(params, times)  # a curve has one value for each measurement
        by_row = lambda value, rows: value[rows] if np.ndim(value) else value
        overrides = jnp.asarray(self._numbers, dtype)[:, None]
        if self._symbolic:
            symbolic = jnp.stack(jnp.broadcast_arrays(*evaluate(list(self._symbolic.values()), dtype, param=values)))
            symbolic = symbolic.reshape(len(symbolic), -1).astype(dtype)
            overrides = jnp.repeat(overrides, symbolic.shape[1], 1).at[np.array(list(self._symbolic))].set(symbolic)
        for formulas, rows, placeholders in self._groups:
            legs = self._schedule.leg_of[rows]
            own = self._experiments.with_held(
                {label: by_row(x, rows) for label, x in values.items()}, points.held[legs]
            )
            own |= {each: overrides[chosen, rows % overrides.shape[1]] for each, chosen in placeholders.items()}
            found = evaluate(formulas, dtype, state=points.x[legs].T, param=own, time=times[rows])
            parts.append([jnp.broadcast_to(jnp.asarray(value, dtype), rows.shape) for value in found])
        return Predictions(*(jnp.concatenate(each)[self._order] for each in zip(*parts, strict=True)))

    @np.errstate(all="ignore")
    def errors(self, predictions: Predictions, xp: ModuleType = jnp) -> Errors:
        scaled = lambda values: xp.where(self.is_log, xp.log(xp.where(self.is_log, values, 1)) / self._units, values)
        difference = (scaled(self.measured) - scaled(predictions.value)).astype(predictions.value.dtype)
        return Errors(difference / predictions.noise, xp.log(predictions.noise))

    def scale_slopes(self, values: np.ndarray) -> np.ndarray:
        """The derivative of each measurement's scale at these values."""
        return 1 / np.where(self.is_log, values * self._units, 1)

    @np.errstate(all="ignore")
    def log_densities(self, errors: Errors, xp: ModuleType = jnp) -> Array:
        """Of the measurements as given, and so with any logarithm's Jacobian."""
        size = errors.standardised
        misfit = xp.where(self.is_laplace, xp.abs(size) + _LOG_LAPLACE_CONSTANT, size**2 / 2 + _LOG_NORMAL_CONSTANT)
        return np.log(self.scale_slopes(self.measured)).astype(size.dtype) - misfit - errors.log_noise
