"""`read_petab`, and the problem that it returns."""

import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxkf.fitting import watch
from jaxkf.fitting.fit import generator_of, running, solve
from jaxkf.fitting.optimize.minimizer import State
from jaxkf.fitting.optimize.scoring import SCORING
from jaxkf.fitting.optimize.search import Search
from jaxkf.fitting.optimize.starts import Starts
from jaxkf.fitting.optimize.trust_region import trust_region
from jaxkf.fitting.result import Fit
from jaxkf.fitting.terms.constant import Free
from jaxkf.fitting.terms.curve import Varying
from jaxkf.fitting.terms.term import Unknown
from jaxkf.importers.documents import load_document
from jaxkf.importers.limits import naming
from jaxkf.importers.network import network_of
from jaxkf.importers.petab.likelihood import Likelihood
from jaxkf.importers.petab.lint import lint
from jaxkf.importers.petab.objective import TableLikelihood
from jaxkf.importers.petab.passes import TableProblem
from jaxkf.importers.petab.specification import Parameter, Scale
from jaxkf.importers.petab.tables import read_specification
from jaxkf.model.curves import Curve
from jaxkf.model.validation import as_count
from jaxkf.numerics.threads import cores
from jaxkf.numerics.tracing import is_concrete

Values = Mapping[str, ArrayLike] | None
STARTS, ITERATIONS = 20, 500


def read_petab(path: str | os.PathLike[str]) -> "PetabProblem":
    """Read a parameter estimation problem from its PEtab YAML file, of version 1 or 2. This needs the extra `sbml`.

    The tables and the SBML model must be local files. The model is refused where `read_model` would refuse it.

    >>> import tempfile
    >>> files = {
    ...     "model.ant": "A => ; k * A; A = 1; k = 1",
    ...     "observables.tsv": "observableId observableFormula noiseFormula/amount A 0.01",
    ...     "measurements.tsv": "observableId time measurement/amount 1 0.61/amount 2 0.36",
    ...     "parameters.tsv": "parameterId lowerBound upperBound nominalValue estimate/k 0.01 10 1 true",
    ...     "problem.yaml": "{format_version: 2.0.0, model_files: {m: {language: sbml, location: model.ant}}, "
    ...     "observable_files: [observables.tsv], measurement_files: [measurements.tsv], "
    ...     "parameter_files: [parameters.tsv]}",
    ... }
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for name, text in files.items():
    ...         table = text.replace(" ", "\\t").replace("/", "\\n")
    ...         _ = Path(folder, name).write_text(table if name.endswith("tsv") else text)
    ...     problem = read_petab(Path(folder, "problem.yaml"))
    >>> fit = problem.fit(starts=4, key=0)
    >>> print(f"{fit.params['k']:.2f}, {problem.log_likelihood(fit.params):.1f}, {fit.starts_agreeing} agree")
    0.50, 7.1, 4 agree
    """
    with naming(path):
        specification, tables = read_specification(Path(path))
        with naming(specification.model_file):
            network = network_of(load_document(specification.model_file))
        likelihood = Likelihood(specification, network)  # whose refusals name the line, so they come first
        lint(specification.version, tables, network.document)
        return PetabProblem(likelihood)


