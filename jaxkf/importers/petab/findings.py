"""The best of the searches as a `Fit`, with intervals from the curvature there."""

import dataclasses

import numpy as np

from jaxkf.fitting.checks import convergence
from jaxkf.fitting.checks.case import Case
from jaxkf.fitting.checks.in_use import InUse
from jaxkf.fitting.checks.judge import judged
from jaxkf.fitting.findings import Findings
from jaxkf.fitting.optimize.minimizer import Status
from jaxkf.fitting.parameters import Parameters
from jaxkf.fitting.result import Fit
from jaxkf.fitting.terms.constant import Constant
from jaxkf.fitting.uncertainty.estimates import Estimates, Profile, from_covariance
from jaxkf.importers.petab.objective import Objective
from jaxkf.importers.petab.search import Result
from jaxkf.importers.petab.space import Space
from jaxkf.model.bounds import Bounds

SAME_OPTIMUM = 0.1  # in log-likelihood
_INSIDE = 1e-9  # by which an estimate on a bound moves in, where the fitting scale of a `Fit` is finite
_FAINT = 1e-4  # curvature that stands for the bounds, so that the information can be inverted
_VAGUE = 1.0  # standard error in the space's units, such as a factor of 10
_NUDGE = 1e-4  # the step of the central differences
_DISTANCES = np.linspace(-8, 8, 321)  # in standard errors, at which the profiles are tabulated


def fit_of(objective: Objective, results: list[Result], asked: int) -> Fit:
    space, likelihood = objective.space, objective.likelihood
    costs = np.array([each.cost for each in results])
    # Of the searches that all but tie, one that converged is preferred.
    near = [each for each in results if each.cost <= costs.min() + SAME_OPTIMUM / 100]
    best = min(near, key=lambda each: (each.status is not Status.CONVERGED, each.cost))
    agreeing = int((costs <= costs.min() + SAME_OPTIMUM).sum())
    if len(results) < asked or best.status is Status.RUNNING:
        failures = [convergence.interrupted(len(results), asked)]
    else:
        failures = list(convergence.ended(best.status, asked))
    values = np.array(space.values(best.point))
    values[space.places] = np.clip(values[space.places], *space.limits)
    findings = Findings(
        params=dict(zip(likelihood.names, values, strict=True)),
        converged=not failures,
        message="",
        log_likelihood=float(-best.cost - objective.log_prior(best.point)),
        degrees_of_freedom=float(len(space.places)),
        measurements=len(likelihood.tables.measurements),
        varies={},
        checks=None,
        robust=False,
        horizon=1,
        iterations=best.iterations,
        starts=len(results),
        starts_agreeing=agreeing,
        _estimates=_estimates(space, best.point, *_information(objective, best.point)),
        _times=np.unique(np.nan_to_num(likelihood.observations.times, posinf=0)),
        _calendar=None,
        _labels=None,
        _spreads={},
        _precision="float64",
        _limited=(),
    )
    in_use = InUse(priors=frozenset(each.name for each in space.parameters if each.prior), petab=True)
    known = failures or convergence.lone_optimum(agreeing, asked)
    return Fit(**vars(judged(Case(findings, in_use), known)))


def _information(objective: Objective, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian, from differences of the gradient; and the priors' share of its diagonal.

    Fisher's information stands in at kinks, and where the Hessian bends the wrong way.
    """
    local = objective.expand(point)
    steps = _NUDGE * np.eye(len(point))
    fisher, prior = np.asarray(local.information), np.asarray(local.prior_curvature)
    if objective.likelihood.observations.is_laplace.any():
        return fisher, prior
    gradient = lambda near: np.asarray(objective.expand(near).gradient)
    hessian = np.array([gradient(point + step) - gradient(point - step) for step in steps]) / (2 * _NUDGE)
    is_inside = (objective.space.lower < point) & (point < objective.space.upper)
    hessian = np.where(np.outer(is_inside, is_inside), (hessian + hessian.T) / 2, np.diag(np.diag(fisher)))
    if not np.isfinite(hessian).all():
        return fisher, prior
    eigenvalues, directions = np.linalg.eigh(hessian)
    if eigenvalues.min() < -1 / _VAGUE**2:
        return fisher, prior
    return (directions * np.maximum(eigenvalues, 0)) @ directions.T, prior


def _estimates(space: Space, point: np.ndarray, information: np.ndarray, prior: np.ndarray) -> Estimates:
    """Errors are normal on PEtab's scales, and intervals are cut off at the bounds."""
    information = information if np.isfinite(information).all() else np.diag(prior)
    side = (point >= space.upper).astype(int) - (point <= space.lower)  # 1 at the upper bound, -1 at the lower, else 0
    covariance = _covariance(information, side)
    sds = np.sqrt(np.diag(covariance))
    unidentified = np.diag(_covariance(information - np.diag(prior), side)) > _VAGUE**2
    estimates_at = lambda points: np.asarray(space.estimates(np.clip(points, space.lower, space.upper)))
    inside = np.clip(point, space.lower + _INSIDE, space.upper - _INSIDE)
    bounds = Bounds.between(*space.limits)
    values = estimates_at(inside)
    vector = bounds.unconstrain(values)
    # The derivative of the fitting scale of a `Fit` with respect to the space's coordinates.
    stretch = space.units * np.where(space.is_log, values, 1) / bounds.derivative(vector)
    terms = tuple(
        Constant(each.name, Bounds.between(*map(np.asarray, space.limits[:, i])), False, np.array([i]))
        for i, each in enumerate(space.parameters)
    )
    found = from_covariance(
        Parameters(terms),
        vector,
        covariance * np.outer(stretch, stretch),
        unidentified,
        unidentified & (prior == 0),
        side,
    )
    tables = estimates_at(point + _DISTANCES[:, None] * sds).T
    profiles = {i: Profile(_DISTANCES, table) for i, table in enumerate(tables) if not found.unlimited[i]}
    return dataclasses.replace(found, profiles=profiles)


def _covariance(information: np.ndarray, side: np.ndarray) -> np.ndarray:
    """A parameter at a bound is held there for the others' errors."""
    covariance = np.diag(np.diag(_inverse(information)))
    inside = np.ix_(side == 0, side == 0)
    covariance[inside] = _inverse(information[inside])
    return covariance


def _inverse(information: np.ndarray) -> np.ndarray:
    scales = np.sqrt(np.abs(np.diag(information)) + _FAINT)
    eigenvalues, directions = np.linalg.eigh((information + _FAINT * np.eye(len(scales))) / np.outer(scales, scales))
    return (directions / np.maximum(eigenvalues, 1e-15)) @ directions.T / np.outer(scales, scales)
