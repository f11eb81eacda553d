"""Is the EKF good enough for this model?"""

from collections.abc import Iterator

import numpy as np

from jaxkf.filters.ekf import EKF
from jaxkf.fitting.checks.case import Case
from jaxkf.fitting.checks.concern import Advice, Concern, Severity, concern
from jaxkf.fitting.passes.linearizing import Visits
from jaxkf.fitting.passes.setup import PLAIN, ROUGH

_NOTABLE_BIAS = 0.5  # standard errors


def bias(case: Case) -> Iterator[Concern]:
    """The EKF predicts f(mean), where the mean of f would be right. Say so if the difference moves an estimate.

    The difference is measured at one pair of opposite points in each row, a standard deviation away in each direction.
    """
    solution, estimates = case.solution, case.fit._estimates
    if solution is None or not (solution.objective.is_likelihood and solution.objective.problem.is_gaussian):
        return
    problem, vector = solution.objective.problem.filtered, estimates.vector
    data = problem.data
    is_nonlinear_ekf = isinstance(problem.method, EKF) and not problem.roles.linear
    if not is_nonlinear_ekf or not problem.keeps_covariances:
        return
    run = solution.local.point.run
    if not run.moments["predicted"].any():
        return
    linear = problem.linear_filter(vector, PLAIN)
    centre = Visits.from_filter(run, data.before, np.arange(len(data.ys)))
    rng = np.random.default_rng(0)
    offsets = _typical_errors(run.moments["cov"][data.before], rng)
    shifts = _typical_errors(run.moments["added"], rng)
    moved = lambda way: centre._replace(states=centre.states + way * offsets, shifts=way * shifts)
    low, high = (problem.linearize(vector, ROUGH, moved(way)) for way in (-1, 1))
    finite_column = lambda values: np.nan_to_num(values, posinf=0, neginf=0)[..., None]
    with np.errstate(all="ignore"):
        # The biases of the predicted states and measurements go through the filter, and then into the estimate.
        states = finite_column((low.state + high.state) / 2 - linear.model.state)
        means = finite_column(linear.model.error - (low.error + high.error) / 2)
        errors = linear.respond(states, means - linear.sensor @ states).errors.ravel()
        pull = solution.local.jacobian.pull(np.pad(errors, (0, len(solution.local.residuals) - len(errors)))[:, None])
        distances = solution.gaussian.solve(pull)[:, 0] ** 2 / estimates.moments.covariances[:, 0]
    asked = [term for term in problem.parameters.terms if term.name not in problem.incidental]
    if not (sizes := {term.name: np.sqrt(distances[term.positions].mean(0)).max() for term in asked}):
        return
    name = max(sizes, key=lambda name: np.nan_to_num(sizes[name]))
    if sizes[name] > _NOTABLE_BIAS:
        found = (
            f"The model bends within the states' uncertainty, and linearising it biases {name} by about "
            f"{sizes[name]:.1f} standard errors."
        )
        advice = Advice("Use method=jaxkf.UKF().", "Use --method ukf.")
        yield concern("linearization-bias", Severity.CAUTION, found, advice)


def _typical_errors(covariances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(N, n): one draw with each covariance, of the usual length."""
    scales = np.sqrt(np.abs(np.einsum("kii->ki", covariances)))
    safe = np.where(scales > 0, scales, 1)
    correlations = covariances / (safe[:, :, None] * safe[:, None])
    try:
        roots = np.linalg.cholesky(correlations + 1e-9 * np.eye(scales.shape[1]))
    except np.linalg.LinAlgError:
        sizes, directions = np.linalg.eigh(correlations)
        roots = directions * np.sqrt(np.maximum(sizes, 0))[:, None]
    return scales * (roots @ rng.choice([-1.0, 1.0], (*scales.shape, 1)))[..., 0]
