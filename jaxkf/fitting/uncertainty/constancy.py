"""Does a curve really vary? A test of a constant against smooth departures from it.

The statistic is the restricted likelihood ratio for departures that are a random walk of any size. It is computed, and
its null distribution drawn, on the quadratic model (Crainiceanu and Ruppert, JRSS B 66:165, 2004).
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.objectives.objective import Curvature, Objective, expansion
from jaxkf.fitting.objectives.scatter import products
from jaxkf.fitting.optimize.newton import Newton
from jaxkf.fitting.optimize.smoothness import Solution
from jaxkf.fitting.quadratic.tree import table

_SHAPES = 30  # the slowest cosines, which carry nearly all of a random walk
_SHAPES_PER_FREEDOM = 2
_DRAWS = 20_000
_LEAST = 1 / (1 + _DRAWS)  # the smallest p-value that the draws can show
_BEYOND_DRAWS = 24.0  # a statistic that no draw reaches
_CLEARLY_SMALL, _CLEARLY_LARGE = 1e-4, 0.1  # p-values between these are close calls, and get more care
_FAR_FROM_LINEAR = 2.0  # a range on a logarithmic scale


class _Departures(NamedTuple):
    """Ways in which B curves may leave a constant: k slow cosines and, last, the way that the fitted curve does.

    Each is what remains once all other unknowns, and then the curve's level, have adjusted to it.
    """

    directions: np.ndarray  # (size, k + 1)
    products: np.ndarray  # (B, k + 1, k + 1): of the directions, through the information plus the prior's curvature

    @property
    def cosines(self) -> np.ndarray:
        return self.directions[:, :-1]

    @property
    def fitted(self) -> np.ndarray:
        return self.directions[:, -1]

    @property
    def information(self) -> np.ndarray:
        """(B, k, k): the products among the cosines."""
        return self.products[:, :-1, :-1]


def p_values(solution: Solution, curvature: Curvature) -> dict[str, float]:
    """For each scalar curve, how often a constant would look at least this variable; NaN if it is incidental."""
    found: dict[str, float] = {}
    for number in solution.prior.smoothed:
        term = solution.prior.blocks[number].term
        if not term.over_time:
            continue
        if term.name in solution.objective.problem.incidental:
            found |= {entry.label: np.nan for entry in term.entries()}
            continue
        values = np.column_stack([_of_entry(solution, curvature, number, entry) for entry in range(term.grid.shape[2])])
        found |= dict(zip((entry.label for entry in term.entries()), values.ravel().tolist(), strict=True))
    return found


def _of_entry(solution: Solution, curvature: Curvature, number: int, entry: int) -> np.ndarray:
    """(B,): the p-values of one scalar entry of the prior's block `number`, for each series that has its own curve.

    Where a curve dives towards its bound, the quadratic model says nothing. So a new one is made about a flat curve.
    """
    objective, problem = solution.objective, solution.objective.problem
    vector = curvature.local.point.vector
    own = solution.prior.blocks[number].term.grid[..., entry]
    p = _on_quadratic(solution, curvature, number, entry, _SHAPES)
    # The slow cosines would miss a variation that is all faster than they are, so a lively curve gets more.
    count = int(_SHAPES_PER_FREEDOM * solution.shares(number)[..., entry].sum(1).max())
    if count > _SHAPES and (p > _CLEARLY_SMALL).any():
        p = _on_quadratic(solution, curvature, number, entry, count)
    ranges_widely = np.ptp(vector[own], axis=1) > _FAR_FROM_LINEAR
    dives = problem.parameters.bounded[own[:, 0]] & ranges_widely & (p > _CLEARLY_SMALL)
    if not dives.any() or not objective.is_likelihood or objective.is_random:
        return p
    bounds = problem.parameters.bounds_at(own[0, 0])
    flat = vector.copy()
    flat[own[dives]] = bounds.unconstrain(bounds.constrain(vector[own[dives]]).mean(1, keepdims=True))
    if (local := expansion(solution.objective, flat)) is None:
        return p
    scatter = None
    if curvature.scatter:
        # The errors' pattern is taken from the fit, since those about the flat curve hold what is being tested.
        scatter = objective.likelihood.scatter(local._replace(point=curvature.local.point))
    return np.where(dives, _on_quadratic(solution, Curvature(local, scatter), number, entry, max(count, _SHAPES)), p)


def _gradient(objective: Objective, vector: np.ndarray) -> np.ndarray | None:
    """Each position's gradient in the objective that sets it.

    It is None where the filter fails, and for a random method, whose gradient would add more noise than it tells.
    """
    if objective.is_random or (local := expansion(objective, vector)) is None:
        return None
    if objective.sets.all():
        return local.gradient
    near = expansion(objective.likelihood, vector)
    return None if near is None else np.where(objective.sets, local.gradient, near.gradient)


def _on_quadratic(solution: Solution, curvature: Curvature, number: int, entry: int, shapes: int) -> np.ndarray:
    """(B,): the p-values on this quadratic model. Curves of single series are tested side by side."""
    local = curvature.local
    vector = local.point.vector
    own = solution.prior.blocks[number].term.grid[..., entry]  # (B, K)
    newton = _with_curve_held(solution, curvature, number, entry)
    owner = _curve_of(local.jacobian.tree.owner, own)
    departures = _departures(newton, own, owner, shapes)

    noise = _score_covariance(solution, curvature, departures, own)
    if len(local.residuals) > len(local.counted) and solution.objective.is_likelihood:  # the noise is fitted
        noise = noise * _noise_if_constant(solution, curvature, departures, number, entry)[:, None, None]
    count = departures.cosines.shape[1]
    steps = 2 * np.sin(np.pi * np.arange(1, count + 1) / (2 * own.shape[1]))  # the size of each cosine's differences
    tests = [_test(*each, steps, curvature.may_narrow) for each in zip(departures.information, noise, strict=True)]

    def score(at: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """(B, k): the score along the cosines, from the objective's gradient at a vector."""
        penalised = (gradient + newton.prior(at).gradient)[:, None]
        return -(_by_curve(departures.cosines, newton, own).mT @ _by_curve(penalised, newton, own))[..., 0]

    def p_values_of(scores: np.ndarray) -> np.ndarray:
        return np.array([test(each) for test, each in zip(tests, scores, strict=True)])

    p = p_values_of(score(vector, local.gradient) + departures.products[:, :-1, -1])
    # That extrapolates the score to the best constant, which errs in small samples. So where p is near the usual
    # thresholds, the test is repeated with the score measured at that constant. Where p is tiny it is not, since that
    # constant may be too wrong to filter with.
    close = (p > _CLEARLY_SMALL) & (p < _CLEARLY_LARGE)
    flat = vector - departures.fitted * close[owner]
    if close.any() and (measured := _gradient(solution.objective, flat)) is not None:
        p = np.where(close, np.maximum(p, p_values_of(score(flat, measured))), p)
    return p


