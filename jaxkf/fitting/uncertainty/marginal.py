"""The likelihood with curves and random effects integrated out, by Laplace's approximation.

A curve's level, slope and jumps have no prior, so they count as constants, and its bends about them are integrated.
That keeps the value free of the parameter's units, and puts it on the scale of a fit of constants (Wood, JRSS B 73:3,
2011, section 2.1).
"""

from typing import NamedTuple

import numpy as np

from jaxkf.fitting.objectives.objective import Quadratic, expansion
from jaxkf.fitting.optimize.newton import Newton
from jaxkf.fitting.optimize.smoothness import Solution
from jaxkf.fitting.prior import Block, Prior
from jaxkf.fitting.quadratic.tree import Tree
from jaxkf.fitting.quadratic.triangles import triangle
from jaxkf.fitting.terms.curve import Spline
from jaxkf.fitting.terms.roughness import Unbending

_USUAL_PRICE = 2.5  # in log-likelihood: about the most that integrating out one degree of freedom costs
_FARTHEST = 60.0  # change of a log precision


class Marginal(NamedTuple):
    log_likelihood: float
    parameters: float  # how many were maximised and not integrated, which is what AIC and BIC charge for


def marginal(solution: Solution, freedom: float) -> Marginal:
    """The marginal likelihood at the estimate, of a fit with `freedom` effective parameters."""
    prior, vector = solution.prior, solution.local.point.vector
    likelihood = solution.objective.likelihood
    if not prior.smoothed:
        return Marginal(-likelihood(vector).value, freedom)
    if (local := expansion(likelihood, vector)) is None:
        return Marginal(np.nan, freedom)
    # A population's spread, as it is reported, includes the dispersion.
    populations = [number for number in prior.smoothed if prior.blocks[number].centre is not None]
    prior = _stiffened(prior, populations, -np.log(solution.dispersion))
    curves = [number for number in prior.smoothed if number not in populations]
    unbendings = {number: _unbending(prior.blocks[number]) for number in curves}
    value = _integrated(local, prior, unbendings)

    # The search leaves the smoothness far from its best where it limits a curve's freedom, or the data do not feel it.
    integrated = sum(solution.shares(number).sum() for number in prior.smoothed)
    if curves and -local.point.value - value > _USUAL_PRICE * (integrated + 1):
        from scipy.optimize import minimize_scalar

        loss = lambda change: -_integrated(local, _stiffened(prior, curves, change), unbendings)
        best = -minimize_scalar(loss, bounds=(-_FARTHEST, _FARTHEST), options={"xatol": 0.5}).fun
        value = best if best > value + _USUAL_PRICE else value
    chosen = sum(_chosen(solution, number) for number in prior.smoothed)
    return Marginal(float(value), float(freedom - integrated + chosen))


def _stiffened(prior: Prior, numbers: list[int], change: float) -> Prior:
    """The prior with this added to the log precisions of these blocks."""
    return prior.with_rho({each: prior.rho[each] + change * prior.smoothed[each].level[:, None] for each in numbers})


def _unbending(block: Block) -> Unbending:
    assert isinstance(block.term, Spline)
    return Unbending(block.term.basis, block.penalty)


def _integrated(local: Quadratic, prior: Prior, unbendings: dict[int, Unbending]) -> float:
    """The log marginal likelihood on the quadratic model, under one smoothness."""
    tree = local.jacobian.tree
    names = {prior.blocks[number].term.name for number in prior.smoothed}
    newton = Newton(local, prior.only_smoothness(), tree.parameters.spread(lambda term: term.name in names))
    gaussian = newton.gaussian()
    white_gradient = gaussian.whiten(newton.gradient[:, None])
    total = -newton.value + (white_gradient**2).sum() / 2 + gaussian.log_root_determinant()
    total += sum(np.log(prior.weights[number]).sum() for number in prior.smoothed) / 2

    readers: dict[bool, list[np.ndarray]] = {}  # by whether each series has its own curve
    for number, unbending in unbendings.items():
        block = prior.blocks[number]
        total += unbending.log_volume * block.shape[0] * block.shape[2]
        readers.setdefault(block.term.per_series, []).append(_readers(block, unbending, tree.parameters.size))
    # So far the unpenalised parts are integrated too, under a flat prior. Hold them at their estimates instead.
    for per_series, columns in readers.items():
        white = np.hstack([gaussian.whiten(np.hstack(columns)), white_gradient])
        upper = triangle(_by_series(white, tree) if per_series else white[None])
        held = slice(0, white.shape[1] - 1)
        total -= np.log(np.abs(np.einsum("sii->si", upper[:, held, held]))).sum()
        total -= (upper[:, held, -1] ** 2).sum() / 2
    return float(total)


def _chosen(solution: Solution, number: int) -> float:
    """How much was chosen for a block's prior: its sizes, how they change along a curve, and the times of jumps."""
    rho, smoothing = solution.prior.rho[number], solution.prior.smoothed[number]
    assert rho is not None
    term, away = solution.prior.blocks[number].term, rho - smoothing.mean[:, None]
    unevenness = (away * (smoothing.precision @ away)).sum(1) / 2
    jumps = len(term.jumps) if isinstance(term, Spline) else 0
    return float(np.minimum(1 + unevenness, len(smoothing.mean)).sum() + jumps)


def _readers(block: Block, unbending: Unbending, size: int) -> np.ndarray:
    """(size, k): weights that read each entry's level, slope and jumps off the vector, summed over its series."""
    orthonormal, upper = np.linalg.qr(unbending.free)
    weights = np.linalg.solve(upper, orthonormal.T).T
    entries = block.shape[2]
    found = np.zeros((size, entries, weights.shape[1]))
    found[block.term.grid, np.arange(entries)] = weights[:, None]
    return found.reshape(size, -1)


def _by_series(values: np.ndarray, tree: Tree) -> np.ndarray:
    """(S, own, k): the values at each series' own positions. Series are independent given what they share."""
    is_own = tree.parameters.spread(lambda term: term.per_series)
    return values[tree.places[:, is_own[tree.places[0]]]]
