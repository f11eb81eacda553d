"""Which unknowns lie at a bound, and which the data do not determine."""

from collections.abc import Callable

import numpy as np

from jaxkf.fitting.optimize.newton import Newton
from jaxkf.fitting.parameters import Parameters
from jaxkf.fitting.quadratic.gaussian import LEAST_NORM, Gaussian, unit_vectors

_MOST_INFLATION = 1e8  # of a variance, by the other unknowns
_WIDEST_LOG_ERROR = 2.3  # a factor of 10 for one standard error
_MOST_TRIED = 20
_LEAST_RISE, _MOST_RISE = 0.1, 3  # of the objective over one standard error; a quadratic rises by 0.5


def sides(newton: Newton) -> np.ndarray:
    """-1 or 1 for each constant that its gradient would take through its lower or upper bound, without a prior."""
    parameters, norms = newton.local.jacobian.tree.parameters, newton.local.jacobian.norms
    nearer = parameters.nearer_bound(newton.local.point.vector)
    pressed = (nearer * newton.gradient < 0) & (np.abs(newton.gradient) > norms**2 / 2) & (norms < 1)
    return nearer * (pressed & parameters.constant & (newton.prior.precision == 0) & ~newton.prior.pooled)


def flat(newton: Newton, gaussian: Gaussian) -> np.ndarray:
    """Flag the positions that have no effect, or none that other unknowns could not undo."""
    norms = newton.local.jacobian.norms
    variances = gaussian.covariances(newton.local.jacobian.tree)[:, 0]
    return ((norms <= LEAST_NORM) & ~newton.prior.pooled) | (variances * norms**2 > _MOST_INFLATION)


def confounded(newton: Newton, gaussian: Gaussian, cost: Callable[[np.ndarray], float]) -> np.ndarray:
    """Flag the positions of which the data say nothing, or nothing that other unknowns could not say as well.

    Nearly collinear constants pass if the objective rises as it should over a standard error, as for a line on dates.
    """
    jacobian, vector = newton.local.jacobian, newton.local.point.vector
    parameters = jacobian.tree.parameters
    variances = gaussian.covariances(jacobian.tree)[:, 0]
    informed = jacobian.norms > LEAST_NORM
    flags = flat(newton, gaussian)
    for position in np.flatnonzero(flags & informed & parameters.constant & ~parameters.bounded)[:_MOST_TRIED]:
        way = gaussian.solve(unit_vectors(len(vector), position[None]))[:, 0] / variances[position] ** 0.5
        if newton.longest(way) < _WIDEST_LOG_ERROR:
            rise = (cost(vector + way) + cost(vector - way)) / 2 - cost(vector)
            flags[position] = not _LEAST_RISE < rise < _MOST_RISE
    # A curve counts if most of its coefficients that the data reach are flagged.
    mostly = lambda own: (flags & informed)[own].sum(0) >= informed[own].sum(0) / 2
    return parameters.spread(lambda term: mostly(term.positions)) & (informed | ~newton.prior.pooled)


def vague(parameters: Parameters, variances: np.ndarray) -> np.ndarray:
    """Flag the positions whose standard error is more than a factor of 10. For a curve that must hold at all times."""
    flags = parameters.bounded & (variances > _WIDEST_LOG_ERROR**2)
    return parameters.spread(lambda term: flags[term.positions].all(0))