class PetabProblem:
    """What `read_petab` returns.

    Its functions take a dict of some parameters, on their own scale and not on PEtab's `parameterScale`; the others
    keep their nominal values. A fit's `params` will do, with its curves.
    They work in float64, or under `jit`, `vmap` and `grad` in JAX's current precision.

    Attributes:
        params: the nominal values of the parameter table.
        bounds: the lower and upper bound of each parameter that is estimated.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, self._parameters = likelihood, likelihood.tables.parameters
        self._with_curves: dict[tuple[str, ...], Likelihood] = {(): likelihood}  # each keeps its compiled programs
        self.params = {each.name: each.nominal for each in self._parameters}
        self.bounds = {each.name: (each.lower, each.upper) for each in self._parameters if each.is_estimated}

    def log_likelihood(self, params: Values = None) -> Array:
        """Of the measurements as they are given; -inf where the solver fails or a steady state is not reached."""
        return self._evaluate(
            lambda values, curves: self._varying(tuple(curves)).log_likelihood(values, curves), params
        )

    def log_prior(self, params: Values = None) -> Array:
        """The priors' log-density, each cut off at its bounds. In version 2, a parameter without one is uniform."""
        return self._evaluate(self._log_prior, params)

    def simulate(self, params: Values = None) -> Array:
        """What the model predicts for each row of the measurement table."""
        return self._evaluate(
            lambda values, curves: self._varying(tuple(curves)).simulate(values, curves).value, params
        )

    def fit(
        self,
        *,
        vary: str | Sequence[str] | Mapping[str, Varying] = (),
        starts: int = STARTS,
        key: jax.Array | int | None = None,
        max_iterations: int = ITERATIONS,
        max_seconds: float | None = None,
        mesh: Mesh | None = None,
        progress: bool = True,
    ) -> Fit:
        """Maximise the likelihood times the priors, from starts that are drawn within the bounds.

        The result's `starts_agreeing` says how many came within 0.1 of the best, or 0.5 with curves. Its series are the
        experiments. It has no filter, so it refuses `smooth`, `forecast`, `held_out` and `which_varies`, and its curves
        have no rivals.

        Args:
            vary: parameters, species or inputs to fit as curves, which all experiments share. Whatever set them in
                the model is left out. A dict gives each its own `Varying`, with its start, bounds and detail.
            key: for the starts. The same key gives the same fit on any number of cores.
            max_iterations, max_seconds, progress: as for `jaxkf.fit`.
            mesh: devices of this process to share the starts among, in place of the cores.
        """
        fit, _ = self._fit(vary, starts, key, max_iterations, max_seconds, mesh, progress)
        if not fit.converged:
            warnings.warn(fit.message, RuntimeWarning, stacklevel=2)
        return fit

    def _fit(
        self,
        vary: str | Sequence[str] | Mapping[str, Varying],
        starts: int,
        key: jax.Array | int | None,
        iterations: int,
        max_seconds: float | None = None,
        mesh: Mesh | None = None,
        progress: bool = True,
    ) -> tuple[Fit, list[float]]:
        """The fit, and the log-likelihood plus log prior that each start reached."""
        count, most, devices = as_count(starts, "starts"), as_count(iterations, "max_iterations"), _devices(mesh)
        curves = self._curves(vary)
        if not self.bounds and not curves:
            raise ValueError("The parameter table estimates nothing. Set estimate to 1 for some parameter.")
        params = {each.name: _as_unknown(each) for each in self._parameters} | curves
        with running(max_seconds, progress):
            with watch.stage("checks", "always", may_stop=False):
                problem = TableProblem.of(self._varying(tuple(curves)), params)
            is_log = np.array([each.scale is not Scale.LIN for each in self._parameters if each.is_estimated])
            minimizer = SCORING if curves else trust_region(is_log)  # only scoring chooses a smoothness
            first = Search(TableLikelihood(problem), minimizer, most, State(problem.prior.start, problem.prior))
            tried = Starts(first, count, generator_of(key), devices)
            fit = solve(tried, rivals=True, dtype=np.dtype(float))
        return fit, [-tried.criteria[number] for number in sorted(tried.criteria)]

    def _varying(self, names: tuple[str, ...]) -> Likelihood:
        if names not in self._with_curves:
            self._with_curves[names] = self._likelihood.varying(names)
        return self._with_curves[names]

    def _curves(self, vary: str | Sequence[str] | Mapping[str, Varying]) -> dict[str, Varying]:
        """A curve begins at its nominal or initial value. An estimated one keeps its bounds, and any other its sign."""
        names = tuple(dict.fromkeys([vary] if isinstance(vary, str) else vary))
        likelihood = self._varying(names)  # which checks the names
        if isinstance(vary, Mapping):
            if odd := [
                name for name, each in vary.items() if not isinstance(each, Varying) or each.per_series or each.jumps
            ]:
                raise ValueError(f"vary[{odd[0]!r}] must be a jaxkf.Varying, without per_series and jumps.")
            return dict(vary)
        found = {each.name: _as_unknown(each, Varying) for each in self._parameters if each.is_estimated}
        typical = float(np.mean(np.abs(likelihood.observations.measured)))  # for an input that begins at zero
        for name in set(names) - found.keys():
            value = self._likelihood.experiments.initial_value(name, self._likelihood.defaults)
            is_amount = value > 0 or name in likelihood.experiments.system.network.species
            found[name] = Varying(value if value > 0 else typical, lower=0) if is_amount else Varying(value)
        return {name: found[name] for name in names}  # type: ignore[misc]

    def __repr__(self) -> str:
        tables = self._likelihood.tables
        counts = len(tables.measurements), len(tables.experiments), len(self.bounds)
        return "PetabProblem(measurements: {}, experiments: {}, estimated parameters: {})".format(*counts)

    def _log_prior(self, values: Array, curves: dict[str, Curve]) -> Array:
        total = jnp.zeros((), values.dtype)
        for each, value in zip(self._parameters, values, strict=True):
            if each.is_estimated and each.name not in curves:
                lower, upper = each.support
                is_uniform = self._likelihood.tables.version > 1 and math.isfinite(upper - lower)
                without_prior = -math.log(upper - lower) if is_uniform and not each.prior else 0
                own = each.prior.log_density(value) if each.prior else without_prior
                total += jnp.where((lower <= value) & (value <= upper), own, -jnp.inf)
        return total

    def _evaluate(self, function: Callable, params: Values) -> Array:
        curves = {name: value for name, value in (params or {}).items() if isinstance(value, Curve)}
        given = {name: value for name, value in (params or {}).items() if name not in curves}
        given |= dict.fromkeys(curves.keys() & self.params.keys(), 0.0)  # which nothing reads
        if unknown := given.keys() - self.params.keys():
            raise ValueError(f"params has {unknown.pop()!r}, which is not in the parameter table.")
        if absent := [name for name, value in self.params.items() if name not in given and math.isnan(value)]:
            raise ValueError(f"{absent[0]} has no nominal value. Pass it in params.")
        values = list((self.params | given).values())
        if not is_concrete(values):
            return function(jnp.stack([jnp.asarray(each, float) for each in values]), curves)
        with jax.enable_x64(True):
            result = function(np.array(values, float), curves)
        return np.asarray(result)[()] if is_concrete(result) else result  # type: ignore[return-value]


def _as_unknown(parameter: Parameter, kind: type[Unknown] = Free) -> Unknown | float:
    """Starts are drawn, so this one only gives the scale, and the result of a fit that is stopped at once."""
    if not parameter.is_estimated:
        return np.float64(parameter.nominal)
    lower, upper = parameter.support
    start = parameter.nominal if lower < parameter.nominal < upper else parameter.quantile(0.5)
    if kind is Free and parameter.prior:
        return Free(start, lower, upper, log_prior=parameter.prior.log_density)
    return kind(start, lower, upper)


def _devices(mesh: Mesh | None) -> list:
    """One for each thread that searches; None stands for the default device."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f'mesh must be a jax.sharding.Mesh, such as Mesh(jax.devices(), "starts"), not {mesh!r}.')
    if mesh is not None and len(mesh.local_devices) < mesh.size:
        raise ValueError("The mesh spans several processes. Give each process its own devices and its own key.")
    return list(mesh.local_devices) if mesh else [None] * cores()
