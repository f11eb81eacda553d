"""One search for the best parameters within their bounds, by a trust region.

Gauss-Newton's curvature leaves out a term in the residuals, and crawls where they are large. That term is learnt from
the gradients, and used whenever it has predicted the last step better, as in Dennis, Gay and Welsch's NL2SOL.
"""

import threading
from typing import NamedTuple

import numpy as np

from jaxkf.importers.petab.objective import Objective

_CLOSE = 1e-5  # gain in log-likelihood at which a search ends
_NEARLY = 1e-3  # below which the solver's own error can hide a gain
_PATIENCE = 10  # steps, which must together gain more than that
_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 1.0, 4.0, 1e-9


class Result(NamedTuple):
    point: np.ndarray
    cost: float
    iterations: int
    problem: str = ""  # why it did not converge


class _Model(NamedTuple):
    gradient: np.ndarray
    curvature: np.ndarray

    def promise(self, step: np.ndarray) -> float:
        return -float(self.gradient @ step + step @ self.curvature @ step / 2)


def search(objective: Objective, start: np.ndarray, iterations: int, stop: threading.Event) -> Result:
    space, point, radius, costs = objective.space, start, _FIRST_RADIUS, [float(objective.cost(start))]
    ended = lambda problem="": Result(point, costs[-1], len(costs) - 1, problem)
    if costs[0] == np.inf:
        return ended("the model cannot be simulated at any start")
    correction, is_corrected, last = np.zeros((len(start), len(start))), False, None
    while len(costs) <= iterations:
        plain = _Model(*map(np.asarray, objective.expand(point)[:2]))
        if not all(np.isfinite(each).all() for each in plain):
            return ended("the derivatives are not finite")
        correction = _learnt(correction, *last, plain) if last else correction
        models, box = (
            (plain, plain._replace(curvature=plain.curvature + correction)),
            (space.lower - point, space.upper - point),
        )
        model = models[is_corrected]
        possible = min(each.promise(_step(*each, *box, _FIRST_RADIUS)) for each in models[: 1 + is_corrected])
        if possible < _CLOSE or (len(costs) > _PATIENCE and costs[-_PATIENCE - 1] - costs[-1] < _NEARLY):
            return ended()
        gain = 0.0
        while not gain > 0:
            step = _step(*model, *box, radius)
            if stop.is_set():
                return ended("it was interrupted")
            if radius < _SMALLEST_RADIUS or not model.promise(step) > _CLOSE / 1000:
                return ended("" if possible < _NEARLY else "no step improves the fit, yet it is not at an optimum")
            trial = np.clip(point + step, space.lower, space.upper)
            gain = costs[-1] - float(objective.cost(trial))
            radius = _next_radius(radius, float(np.linalg.norm(step)), gain / model.promise(step))
            is_corrected = abs(models[1].promise(step) - gain) < abs(plain.promise(step) - gain)
            model = models[is_corrected]
        point, last = trial, (step, plain)
        costs.append(costs[-1] - gain)
    return ended("it was still improving when its iterations ran out; raise max_iterations")


def _next_radius(radius: float, length: float, share_gained: float) -> float:
    if share_gained < 0.25:
        return min(radius, length) / 4
    return min(2 * radius, _LARGEST_RADIUS) if share_gained > 0.75 else radius


def _learnt(correction: np.ndarray, step: np.ndarray, before: _Model, after: _Model) -> np.ndarray:
    """Shrunk if it was too large along this step, then updated to explain the gradient's change."""
    change = after.gradient - before.gradient
    unexplained = change - (before.curvature + after.curvature) @ step / 2
    if (along := abs(step @ correction @ step)) > abs(step @ unexplained):
        correction = correction * abs(step @ unexplained) / along
    miss = unexplained - correction @ step
    way = change / (change @ step) if change @ step > 0 else step / (step @ step)
    updated = correction + np.outer(miss, way) + np.outer(way, miss) - (miss @ step) * np.outer(way, way)
    return updated if np.isfinite(updated).all() else 0 * correction


def _step(
    gradient: np.ndarray, curvature: np.ndarray, lowest: np.ndarray, highest: np.ndarray, radius: float
) -> np.ndarray:
    """The first parameter that would leave the box stops at its edge, and the others are solved for again."""
    step = np.zeros_like(gradient)
    is_free = ~(((lowest >= 0) & (gradient > 0)) | ((highest <= 0) & (gradient < 0)))
    while is_free.any():
        pull = (gradient + curvature @ step)[is_free]
        wanted = _within_radius(pull, curvature[np.ix_(is_free, is_free)], radius)
        reached = np.clip(step[is_free] + wanted, lowest[is_free], highest[is_free]) - step[is_free]
        shares = np.where(
            np.abs(reached) < np.abs(wanted) * (1 - 1e-9), np.abs(reached) / np.abs(wanted + (wanted == 0)), 1
        )
        step[is_free] += shares.min() * wanted
        if shares.min() == 1:
            break
        first = np.flatnonzero(is_free)[shares.argmin()]
        step[first], is_free[first] = (lowest if wanted[shares.argmin()] < 0 else highest)[first], False
        radius *= 1 - shares.min() * np.linalg.norm(wanted) / radius
    return step


def _within_radius(gradient: np.ndarray, curvature: np.ndarray, radius: float) -> np.ndarray:
    """The damping follows from Newton's method on 1 / length (Nocedal and Wright, Numerical Optimization, 4.3)."""
    if not radius > 0 or not gradient.any():
        return np.zeros_like(gradient)
    sizes, directions = np.linalg.eigh(curvature)
    pulls = directions.T @ gradient
    damping = max(1e-14 * np.abs(sizes).max() - min(sizes.min(), 0), (np.abs(pulls) / radius - sizes).max(), 1e-100)
    for _ in range(20):
        parts = pulls / (sizes + damping)
        if (length := np.linalg.norm(parts)) < 1.05 * radius:
            break
        damping += (length / radius - 1) * length**2 / (parts**2 / (sizes + damping)).sum()
    return -directions @ parts
