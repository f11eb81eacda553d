"""`fit`: check the input, search, assess, and return."""

import contextlib
import dataclasses
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.sharding import Mesh

from jaxkf.filters.ekf import EKF
from jaxkf.filters.method import Fault, Method
from jaxkf.fitting import faults, watch
from jaxkf.fitting.conclusion import conclude, conclude_early
from jaxkf.fitting.data import Series, as_series, join
from jaxkf.fitting.filter_problem import FilterProblem
from jaxkf.fitting.jumps.search import jumping
from jaxkf.fitting.objectives.choice import objective_for
from jaxkf.fitting.objectives.objective import Objective, failure
from jaxkf.fitting.optimize.minimizer import State
from jaxkf.fitting.optimize.scoring import SCORING
from jaxkf.fitting.optimize.search import Search
from jaxkf.fitting.optimize.starts import Starts
from jaxkf.fitting.optimize.stochastic import STOCHASTIC_SCORING
from jaxkf.fitting.optimize.with_optax import with_optax
from jaxkf.fitting.passes.setup import ROUGH
from jaxkf.fitting.problem import for_fitting
from jaxkf.fitting.progress import shown
from jaxkf.fitting.result import Fit
from jaxkf.fitting.terms.term import one_per_array
from jaxkf.fitting.threads import blas_threads
from jaxkf.inference.rows import as_key, check_model, key_for, precision_of
from jaxkf.model.pieces import Model
from jaxkf.model.validation import as_count, as_floats
from jaxkf.types import InputRows, Measurements, Seed, Times, UserParams

if TYPE_CHECKING:
    from optax import GradientTransformation


def fit(
    model: Model,
    params: UserParams,
    ys: Measurements | Series | Sequence[Series] | Mapping[Hashable, Series],
    *,
    times: Times = None,
    inputs: InputRows = None,
    method: Method = EKF(),
    horizon: int = 1,
    optimizer: "GradientTransformation | None" = None,
    key: Seed = None,
    starts: int = 1,
    max_iterations: int | None = None,
    max_seconds: float | None = None,
    mesh: Mesh | None = None,
    rivals: bool = True,
    progress: bool = True,
) -> Fit:
    """Estimate the unknowns in `params` by maximising log p(ys) + log prior - bending penalty.

    The work is done in float64 whatever JAX's setting. Ctrl-C returns the best fit so far, without tests.

    Args:
        model, times, inputs, method, key: as for `filter`.
        params: any pytree, with `Free`, `Varying` and `RandomEffect` at any depth. Plain values stay fixed.
        ys: as for `filter`; or several `Series`, as a list or as a dict by label.
        horizon: above 1, fit the forecasts up to this many rows ahead. That finds the dynamics of a model that is
            only roughly right, where one-step fits call the signal noise. Half a period suits an oscillator.
        optimizer: an optax optimiser, in place of Fisher scoring.
        starts: search from at least this many points, the others scattered about the first, and keep the best. More
            repeat every search of fewer. If the first result predicts poorly, a few more are tried in any case.
        max_iterations: for each stage; by default 200, or 2,000 with `optimizer`.
        max_seconds: return the best fit so far after this long. Compiling counts, but cannot be cut short.
        mesh: devices to share the series among; see `batch`.
        rivals: before a curve is said to vary, compare it with process noise, with correlated sensor errors and with
            a curve in each other estimated parameter. The verdict names any that does as well.
        progress: show a bar in a terminal or a notebook, and otherwise write a line to standard error every 10 s.

    >>> import jaxkf, tempfile
    >>> model = jaxkf.linear(lambda x, p, t, u: p["a"], 1.0, Q=1.0, R=0.1, initial=jaxkf.Gaussian(0.0, cov=1.0))
    >>> ys = jaxkf.simulate(model, {"a": 0.8}, jax.random.key(0), times=range(5000)).observations
    >>> result = fit(model, {"a": jaxkf.Free(0.2)}, ys)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/fit.npz")
    ...     result = jaxkf.load_fit(f"{folder}/fit.npz")
    >>> print(f"{result.params['a']:.1f} +- {result.stderr['a']:.2f}")
    0.8 +- 0.01
    """
    check_model(model)
    filter_key = key_for(method, key)
    horizon = as_count(horizon, "horizon")
    series = as_series(ys, times, inputs)
    minimizer = STOCHASTIC_SCORING if method.random else SCORING
    if optimizer is not None:
        minimizer = with_optax(optimizer, stand_in=minimizer)
    iterations = minimizer.iterations if max_iterations is None else as_count(max_iterations, "max_iterations")
    starts = as_count(starts, "starts")
    if max_seconds is not None and mesh is not None and getattr(mesh, "is_multi_process", False):
        raise ValueError("max_seconds would stop the processes of this mesh at different steps. Use max_iterations.")
    dtype = precision_of(as_floats(series[0].ys, "ys"))

    with running(max_seconds, progress):
        with watch.stage("checks", "always", may_stop=False):
            data = join(series, params, tuple(ys) if isinstance(ys, Mapping) else None)
            problem = FilterProblem.of(model, one_per_array(params), data, method, filter_key, mesh)
            objective = _checked(objective_for(problem, horizon))
        first = Search(objective, minimizer, iterations, State(objective.problem.prior.guess, objective.problem.prior))
        result = solve(Starts(first, starts, generator_of(key)), bool(rivals), dtype)
    if not result.converged:
        warnings.warn(result.message, RuntimeWarning, stacklevel=2)
    return result