def _with_curve_held(solution: Solution, curvature: Curvature, number: int, entry: int) -> Newton:
    """The quadratic model in the other unknowns, without the tested curve's penalty.

    If each series has its own curve, what the series share is held too, which keeps their tests apart.
    """
    grid = solution.prior.blocks[number].term.grid
    weights = list(solution.prior.weights)
    weights[number] = weights[number] * (np.arange(grid.shape[2]) != entry)
    others = curvature.local.jacobian.tree.parameters.spread(lambda term: term.per_series or len(grid) == 1)
    others[grid[..., entry]] = False
    return Newton(curvature.local, solution.prior.with_weights(weights), others)


def _curve_of(series: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Which of the B curves each of these series reads."""
    return series if len(own) > 1 else np.zeros_like(series)


def _by_curve(values: np.ndarray, newton: Newton, own: np.ndarray) -> np.ndarray:
    """From values (size, k) over the vector to (B, positions, k): those at the positions in each curve's test."""
    if len(own) == 1:
        return values[None]
    places = newton.local.jacobian.tree.places
    others = places[:, newton.free[places[0]]]
    return np.hstack([values[own], values[others]])


def _departures(newton: Newton, own: np.ndarray, owner: np.ndarray, shapes: int) -> _Departures:
    """`own` (B, K) holds the curves' positions, and `owner` (size,) the curve whose test each position is in."""
    jacobian, vector = newton.local.jacobian, newton.local.point.vector

    def curvature_times(directions: np.ndarray) -> np.ndarray:
        return jacobian.pull(jacobian.times(directions)) + newton.prior.curvature_times(newton.at, directions)

    length = own.shape[1]
    count = min(shapes, length - 1)
    cosines = np.zeros((len(vector), count + 1))  # the first is flat, and stands for the curve's level
    cosines[own] = np.cos(np.pi * np.outer(np.arange(length) + 0.5, np.arange(count + 1)) / length)
    fitted = np.zeros((len(vector), 1))
    fitted[own, 0] = vector[own] - vector[own].mean(1, keepdims=True)
    directions = np.hstack([cosines, fitted])

    # The other unknowns adjust.
    directions -= newton.gaussian(newton.within_bounds()).solve(curvature_times(directions))
    inner = _by_curve(directions, newton, own).mT @ _by_curve(curvature_times(directions), newton, own)
    # Then the level does.
    level = inner[:, :1, 1:] / np.maximum(inner[:, :1, :1], 1e-300)
    return _Departures(
        directions=directions[:, 1:] - directions[:, :1] * level[owner, 0],
        products=inner[:, 1:, 1:] - inner[:, 1:, :1] @ level,
    )


def _score_covariance(solution: Solution, curvature: Curvature, departures: _Departures, own: np.ndarray) -> np.ndarray:
    """(B, k, k): the information, with the data's part replaced by the sandwich's if there is one."""
    if not curvature.scatter:
        return departures.information
    jacobian = curvature.local.jacobian
    changes = jacobian.times(departures.cosines)
    curves = _curve_of(jacobian.series, own)
    order = np.argsort(curves, kind="stable")
    filled = np.vstack([changes, 0 * changes[:1]])  # the table's filling, -1, reads this last row of zeros
    from_data = products(filled[table(curves[order], order, len(own))])
    actual = curvature.scatter(departures.cosines)
    if len(own) == 1:
        actual = actual.sum(0, keepdims=True)
    return actual + solution.dispersion * (departures.information - from_data)


def _noise_if_constant(
    solution: Solution, curvature: Curvature, departures: _Departures, number: int, entry: int
) -> np.ndarray:
    """(B,): how many times larger the fitted noise variance would be if the curve were constant.

    The noise would then hold what the curve now explains. On few rows that matters.
    """
    local, prior = curvature.local, solution.prior
    residual_freedom = max(local.counted.sum() - solution.freedom, 1)
    curve_freedom = solution.shares(number)[..., entry].sum(1)
    squares = np.square(local.residuals[: len(local.counted)]).sum()
    bends = prior.blocks[number].times(local.point.vector - prior.start)
    explained = departures.products[:, -1, -1] + 2 * (prior.weights[number] * bends**2)[..., entry].sum(1)
    return np.maximum((squares + explained) / (residual_freedom + curve_freedom + 1), 1)


def _test(
    information: np.ndarray, noise: np.ndarray, steps: np.ndarray, may_narrow: bool
) -> Callable[[np.ndarray], float]:
    """The p-value as a function of the score, which has covariance `noise` and rises by `information`."""
    # Whiten the score: first by the information, then by how much noisier than that it is.
    sizes, directions = np.linalg.eigh(np.nan_to_num(information))
    kept = sizes > 1e-12 * max(sizes[-1], 1e-290)
    white = directions[:, kept] / np.sqrt(sizes[kept])
    ratios, turn = np.linalg.eigh(white.T @ np.nan_to_num(noise) @ white)
    white = white @ turn / np.sqrt(np.maximum(ratios, 1e-4 if may_narrow else 1))
    if not white.size:
        return lambda score: 1.0
    # Along these axes a random walk adds independent variances to the white score. Its size is tried on a grid.
    axes, strengths, _ = np.linalg.svd(white.T @ information / steps, full_matrices=False)
    added = np.outer((strengths / strengths[0]) ** 2, np.logspace(-2, 6, 33))

    def statistic(squares: np.ndarray) -> np.ndarray:
        """Twice the log likelihood ratio at the best size, from the squared score along each axis."""
        return (squares @ (added / (1 + added)) - np.log1p(added).sum(0)).max(-1)

    def p_value(score: np.ndarray) -> float:
        found = statistic((axes.T @ white.T @ score) ** 2)
        if found > _BEYOND_DRAWS:
            return _LEAST

        def among(draws: int) -> float:
            simulated = statistic(_squared_normals(max(len(strengths), _SHAPES))[:draws, : len(strengths)])
            return (1 + (simulated >= found).sum()) / (1 + draws)

        rough = among(_DRAWS // 10)
        return rough if rough > _CLEARLY_LARGE else among(_DRAWS)

    return p_value


@lru_cache(2)
def _squared_normals(count: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(_DRAWS, count)) ** 2
