"""Intervals for constants within a few standard errors of a bound, where the fitting scale misleads."""

import numpy as np

from jaxkf.fitting.objectives.objective import Curvature, Objective, Quadratic, expansion
from jaxkf.fitting.optimize.minimizer import State, Status
from jaxkf.fitting.optimize.newton import Newton
from jaxkf.fitting.passes.setup import ROUGH
from jaxkf.fitting.uncertainty.estimates import Estimates, Method, Profile
from jaxkf.fitting.uncertainty.profiles import Profiler

_SKEWED = 0.35  # sd on a logarithmic scale: beyond it a bound is within three standard errors
# A profile takes about 30 passes and their derivatives. So their number is limited by the size of the Jacobian.
_BUDGET = 4000  # profiles, times measurements, times dense columns
_TOLERANCE = 0.02  # on the predicted gain of each refit
_STEP = 0.05  # of a difference, on a logarithmic scale
_DISTANCES = np.linspace(-8, 8, 321)  # in standard errors


def near_bounds(
    objective: Objective, state: State, estimates: Estimates, eligible: np.ndarray, curvature: Curvature
) -> dict[int, tuple[Profile, Method]]:
    """By position, a table of the constant's values at each distance, and how it was made."""
    problem, parameters, prior = objective.problem, estimates.parameters, state.prior
    sds, side, few = np.sqrt(estimates.moments.covariances[:, 0]), estimates.side, estimates.few_rows
    is_shaped = (prior.precision != 0) | prior.pooled  # by a normal prior on the fitting scale
    skewed = eligible & parameters.constant & parameters.bounded & ((sds > _SKEWED) | (side != 0)) & ~is_shaped
    can_profile = objective.is_likelihood and not objective.is_random and state.status is Status.CONVERGED

    # Profiles go first to where the fitting scale misleads most: at a bound, and in the noise.
    order = sorted(np.flatnonzero(skewed).tolist(), key=lambda at: not (side[at] or problem.only_noise[at]))
    affordable = max(objective.fewest_profiles, _BUDGET // (problem.data.seen.sum() * max(len(problem.tree.dense), 1)))
    chosen = order[: affordable * can_profile]
    widening = _by_sandwich(curvature.local, state, sds) if curvature.scatter and chosen else np.ones_like(sds)
    found = {}
    for at in chosen:
        profiler = Profiler(objective.under(ROUGH), state, at, sds[at], side[at], _TOLERANCE)
        table = profiler.table(few.freedom[at], few.stretch[at])
        found[at] = table._replace(distances=table.distances / widening[at]), Method.PROFILE
    skewed[chosen] = False

    is_straight = (side != 0) | (parameters.has_lower & parameters.has_upper & (not can_profile))
    for at in np.flatnonzero(skewed & is_straight).tolist():
        found[at] = Profile.straight(parameters.bounds_at(at), state.vector[at], sds[at], side[at]), Method.CUT_OFF
    if can_profile:
        found |= _rescaled(objective, state.vector, skewed & ~is_straight, sds)
    return found


def _by_sandwich(local: Quadratic, state: State, sds: np.ndarray) -> np.ndarray:
    """(size,): by how much the sandwich widened each standard error. A profile is widened as much."""
    plain = Newton(local, state.prior, np.ones(len(sds), bool)).gaussian().covariances(local.jacobian.tree)
    return np.maximum(sds / np.sqrt(plain[:, 0]), 1)


@np.errstate(all="ignore")
def _rescaled(
    objective: Objective, vector: np.ndarray, wanted: np.ndarray, sds: np.ndarray
) -> dict[int, tuple[Profile, Method]]:
    """Normal intervals on the scale where the information is constant, for one more pass per term.

    If the information's root grows as exp(p x) along the fitting scale x, that scale is exp(p x), and d standard errors
    lead to x + log(1 + p sd d) / p. With p = 1 that is the exact profile of a constant that enters linearly.
    """
    parameters, found = objective.problem.parameters, {}
    for name in parameters.names(wanted):
        own = wanted & parameters.spread(lambda term, name=name: term.name == name)  # type: ignore[misc]
        here, there = (expansion(objective, vector + step * own) for step in (0.0, _STEP))
        growth = np.log(there.jacobian.norms / here.jacobian.norms) / _STEP if here and there else 0 * sds
        powers = np.clip(np.nan_to_num(growth), -1, 1)
        for at in np.flatnonzero(own).tolist():
            moves = np.log1p(powers[at] * sds[at] * _DISTANCES) / powers[at] if powers[at] else sds[at] * _DISTANCES
            values = parameters.bounds_at(at).constrain(vector[at] + moves)
            found[at] = Profile(_DISTANCES[np.isfinite(values)], values[np.isfinite(values)]), Method.RESCALED
    return found
