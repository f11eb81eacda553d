"""Notice a likelihood that grows without end because measurements repeat exactly, as in a blank well.

Waiting until the noise reaches the arithmetic's own rounding would need no threshold. But it takes 40 times as long,
since the passes on the way are stiff, and never happens for measurements of zero.
"""

import numpy as np

from jaxkf.fitting.objectives.objective import Point
from jaxkf.fitting.passes.setup import ROUGH
from jaxkf.fitting.problem import FitProblem

_FEW_ROWS = 4
_TOO_SHARP = 30  # times finer than the data were rounded
_SHRUNK = 10  # times finer than at the start, for a channel that never changes and so shows no rounding
_TINY_ERRORS = 0.1  # mean squared standardised innovation; at a maximum it is near 1


def is_collapsing(problem: FitProblem, point: Point) -> bool:
    """Whether some channel's repeats are predicted far more sharply than they were rounded, with room to go on."""
    data, errors = problem.data, point.run.errors
    repeats = (data.ys == data.ys[data.before]) & (data.index > 0)[:, None]
    if repeats.sum() <= _FEW_ROWS or not problem.has_normal_errors:
        return False
    in_noise = problem.parameters.spread(lambda term: term.name in problem.roles.noise)
    lower, _ = problem.parameters.limits
    if (lower[in_noise] > 0).all():  # the noise is given, or has a floor
        return False
    changes = np.abs(data.ys - data.ys[data.before])
    finest = np.min(changes, 0, where=changes > 0, initial=np.inf) / _TOO_SHARP
    if np.isinf(finest).any():
        at_start = np.sqrt(np.abs(problem.run(problem.prior.start, ROUGH).errors.variances))
        finest = np.where(np.isinf(finest), at_start / _SHRUNK, finest)
    sharp = repeats & (np.sqrt(np.abs(errors.variances)) < finest)
    squares = np.divide(errors.innovations**2, errors.variances, out=np.zeros_like(data.ys), where=errors.variances > 0)
    tiny = squares.sum(0) < _TINY_ERRORS * data.seen.sum(0)
    return bool(((sharp.sum(0) > _FEW_ROWS) & tiny).any())
