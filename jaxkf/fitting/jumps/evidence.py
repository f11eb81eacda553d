"""The log marginal likelihood of one layout of jumps, by Laplace's approximation.

Each jump pays for its size, with a normal prior about as wide as its estimate, and for its place, with an even prior
over the gaps between rows. So nothing depends on units, and a longer series needs a clearer jump.
"""

import math

import numpy as np

from jaxkf.fitting.optimize.smoothness import Solution
from jaxkf.fitting.terms.curve import Spline
from jaxkf.fitting.terms.roughness import Unbending

_ODDS = 1 / 2  # beforehand, of one more jump
_LEAST_WIDTH = 3.0  # sampling variances in the prior of a size, so that entries with no jump lend it no support


def evidence(solution: Solution) -> float:
    """The log marginal likelihood, up to a constant that is the same for every layout of the same curves."""
    newton, prior, dispersion = solution.newton, solution.prior, solution.dispersion
    total = newton.promise(solution.step) - newton.value + solution.gaussian.log_root_determinant()
    # What rescaling the noise to the errors would gain.
    total += solution.local.counted.sum() * (dispersion - 1 - np.log(dispersion)) / 2
    for number, smoothing in prior.smoothed.items():
        block = prior.blocks[number]
        away = prior.rho[number] - smoothing.mean[:, None]
        total += np.log(prior.weights[number]).sum() / 2 - (away * (smoothing.precision @ away)).sum() / 2
        if isinstance(block.term, Spline) and block.term.may_jump:
            series, _, entries = block.shape
            total += Unbending(block.term.basis, block.penalty).log_volume * series * entries
            total += _cost_of_jumps(solution, block.term)
    return float(total)


def sizes(solution: Solution, term: Spline) -> tuple[np.ndarray, np.ndarray]:
    """The jumps' sizes (B, J, E) on the fitting scale, and their variances."""
    before, after = term.grid[:, term.basis.breaks], term.grid[:, term.basis.breaks + 1]
    vector = solution.local.point.vector + solution.step
    covariances = solution.gaussian.covariances(solution.local.jacobian.tree)
    variances = covariances[before, 0] + covariances[after, 0] - 2 * covariances[after, 1]
    return vector[after] - vector[before], solution.dispersion * np.abs(variances)


def _cost_of_jumps(solution: Solution, term: Spline) -> float:
    count, gaps = len(term.jumps), len(np.unique(solution.objective.problem.data.times))
    if not count:
        return 0.0
    size, variance = sizes(solution, term)
    width = size**2 + _LEAST_WIDTH * variance
    of_sizes = -(np.log(width / solution.dispersion) + size**2 / width).sum() / 2
    return float(of_sizes + math.lgamma(count + 1) + count * np.log(_ODDS / gaps))
