"""`fit`: check the input, search, assess, and return."""

import dataclasses
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.sharding import Mesh

from jaxkf.diagnostics.consistency import has_normal_errors
from jaxkf.filters.ekf import EKF
from jaxkf.filters.gaussian import GaussianFilter
from jaxkf.filters.method import Fault, Method
from jaxkf.fitting import detail, faults
from jaxkf.fitting.checks import convergence
from jaxkf.fitting.checks.concern import Concern
from jaxkf.fitting.conclusion import conclude
from jaxkf.fitting.data import Series, as_series, join
from jaxkf.fitting.effort import Effort
from jaxkf.fitting.jumps.search import jumping, with_jumps
from jaxkf.fitting.objectives import likelihood_of, objective_of
from jaxkf.fitting.objectives.objective import failure
from jaxkf.fitting.optimize.minimizer import State, Status
from jaxkf.fitting.optimize.schedule import Search, default_minimizer
from jaxkf.fitting.optimize.smoothness import Solution
from jaxkf.fitting.optimize.starts import Starts
from jaxkf.fitting.optimize.with_optax import WithOptax
from jaxkf.fitting.passes.setup import ROUGH
from jaxkf.fitting.problem import FitProblem, for_fitting
from jaxkf.fitting.progress import progress_line
from jaxkf.fitting.result import Fit
from jaxkf.fitting.terms.term import one_per_array
from jaxkf.fitting.threads import blas_threads
from jaxkf.inference.rows import as_key, check_model, key_for, precision_of
from jaxkf.model.pieces import Model
from jaxkf.model.validation import as_count, as_floats
from jaxkf.types import InputRows, Measurements, Seed, Times, UserParams

if TYPE_CHECKING:
    from optax import GradientTransformation

