"""A minimiser for many weakly determined constants, from anywhere within their bounds: a trust region in a box.

Scoring crawls along the curved valleys of such problems, for two reasons. Its bounds lie at infinity; here they are the
walls of a box, on which a constant can rest and from which it can leave. And the information leaves out a term in the
residuals; here that term is learnt from the gradients, and used whenever it has predicted the last step better, as in
Dennis, Gay and Welsch's NL2SOL.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.optimize.minimizer import Descent, Minimizer, State, Status
from jaxkf.fitting.optimize.newton import Newton
from jaxkf.fitting.parameters import Parameters
from jaxkf.model.bounds import Bounds

_NEARLY = 1e-3  # the solver's own error can hide a gain smaller than this
_PATIENCE = 10  # steps, which must together gain more than _NEARLY
_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 1.0, 4.0, 1e-9
_WIDTHS = 8  # into which a linear range is cut, to match a decade of a logarithmic one
_INSIDE = 1e-9  # by which the box lies within the bounds, where the fitting scale is finite


class _Model(NamedTuple):
    """A quadratic model of the cost about a point."""

    gradient: np.ndarray
    curvature: np.ndarray

    def predicted_gain(self, step: np.ndarray) -> float:
        return -float(self.gradient @ step + step @ self.curvature @ step / 2)


class _Box:
    """Coordinates in which 1 is a notable change: a factor of 10, or a share of a linear range."""

    def __init__(self, parameters: Parameters, start: np.ndarray, is_log: np.ndarray) -> None:
        lower, upper = parameters.limits
        self._bounds, self._is_log = Bounds.between(lower, upper), is_log
        sizes = np.abs(self._bounds.constrain(start))
        linear_units = np.where(np.isfinite(upper - lower), (upper - lower) / _WIDTHS, np.where(sizes == 0, 1, sizes))
        self._units = np.where(is_log, np.log(10), linear_units)
        self.lower, self.upper = self._of_values(lower) + _INSIDE, self._of_values(upper) - _INSIDE

    def point_of(self, vector: np.ndarray) -> np.ndarray:
        point = self._of_values(self._bounds.constrain(vector))
        point = np.where(point < self.lower + _INSIDE, self.lower, point)
        return np.where(point > self.upper - _INSIDE, self.upper, point)

    @np.errstate(over="ignore")
    def vector_of(self, point: np.ndarray) -> np.ndarray:
        return self._bounds.unconstrain(np.where(self._is_log, np.exp(point * self._units), point * self._units))

    def model(self, newton: Newton, point: np.ndarray) -> _Model:
        """The quadratic model, from the fitting scale. On a wall, a prior's curvature is only that scale's own."""
        vector = newton.local.point.vector
        stretch = (
            self._units * np.where(self._is_log, self._bounds.constrain(vector), 1) / self._bounds.derivative(vector)
        )
        changes = newton.local.jacobian.times(np.diag(stretch))
        is_inside = (self.lower < point) & (point < self.upper)
        of_prior = stretch[:, None] * newton.prior.curvature_times(newton.at, np.diag(stretch * is_inside))
        return _Model(stretch * newton.gradient, changes.T @ changes + of_prior)

    @np.errstate(all="ignore")
    def _of_values(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._is_log, np.log(values), values) / self._units


def trust_region(is_log: np.ndarray) -> Minimizer:
    """For constants that are all free. `is_log` flags those to search for on a logarithmic scale."""
    return Minimizer(partial(_descend, is_log), iterations=500, precision=1e-5, is_quick=True)


def _descend(is_log: np.ndarray, descent: Descent, state: State) -> Iterator[State]:
    objective, prior = descent.objective, state.prior
    box = _Box(objective.problem.parameters, prior.start, is_log)
    cost_at = lambda vector: objective(vector).value + prior(vector).value
    point, radius = box.point_of(state.vector), _FIRST_RADIUS
    costs = [cost_at(state.vector)]
    if costs[0] == np.inf:
        yield state.ended(Status.FILTER_FAILS)
        return
    correction = np.zeros((len(point), len(point)))  # the term that the information leaves out
    is_corrected = False
    last = None  # the latest step, and the plain model from before it
    while len(costs) <= descent.iterations:
        plain = box.model(Newton(objective.expand(objective(state.vector)), prior, descent.free), point)
        if not all(np.isfinite(each).all() for each in plain):
            yield state.ended(Status.NOT_FINITE)
            return
        correction = _learnt(correction, *last, plain) if last else correction
        corrected = plain._replace(curvature=plain.curvature + correction)
        room = box.lower - point, box.upper - point
        consulted = (plain, corrected) if is_corrected else (plain,)
        possible = min(each.predicted_gain(_step(*each, *room, _FIRST_RADIUS)) for each in consulted)
        has_stalled = len(costs) > _PATIENCE and costs[-_PATIENCE - 1] - costs[-1] < max(_NEARLY, descent.tolerance)
        if possible < descent.tolerance or has_stalled:
            yield state.ended(Status.CONVERGED)
            return
        gain = 0.0
        while not gain > 0:
            model = corrected if is_corrected else plain
            step = _step(*model, *room, radius)
            if radius < _SMALLEST_RADIUS or not model.predicted_gain(step) > descent.tolerance / 1000:
                yield state.ended(Status.CONVERGED if possible < _NEARLY else Status.STALLED)
                return
            trial = np.clip(point + step, box.lower, box.upper)
            gain = costs[-1] - cost_at(box.vector_of(trial))
            radius = _next_radius(radius, float(np.linalg.norm(step)), gain / model.predicted_gain(step))
            is_corrected = abs(corrected.predicted_gain(step) - gain) < abs(plain.predicted_gain(step) - gain)
        point, last = trial, (step, plain)
        costs.append(costs[-1] - gain)
        yield (state := state.moved(box.vector_of(point), costs[-1]))
    yield state.ended(Status.OUT_OF_ITERATIONS)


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
