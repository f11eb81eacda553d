"""Does a curve really vary? A test of a constant against smooth departures from it.

The statistic is the restricted likelihood ratio for departures that are a random walk of any size. It is computed, and
its null distribution drawn, on the quadratic model (Crainiceanu and Ruppert, JRSS B 66:165, 2004).
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from jaxkf.fitting.objectives import likelihood_of
from jaxkf.fitting.objectives.objective import Curvature, Objective, expansion
from jaxkf.fitting.objectives.scatter import products
from jaxkf.fitting.optimize.newton import Newton
from jaxkf.fitting.optimize.smoothness import Solution
from jaxkf.fitting.quadratic.tree import table

_SHAPES = 30  # the slowest cosines, which carry nearly all of a random walk
_DRAWS = 20_000
_LEAST = 1 / (1 + _DRAWS)
_BEYOND_DRAWS = 24.0  # a statistic that no draw reaches
_PLAINLY_VARIES = 15.0  # degrees of freedom, which marginal likelihood never gives a constant
_CLOSE_CALL = (1e-4, 0.1)
_FAR_FROM_LINEAR = 2.0  # a range on a logarithmic scale


def p_values(solution: Solution, curvature: Curvature) -> dict[str, float]:
    """For each scalar curve, how often a constant would look at least this variable."""
    found: dict[str, float] = {}
    for number in solution.prior.smoothed:
        term, freedom = solution.prior.blocks[number].term, solution.shares(number).sum(1)
        if not term.over_time:
            continue
        values = np.column_stack([_of_entry(solution, curvature, number, entry) for entry in range(term.grid.shape[2])])
        # The cosines would miss a variation that is all faster than they are.
        values = np.where(freedom > _PLAINLY_VARIES, _LEAST, values)
        found |= dict(zip((entry.label for entry in term.entries()), values.ravel().tolist(), strict=True))
    return found


def _of_entry(solution: Solution, curvature: Curvature, number: int, entry: int) -> np.ndarray:
    """(B,). Where a curve dives towards its bound, the quadratic model there says nothing, so one is made afresh."""
    problem, term, vector = solution.objective.problem, solution.prior.blocks[number].term, curvature.local.point.vector
    own, p = term.grid[..., entry], _on_quadratic(solution, curvature, number, entry)
    dives = (
        problem.parameters.bounded[own[:, 0]] & (np.ptp(vector[own], axis=1) > _FAR_FROM_LINEAR) & (p > _CLOSE_CALL[0])
    )
    if not dives.any() or problem.horizon > 1 or problem.method.random:
        return p
    bounds, flat = problem.parameters.bounds_at(own[0, 0]), vector.copy()
    flat[own[dives]] = bounds.unconstrain(bounds.constrain(vector[own[dives]]).mean(1, keepdims=True))
    if (local := expansion(solution.objective, flat)) is None:
        return p
    return np.where(dives, _on_quadratic(solution, Curvature(local), number, entry), p)


def _gradient(objective: Objective, vector: np.ndarray) -> np.ndarray | None:
    """Each position's slope in the objective that sets it. A random one would add more noise than it tells."""
    problem = objective.problem
    if problem.method.random or (local := expansion(objective, vector)) is None:
        return None
    if problem.set_by_objective.all():
        return local.gradient
    near = expansion(likelihood_of(problem), vector)
    return None if near is None else np.where(problem.set_by_objective, local.gradient, near.gradient)