_ITERATIONS = 200  # for each stage, by default
_OPTAX_ITERATIONS = 2000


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
    mesh: Mesh | None = None,
    rivals: bool = True,
    progress: bool = True,
) -> Fit:
    """Estimate the unknowns in `params` by maximising log p(ys) + log prior - bending penalty.

    The work is done in float64 whatever JAX's setting. Ctrl-C ends the search and returns the best fit so far.

    Args:
        model, times, inputs, method, key: as for `filter`.
        params: any pytree, with `Free`, `Varying` and `RandomEffect` at any depth. Plain values stay fixed.
        ys: as for `filter`; or several `Series`, as a list or as a dict by label.
        horizon: above 1, fit the forecasts up to this many rows ahead. That finds the dynamics of a model that is
            only roughly right, where one-step fits call the signal noise. Half a period suits an oscillator.
        optimizer: an optax optimiser, in place of Fisher scoring.
        starts: search from this many points, the others scattered about the first, and keep the best. With one,
            a few more are tried if the result predicts poorly.
        max_iterations: for each stage; by default 200, or 2,000 with `optimizer`.
        mesh: devices to share the series among; see `batch`.
        rivals: before a curve is said to vary, compare it with process noise, with correlated sensor errors and with
            a curve in each other estimated parameter. The verdict names any that does as well.
        progress: show a progress line if standard error is a terminal.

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
    if max_iterations is None:
        max_iterations = _OPTAX_ITERATIONS if optimizer else _ITERATIONS
    max_iterations = as_count(max_iterations, "max_iterations")
    starts = as_count(starts, "starts")
    minimizer = default_minimizer(method) if optimizer is None else WithOptax(optimizer)
    if horizon > 1 and not isinstance(method, GaussianFilter):
        raise ValueError(f"horizon needs a Gaussian filter, such as EKF or UKF, not {type(method).__name__}.")
    if horizon > 1 and not has_normal_errors(model):
        raise ValueError("horizon fits forecasts by least squares, so it needs cov, Normal or LogNormal noise.")
    dtype = precision_of(as_floats(series[0].ys, "ys"))
    rng = np.random.default_rng(0 if key is None else np.asarray(jax.random.key_data(as_key(key))))

    with for_fitting(), progress_line(progress) as report:
        problem = FitProblem(
            model,
            one_per_array(params),
            join(series, params, tuple(ys) if isinstance(ys, Mapping) else None),
            method,
            filter_key,
            horizon,
            mesh,
            Effort(model),
        )
        _check(problem.coarse)
        if _loses_digits(problem.coarse) and (better := method.more_precise()):
            problem = problem.changed(method=better)
        first = Search(problem, minimizer, max_iterations, State(problem.prior.start, problem.prior), report)
        result = _solve(Starts(first, rng), starts, bool(rivals), dtype)
    if not result.converged:
        warnings.warn(result.message, RuntimeWarning, stacklevel=2)
    return result


def fit_again(search: Search, params: UserParams, rivals: bool, progress: bool) -> Fit:
    """Fit the same unknowns, of which some have become curves, from where a search ended."""
    with for_fitting(), progress_line(progress) as report:
        problem = search.problem.changed(params=one_per_array(params))
        _check(problem.coarse)
        first = dataclasses.replace(search.on(problem), report=report)
        return _solve(Starts(first, np.random.default_rng(0)), 1, rivals, np.dtype(float))


def _solve(tried: Starts, count: int, rivals: bool, dtype: np.dtype) -> Fit:
    """Search from so many starts, and conclude."""
    with blas_threads(tried.first.problem):
        best, interruption = _search(tried, count)
        return conclude(best, tried, interruption, rivals, dtype)


def _check(problem: FitProblem) -> None:
    """Refuse bad input. A filter that merely fails may still be rescued by annealing."""
    longest, start = problem.data.lengths.max(), problem.prior.start
    if problem.horizon > 1 and problem.horizon >= longest:
        raise ValueError(f"horizon counts rows, so it must be below {longest}, not {problem.horizon}.")
    if (curves := jumping(problem)) and (problem.horizon > 1 or not problem.is_gaussian):
        raise ValueError(f"jumps=True in {curves[0].name!r} needs horizon=1 and a Gaussian filter, such as EKF or UKF.")
    faults.refuse_unclear_times(problem)
    run = problem.run(start, ROUGH)
    first_faults = np.array([codes[np.argmax(codes != 0)] for codes in problem.data.split(run.faults)])
    if first_faults.max() >= Fault.DATA:
        refused = np.where((first_faults >= Fault.DATA)[problem.data.series], run.faults, 0)
        raise ValueError(failure(run._replace(faults=refused), problem.data))
    if problem.prior(start).value == np.inf:
        raise ValueError("A log_prior is not finite at its parameter's start. Start inside the prior's support.")
    faults.refuse_asymmetric_covariance(problem)


def _loses_digits(problem: FitProblem) -> bool:
    """Whether rounding may have spoilt a variance in the pass at the start."""
    run = problem.run(problem.prior.start, ROUGH)
    return bool(run.rounded.any() or (run.faults == Fault.VARIANCE).any())


def _search(tried: Starts, count: int) -> tuple[Search, Concern | None]:
    """The best search, with more knots if its curves want them; and what to say if Ctrl-C ended it."""
    best = None
    try:
        tried.run(count)
        best = tried.best
        if finer := _finer(best):
            best = dataclasses.replace(best, problem=finer.problem, state=finer.state)
            best.from_nearby()
        best = with_jumps(best)
        return best, None
    except KeyboardInterrupt:
        tried.searches = tried.searches or [tried.first]
        return best or tried.best, convergence.interrupted(len(tried.searches), count)


def _finer(search: Search) -> detail.Finer | None:
    """A converged search laid out with more knots, if any of its curves want them."""
    problem, state = search.problem, search.state
    if not problem.parameters.curves or state.status is not Status.CONVERGED:
        return None
    objective = objective_of(problem)
    solution = Solution(objective, objective.expand(objective(state.vector)), state.prior, problem.set_by_objective)
    return detail.to_refine(solution, state, likelihood_of(problem).predicts_poorly(state.vector))
