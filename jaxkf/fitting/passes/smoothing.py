"""The EKF's smoother in NumPy, from what a fit's passes give, so that it needs no program of its own.

As in `filters/smoother.py`, a row takes the adjoint (modified Bryson-Frazier) form unless its subtraction cancels, and
then the Rauch-Tung-Striebel form.
"""

import numpy as np

from jaxkf.fitting.passes.linear_filter import LinearFilter, standardized
from jaxkf.fitting.quadratic.recurrence import accumulate_covariances

# The Jacobians and the covariances come from two integrations, whose small difference the subtraction magnifies.
_MOST_CANCELLING = 1e3
_LEAST_ROOT = 1e-7  # relative singular value; the root of a covariance is rounding error below it


def smoothed(linear: LinearFilter) -> tuple[np.ndarray, np.ndarray]:
    """One series' smoothed means (N, n) and covariances (N, n, n)."""
    filtered = linear.run.moments["cov"]
    errors = np.nan_to_num(standardized(linear.run, linear.data.seen))[..., None]
    onward = _next(linear.transition)  # zero at the last row
    of_row = (linear.white_sensor.mT @ linear.white_sensor)[:, None]
    of_later_rows = _next(accumulate_covariances(linear.backwards, of_row[::-1])[::-1, 0])
    information = onward.mT @ of_later_rows @ onward
    shifts = filtered @ onward.mT @ _next(linear.adjoints(errors))
    covs = filtered - filtered @ information @ filtered

    summed = (np.abs(filtered) @ np.sqrt(np.abs(_diagonal(information)))[..., None])[..., 0] ** 2
    is_accurate = (summed <= _MOST_CANCELLING * _diagonal(covs)).all(1)
    updates = linear.gain @ errors
    for row in np.flatnonzero(~is_accurate[:-1])[::-1]:
        gain, left = _regression(filtered[row], onward[row], linear.run.moments["added"][row + 1])
        shifts[row] = gain @ (shifts[row + 1] + updates[row + 1])
        covs[row] = left + gain @ covs[row + 1] @ gain.T
    return linear.run.moments["mean"] + shifts[..., 0], (covs + covs.mT) / 2


def _regression(cov: np.ndarray, transition: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gain of a state's regression on the next, and the covariance that it leaves. Roots halve the digits lost."""
    root = _root(cov)
    here, there = np.hstack([root, 0 * root]), np.hstack([transition @ root, _root(noise)])
    units = _or_one(np.linalg.norm(there, axis=1))
    gain = here @ np.linalg.pinv(there / units[:, None], rtol=_LEAST_ROOT) / units
    left = here - gain @ there
    return gain, left @ left.T


def _root(cov: np.ndarray) -> np.ndarray:
    units = _or_one(np.sqrt(np.abs(np.diag(cov))))
    sizes, directions = np.linalg.eigh(cov / np.outer(units, units))
    return units[:, None] * directions * np.sqrt(np.maximum(sizes, 0))


def _or_one(units: np.ndarray) -> np.ndarray:
    return np.where(units > 0, units, 1)


def _next(by_row: np.ndarray) -> np.ndarray:
    return np.roll(by_row, -1, axis=0)


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("kii->ki", matrices)