def _on_quadratic(solution: Solution, curvature: Curvature, number: int, entry: int) -> np.ndarray:
    """Curves of single series are tested side by side, with what the series share held."""
    local, prior, term = curvature.local, solution.prior, solution.prior.blocks[number].term
    jacobian, vector, own = local.jacobian, local.point.vector, term.grid[..., entry]
    weights = list(prior.weights)
    weights[number] = weights[number] * (np.arange(term.grid.shape[2]) != entry)
    others = jacobian.tree.parameters.spread(lambda each: each.per_series or len(own) == 1)
    others[own] = False
    newton = Newton(local, prior.with_weights(weights), others)

    def by_series(values: np.ndarray) -> np.ndarray:
        """(B, ..., k), from values over the vector."""
        mine = jacobian.tree.places[:, others[jacobian.tree.places[0]]]
        return values[None] if len(own) == 1 else np.hstack([values[own], values[mine]])

    def curvature_times(directions: np.ndarray) -> np.ndarray:
        return jacobian.pull(jacobian.times(directions)) + newton.prior.curvature_times(newton.at, directions)

    # What remains of each departure once all other unknowns, and then the curve's level, have adjusted to it.
    count = min(_SHAPES, own.shape[1] - 1)
    cosines = np.cos(np.pi * np.outer(np.arange(own.shape[1]) + 0.5, np.arange(count + 1)) / own.shape[1])
    shapes, departure = np.zeros((len(vector), count + 1)), np.zeros((len(vector), 1))
    shapes[own], departure[own, 0] = cosines, vector[own] - vector[own].mean(1, keepdims=True)
    both = np.hstack([shapes, departure])
    both -= newton.gaussian(newton.within_bounds()).solve(curvature_times(both))
    matrix = by_series(both).mT @ by_series(curvature_times(both))
    level = matrix[:, :1, 1:] / np.maximum(matrix[:, :1, :1], 1e-300)
    owner = jacobian.tree.owner * (len(own) > 1)
    efficient = both[:, 1:] - both[:, :1] * level[owner, 0]
    matrix = matrix[:, 1:, 1:] - matrix[:, 1:, :1] @ level
    information, noise = matrix[:, :-1, :-1], matrix[:, :-1, :-1]
    if curvature.scatter:
        changes, series = jacobian.times(efficient[:, :-1]), jacobian.series * (len(own) > 1)
        order = np.argsort(series, kind="stable")
        from_data = products(np.vstack([changes, 0 * changes[:1]])[table(series[order], order, len(own))])
        actual = curvature.scatter(efficient[:, :-1])
        actual = actual if len(own) > 1 else actual.sum(0, keepdims=True)
        noise = actual + solution.dispersion * (information - from_data)

    if len(local.residuals) > len(local.counted) and solution.objective.problem.horizon == 1:
        # Were the curve constant, the fitted noise would hold what it now explains. On few rows that matters.
        left, used = max(local.counted.sum() - solution.freedom, 1), solution.shares(number)[..., entry].sum(1)
        squares, bend = (
            np.square(local.residuals[: len(local.counted)]).sum(),
            prior.blocks[number].times(vector - prior.start),
        )
        explained = matrix[:, -1, -1] + 2 * (prior.weights[number] * bend**2)[..., entry].sum(1)
        noise = noise * np.maximum((squares + explained) / (left + used + 1), 1)[:, None, None]

    steps = 2 * np.sin(np.pi * np.arange(1, count + 1) / (2 * own.shape[1]))
    tests = [_test(*each, steps, curvature.may_narrow) for each in zip(information, noise, strict=True)]

    def score(at: np.ndarray, slope: np.ndarray) -> np.ndarray:
        return -(by_series(efficient[:, :-1]).mT @ by_series((slope + newton.prior(at).gradient)[:, None]))[..., 0]

    exceeding = lambda scores: np.array([test(each) for test, each in zip(tests, scores, strict=True)])
    p = exceeding(score(vector, local.gradient) + matrix[:, :-1, -1])
    # That extrapolates the score to the best constant, which errs in small samples. So where p is near the usual
    # thresholds, the test is repeated with the score measured at that constant. Where p is tiny it is not, since that
    # constant may be too wrong to filter with.
    close = (_CLOSE_CALL[0] < p) & (p < _CLOSE_CALL[1])
    flat = vector - efficient[:, -1] * close[owner]
    if close.any() and (measured := _gradient(solution.objective, flat)) is not None:
        p = np.where(close, np.maximum(p, exceeding(score(flat, measured))), p)
    return p


def _test(information: np.ndarray, noise: np.ndarray, steps: np.ndarray, may_narrow: bool) -> Callable:
    """The p-value as a function of the score, which has covariance `noise` and rises by `information`."""
    sizes, directions = np.linalg.eigh(np.nan_to_num(information))
    kept = sizes > 1e-12 * max(sizes[-1], 1e-290)
    white = directions[:, kept] / np.sqrt(sizes[kept])
    ratios, turn = np.linalg.eigh(white.T @ np.nan_to_num(noise) @ white)
    white = white @ turn / np.sqrt(np.maximum(ratios, 1e-4 if may_narrow else 1))
    if not white.size:
        return lambda score: 1.0
    directions, sizes, _ = np.linalg.svd(white.T @ information / steps, full_matrices=False)
    shares = np.outer((sizes / sizes[0]) ** 2, np.logspace(-2, 6, 33))
    ratio = lambda squares: (squares @ (shares / (1 + shares)) - np.log1p(shares).sum(0)).max(-1)

    def p_value(score: np.ndarray) -> float:
        found = ratio((directions.T @ white.T @ score) ** 2)
        if found > _BEYOND_DRAWS:
            return _LEAST
        among = lambda draws: (1 + (ratio(_squared_normals()[:draws, : len(sizes)]) >= found).sum()) / (1 + draws)
        return rough if (rough := among(_DRAWS // 10)) > _CLOSE_CALL[1] else among(_DRAWS)

    return p_value


@cache
def _squared_normals() -> np.ndarray:
    return np.random.default_rng(0).normal(size=(_DRAWS, _SHAPES)) ** 2
