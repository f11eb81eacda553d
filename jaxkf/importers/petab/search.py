"""One search for the best parameters within their bounds, by a trust region.

Gauss-Newton's curvature leaves out a term in the residuals, and crawls where they are large. That term is learnt from
the gradients, and used whenever it has predicted the last step better, as in Dennis, Gay and Welsch's NL2SOL.
"""

import threading
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.optimize.minimizer import Status
from jaxkf.importers.petab.objective import Objective

_CLOSE = 1e-5  # gain in log-likelihood at which a search ends
_NEARLY = 1e-3  # the solver's own error can hide a gain smaller than this
_PATIENCE = 10  # steps, which must together gain more than _NEARLY
_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 1.0, 4.0, 1e-9


class Result(NamedTuple):
    point: np.ndarray
    cost: float
    iterations: int
    status: Status


class _Model(NamedTuple):
    """A quadratic model of the cost about a point."""

    gradient: np.ndarray
    curvature: np.ndarray

    def predicted_gain(self, step: np.ndarray) -> float:
        return -float(self.gradient @ step + step @ self.curvature @ step / 2)


def search(objective: Objective, start: np.ndarray, iterations: int, stop: threading.Event) -> Result:
    space = objective.space
    point, radius = start, _FIRST_RADIUS
    costs = [float(objective.cost(start))]
    ended = lambda status: Result(point, costs[-1], len(costs) - 1, status)
    if costs[0] == np.inf:
        return ended(Status.NO_START)
    correction = np.zeros((len(start), len(start)))  # the term that Gauss-Newton leaves out
    is_corrected = False
    last = None  # the latest step, and the plain model from before it
    while len(costs) <= iterations:
        local = objective.expand(point)
        plain = _Model(np.asarray(local.gradient), np.asarray(local.curvature))
        if not all(np.isfinite(each).all() for each in plain):
            return ended(Status.NOT_FINITE)
        correction = _learnt(correction, *last, plain) if last else correction
        corrected = plain._replace(curvature=plain.curvature + correction)
        box = space.lower - point, space.upper - point
        model = corrected if is_corrected else plain
        consulted = (plain, corrected) if is_corrected else (plain,)
        possible = min(each.predicted_gain(_step(*each, *box, _FIRST_RADIUS)) for each in consulted)
        has_stalled = len(costs) > _PATIENCE and costs[-_PATIENCE - 1] - costs[-1] < _NEARLY
        if possible < _CLOSE or has_stalled:
            return ended(Status.CONVERGED)
        gain = 0.0
        while not gain > 0:
            step = _step(*model, *box, radius)
            if stop.is_set():
                return ended(Status.RUNNING)
            if radius < _SMALLEST_RADIUS or not model.predicted_gain(step) > _CLOSE / 1000:
                return ended(Status.CONVERGED if possible < _NEARLY else Status.STALLED)
            trial = np.clip(point + step, space.lower, space.upper)
            gain = costs[-1] - float(objective.cost(trial))
            radius = _next_radius(radius, float(np.linalg.norm(step)), gain / model.predicted_gain(step))
            is_corrected = abs(corrected.predicted_gain(step) - gain) < abs(plain.predicted_gain(step) - gain)
            model = corrected if is_corrected else plain
        point, last = trial, (step, plain)
        costs.append(costs[-1] - gain)
    return ended(Status.OUT_OF_ITERATIONS)


def _next_radius(radius: float, length: float, share_gained: float) -> float:
    if share_gained < 0.25:
        return min(radius, length) / 4
    return min(2 * radius, _LARGEST_RADIUS) if share_gained > 0.75 else radius


def _learnt(correction: np.ndarray, step: np.ndarray, before: _Model, after: _Model) -> np.ndarray:
    """Shrink the correction if it was too large along this step, then update it to explain the gradient's change."""
    change = after.gradient - before.gradient
    unexplained = change - (before.curvature + after.curvature) @ step / 2
    if (along := abs(step @ correction @ step)) > abs(step @ unexplained):
        correction = correction * abs(step @ unexplained) / along
    miss = unexplained - correction @ step
    way = change / (change @ step) if change @ step > 0 else step / (step @ step)
    updated = correction + np.outer(miss, way) + np.outer(way, miss) - (miss @ step) * np.outer(way, way)
    return updated if np.isfinite(updated).all() else 0 * correction  # start afresh after an overflow


def _step(
    gradient: np.ndarray, curvature: np.ndarray, lowest: np.ndarray, highest: np.ndarray, radius: float
) -> np.ndarray:
    """A step within the radius and the box.

    The first parameter that would leave the box stops at its edge, and the others are solved for again.
    """
    step = np.zeros_like(gradient)
    is_free = ~(((lowest >= 0) & (gradient > 0)) | ((highest <= 0) & (gradient < 0)))
    while is_free.any():
        pull = (gradient + curvature @ step)[is_free]
        wanted = _within_radius(pull, curvature[np.ix_(is_free, is_free)], radius)
        reached = np.clip(step[is_free] + wanted, lowest[is_free], highest[is_free]) - step[is_free]
        is_cut = np.abs(reached) < np.abs(wanted) * (1 - 1e-9)  # by more than rounding
        shares = np.where(is_cut, np.abs(reached) / np.abs(np.where(wanted == 0, 1, wanted)), 1)
        step[is_free] += shares.min() * wanted
        if shares.min() == 1:
            break
        first = np.flatnonzero(is_free)[shares.argmin()]
        step[first] = lowest[first] if wanted[shares.argmin()] < 0 else highest[first]
        is_free[first] = False
        radius *= 1 - shares.min() * np.linalg.norm(wanted) / radius
    return step


def _within_radius(gradient: np.ndarray, curvature: np.ndarray, radius: float) -> np.ndarray:
    """A damped Newton step that is at most about `radius` long.

    The damping follows from Newton's method on 1 / length (Nocedal and Wright, Numerical Optimization, 4.3).
    """
    if not radius > 0 or not gradient.any():
        return np.zeros_like(gradient)
    eigenvalues, directions = np.linalg.eigh(curvature)
    pulls = directions.T @ gradient
    to_be_definite = 1e-14 * np.abs(eigenvalues).max() - min(eigenvalues.min(), 0)
    to_fit_each_direction = (np.abs(pulls) / radius - eigenvalues).max()
    damping = max(to_be_definite, to_fit_each_direction, 1e-100)
    for _ in range(20):
        parts = pulls / (eigenvalues + damping)
        if (length := np.linalg.norm(parts)) < 1.05 * radius:
            break
        damping += (length / radius - 1) * length**2 / (parts**2 / (eigenvalues + damping)).sum()
    return -directions @ parts
