"""Format 1, which is read but no longer written. Its curves have even knots, and its covariance is one dense matrix."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from jaxkf.diagnostics.consistency import Checks
from jaxkf.fitting.findings import Findings
from jaxkf.fitting.parameters import Parameters
from jaxkf.fitting.quadratic.gaussian import Conditional, Gaussian
from jaxkf.fitting.storage.values import Json, decode
from jaxkf.fitting.terms.constant import Constant
from jaxkf.fitting.terms.curve import Spline
from jaxkf.fitting.terms.term import Term
from jaxkf.fitting.uncertainty.estimates import Estimates, Profile, from_gaussian
from jaxkf.model.bounds import Bounds
from jaxkf.model.curves import Curve
from jaxkf.model.splines import ORDER, Basis


def read(node: Json, arrays: Mapping[str, np.ndarray]) -> Findings:
    kinds: dict[str, Callable] = {
        "Block": _term,
        "Bounds": _bounds,
        "Checks": _checks,
        "Curve": _curve,
        "Estimates": _estimates,
        "Time": _time,
    }
    content = decode(node, arrays, kinds)
    estimated = [content["params"].get(term.name) for term in content["_estimates"].parameters.terms]
    dtypes = [np.asarray(getattr(x, "coefficients", x)).dtype for x in estimated]
    content["_times"] = content.pop("times")
    return Findings(
        **content,
        _calendar=None,
        _labels=None,
        _spreads={},
        _precision="float32" if np.float32 in dtypes else "float64",
        _limited=(),
    )


def _time(coarse: float, fine: float) -> float:
    return float(coarse + fine)


def _bounds(lower: np.ndarray, upper: np.ndarray, sides: tuple) -> Bounds:
    below, above = np.array(sides).T.reshape(2, *np.shape(lower))
    return Bounds.between(np.where(below, lower, -np.inf), np.where(above, upper, np.inf))


def _checks(
    innovations: np.ndarray, nis: np.ndarray, mean_nis: float, nis_bounds: tuple, whiteness: np.ndarray, level: float
) -> Checks:
    return Checks(innovations, nis, mean_nis, nis_bounds, whiteness, level)


def _curve(coefficients: np.ndarray, start: float, duration: float, bounds: Bounds) -> Curve:
    return Curve.of(Basis.even(start, duration, len(coefficients) - 3), coefficients, bounds)


def _term(
    name: str, positions: np.ndarray, lower: np.ndarray, upper: np.ndarray, per_series: bool, span: tuple | None
) -> Term:
    bounds = Bounds.between(lower, upper)
    if span is None:
        return Constant(name, bounds, per_series, np.asarray(positions)[None])
    return Spline(name, bounds, per_series, positions, Basis.even(span[0], span[1] - span[0], len(positions) - 3))


def _estimates(
    blocks: tuple[Term, ...],
    vector: np.ndarray,
    covariance: np.ndarray,
    unidentified: np.ndarray,
    unlimited: np.ndarray,
    side: np.ndarray,
) -> Estimates:
    parameters, size = Parameters(blocks), len(vector)
    sds = np.sqrt(np.abs(np.diag(covariance)))
    lagged = np.zeros((size, ORDER))
    for own in (term.positions for term in blocks):
        for lag in range(min(ORDER, len(own))):
            lagged[own[lag:], lag] = covariance[own[lag:], own[: len(own) - lag]]
    lagged[:, 0] = sds**2
    safe = np.where(sds > 0, sds, 1)
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance / np.outer(safe, safe)))
    root = sds[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    gaussian = Gaussian([Conditional(np.arange(size)[None], root[None], np.zeros((1, size, 0)), np.zeros((1, 0, 0)))])
    at_bound = map(int, np.flatnonzero(side * ~unlimited))
    profiles = {at: Profile.straight(parameters.bounds_at(at), vector[at], sds[at], side[at]) for at in at_bound}
    plain = from_gaussian(parameters, vector, gaussian, lagged, unlimited)
    return dataclasses.replace(plain, profiles=profiles, unidentified=unidentified, side=side)
