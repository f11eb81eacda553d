"""Correct the inverse information where it is not the estimate's covariance: the Hessian, and the sandwich."""

import dataclasses

import numpy as np

from jaxkf.fitting.objectives.objective import Curvature
from jaxkf.fitting.optimize.newton import Newton
from jaxkf.fitting.quadratic.gaussian import Gaussian
from jaxkf.fitting.uncertainty.estimates import Method

_PROBES = 16
_LEAST_CURVATURE = 0.02  # of the information; along a direction with less, the Hessian counts as this


def calibrated(
    gaussian: Gaussian, curvature: Curvature, newton: Newton, dispersion: float
) -> tuple[Gaussian, np.ndarray]:
    """The covariance, and the `Method` of each position.

    The shared columns get their full covariance. Those of single series get one factor for each term.
    """
    top, *lower = gaussian.levels
    methods = np.full(gaussian.size, Method.SANDWICH if curvature.scatter else Method.INFORMATION, object)
    if top.positions.size and (curvature.scatter or curvature.excess):
        directions = gaussian.columns(top.positions[0])
        excess = _excess(directions, curvature)
        top = top._replace(root=top.root @ _shared_root(directions, excess, curvature, newton, dispersion))
        if excess is not None and curvature.is_hessian and not curvature.scatter:
            methods[top.positions] = Method.HESSIAN
    if curvature.scatter and any(level.positions.size for level in lower):
        factors = _factors(gaussian, curvature, newton, dispersion)
        lower = [level._replace(root=level.root * factors[level.positions][..., None]) for level in lower]
    return dataclasses.replace(gaussian, levels=[top, *lower]), methods


def _excess(directions: np.ndarray, curvature: Curvature) -> np.ndarray | None:
    """`Curvature.excess`, if it can be used. Where a Hessian is flat or bends the wrong way, the interval gets wide."""
    if not curvature.excess or not np.isfinite(excess := curvature.excess(directions)).all():
        return None
    identity = np.eye(len(excess))
    if curvature.is_hessian:
        return _power(identity + excess, exponent=1, floor=_LEAST_CURVATURE) - identity
    return excess if np.linalg.eigvals(identity + excess).real.min() >= _LEAST_CURVATURE else None


def _shares(directions: np.ndarray, newton: Newton) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The curvature along the directions that comes from the data, from smoothness, and from the user's priors."""
    changes = newton.local.jacobian.times(directions)
    smooth = newton.prior.only_smoothness()
    bending, whole = (directions.T @ each.curvature_times(newton.at, directions) for each in (smooth, newton.prior))
    return changes.T @ changes, bending, whole - bending


def _shared_root(
    directions: np.ndarray, excess: np.ndarray | None, curvature: Curvature, newton: Newton, dispersion: float
) -> np.ndarray:
    """A root of the covariance in coordinates where the uncorrected one is the identity.

    The sandwich gives the precision A' N^-1 A that the data are worth, for a gradient with Jacobian A and covariance N.
    The priors' precision is added to that, so no interval is wider than its prior.
    """
    identity = np.eye(directions.shape[1])
    zero = np.zeros_like(identity)
    data, bending, priors = _shares(directions, newton)
    excess = zero if excess is None else excess
    precision = identity + excess
    if curvature.scatter or not curvature.is_hessian:
        # The surplus is how far the gradient's covariance exceeds the information.
        surplus = np.nan_to_num(curvature.scatter(directions).sum(0)) - data if curvature.scatter else zero
        if not curvature.may_narrow:
            least = excess if curvature.is_hessian else zero
            surplus = least + _power(surplus - least, exponent=1, floor=0)
        jacobian = precision - priors
        noise = identity - priors + surplus + (dispersion - 1 if curvature.scatter else 0) * bending
        precision = jacobian.T @ _power(noise, exponent=-1, floor=1e-10) @ jacobian + priors
    return _power(precision, exponent=-0.5, floor=1e-12)


def _factors(gaussian: Gaussian, curvature: Curvature, newton: Newton, dispersion: float) -> np.ndarray:
    """(size,): by how much to widen, from the sandwich averaged over random sums of each term's coefficients."""
    assert curvature.scatter is not None
    tree = newton.local.jacobian.tree
    rng = np.random.default_rng(0)
    variances = gaussian.covariances(tree)[:, 0]
    factors = np.ones(gaussian.size)
    shared = gaussian.levels[0].positions[0]
    for term in tree.parameters.terms:
        own = np.setdiff1d(term.positions, shared)
        if len(own):
            sums = np.zeros((gaussian.size, _PROBES))
            sums[own] = rng.choice([-1.0, 1.0], (len(own), _PROBES)) / np.sqrt(variances[own, None])
            white = gaussian.whiten(sums)
            white[shared] = 0
            directions = gaussian.colour(white)
            data, bending, _ = map(np.trace, _shares(directions, newton))
            surplus = np.trace(curvature.scatter(directions).sum(0)) - data + (dispersion - 1) * bending
            ratio = max(1 + np.nan_to_num(surplus / (white**2).sum()), 1e-4 if curvature.may_narrow else 1)
            with np.errstate(divide="ignore"):  # no constant's interval may get wider than its prior
                to_prior = np.inf if term.over_time else 1 / (newton.prior.precision[own] * variances[own])
            factors[own] = np.sqrt(np.minimum(ratio, to_prior))
    return factors


def _power(matrix: np.ndarray, exponent: float, floor: float) -> np.ndarray:
    """A power of a symmetric matrix, with its eigenvalues raised to `floor` first."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.maximum(values, floor) ** exponent) @ vectors.T