def fit_again(search: Search, params: UserParams, rivals: bool, max_seconds: float | None, progress: bool) -> Fit:
    """Fit the same unknowns, of which some have become curves, from where a search ended."""
    with running(max_seconds, progress):
        with watch.stage("checks", "always", may_stop=False):
            problem = _checked(search.objective.on(search.problem.changed(params=one_per_array(params)))).problem
        return solve(Starts(search.on(problem), 1, generator_of(None)), rivals, np.dtype(float))


def generator_of(key: Seed) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(0 if key is None else key))))


@contextlib.contextmanager
def running(max_seconds: float | None, progress: bool) -> Iterator[None]:
    """All that surrounds a fit: JAX's settings, the clock and the display."""
    if max_seconds is not None and not (isinstance(max_seconds, Real) and float(max_seconds) > 0):
        raise ValueError(f"max_seconds must be a positive number, or None for no limit, not {max_seconds!r}.")
    clock = watch.Watch(max_seconds)
    with for_fitting(), watch.watching(clock), shown(clock, progress):
        yield


def solve(tried: Starts, rivals: bool, dtype: np.dtype) -> Fit:
    """Search from all the starts, and conclude. A stop at any point gives the best fit so far."""
    with blas_threads(tried.template.problem):
        best = None
        try:
            tried.run()
            best = dataclasses.replace(tried.best, start=0)
            best.follow(best.objective.plan().closing)
            return conclude(best, tried, rivals, dtype)
        except KeyboardInterrupt as stop:
            return conclude_early(best, tried, stop, dtype)


def _checked(objective: Objective) -> Objective:
    """Refuse bad input, and change to a more precise filter if rounding may have spoilt a variance at the start.

    A filter that merely fails may still be rescued by annealing.
    """
    whole = objective.problem.filtered
    problem, start = whole.coarse, whole.coarse.prior.guess
    if (curves := jumping(problem)) and not (objective.is_likelihood and problem.is_gaussian):
        raise ValueError(f"jumps=True in {curves[0].name!r} needs horizon=1 and a Gaussian filter, such as EKF or UKF.")
    faults.refuse_unclear_times(problem)
    problem.prepare(objective.is_exact and not objective.is_random)
    run = problem.run(start, ROUGH)
    first_faults = np.array([codes[np.argmax(codes != 0)] for codes in problem.data.split(run.faults)])
    if first_faults.max() >= Fault.DATA:
        refused = np.where((first_faults >= Fault.DATA)[problem.data.series], run.faults, 0)
        raise ValueError(failure(run._replace(faults=refused), problem.data))
    if problem.prior(start).value == np.inf:
        raise ValueError("A log_prior is not finite at its parameter's start. Start inside the prior's support.")
    faults.refuse_asymmetric_covariance(problem)
    loses_digits = run.rounded.any() or (run.faults == Fault.VARIANCE).any()
    if loses_digits and (better := whole.method.more_precise()):
        return objective.on(whole.changed(method=better))
    return objective
