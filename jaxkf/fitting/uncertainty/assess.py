"""From the end of a search to its estimates, tests and checks."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxkf.diagnostics.consistency import Checks, checks_of
from jaxkf.fitting.objectives import likelihood_of, objective_of
from jaxkf.fitting.objectives.objective import Curvature, Objective
from jaxkf.fitting.optimize.minimizer import State, Status
from jaxkf.fitting.optimize.newton import Newton
from jaxkf.fitting.optimize.smoothness import Solution
from jaxkf.fitting.parameters import Parameters
from jaxkf.fitting.passes.setup import ROUGH
from jaxkf.fitting.problem import FitProblem
from jaxkf.fitting.quadratic.gaussian import Conditional, Gaussian
from jaxkf.fitting.terms.random_effect import typical_name
from jaxkf.fitting.terms.term import Moments
from jaxkf.fitting.uncertainty import identifiability
from jaxkf.fitting.uncertainty.calibration import calibrated
from jaxkf.fitting.uncertainty.constancy import p_values
from jaxkf.fitting.uncertainty.estimates import Estimates, FewRows, Profile
from jaxkf.fitting.uncertainty.few_rows import few_rows
from jaxkf.fitting.uncertainty.population import Spread, spreads
from jaxkf.fitting.uncertainty.profiles import Profiler
from jaxkf.fitting.uncertainty.smoothing import allowance

_SKEWED = 0.35  # sd on a logarithmic scale: beyond it a bound is within three standard errors
_MOST_PROFILES = 4


class Assessment(NamedTuple):
    estimates: Estimates
    freedom: float  # the effective number of parameters
    varies: dict[str, float]
    checks: Checks | None
    robust: bool = False
    doubt: str = ""  # why the uncertainty cannot be trusted
    unread: tuple[str, ...] = ()  # unknowns on which no prediction depends
    solution: Solution | None = None
    spreads: dict[str, Spread] | None = None  # of the random effects


def unassessed(parameters: Parameters, vector: np.ndarray, checks: Checks | None) -> Assessment:
    """For where the filter or its derivatives fail: nothing is determined."""
    size = len(vector)
    independent = Conditional(
        np.arange(size)[:, None], np.ones((size, 1, 1)), np.zeros((size, 1, 0)), np.zeros((1, 0, 0))
    )
    moments, everything = Moments(vector, np.eye(1, 4).repeat(size, 0), np.full(size, np.nan)), np.ones(size, bool)
    estimates = Estimates(
        parameters,
        moments,
        Gaussian([independent]),
        np.zeros((size, 0)),
        FewRows.none(size),
        {},
        everything,
        everything,
        np.zeros(size, int),
    )
    return Assessment(
        estimates, 0.0, {entry.label: 1.0 for term in parameters.curves for entry in term.entries()}, checks
    )


def assess(problem: FitProblem, state: State) -> Assessment:
    objective, parameters, vector = objective_of(problem), problem.parameters, state.vector
    if (point := objective(vector)).value == np.inf:
        return unassessed(parameters, vector, None)
    if not objective.expand(point).is_finite or not (curvature := objective.curvature(point)).local.is_finite:
        return unassessed(parameters, vector, _plain_checks(problem, vector))
    everything = np.ones(len(vector), bool)
    chosen = Solution(objective, objective.expand(point), state.prior, problem.set_by_objective)
    wide, shifts, intensities = allowance(chosen)
    newton = Newton(curvature.local, state.prior, everything)
    # A value that the data press towards its bound, against a prior, is held there by both.
    pressure = np.abs(curvature.local.gradient) * (parameters.nearer_bound(vector) * curvature.local.gradient < 0)
    pressure *= parameters.constant & (state.prior.precision > 0)
    plain = newton.gaussian(pressure)

    has_priors = bool(state.prior.precision.any() or state.prior.densities)
    by_data = Newton(curvature.local, state.prior.only_smoothness(), everything) if has_priors else newton
    alone = by_data.gaussian(pressure) if has_priors else plain
    side, confounded = (
        identifiability.sides(newton),
        identifiability.confounded(by_data, alone, lambda at: objective(at).value),
    )
    side = side * ~confounded
    irregular = state.status is not Status.CONVERGED or side.any() or confounded.any()
    if irregular and problem.horizon == 1:  # where differences of the gradient say nothing
        curvature = curvature._replace(excess=None)

    dispersion = wide.dispersion if state.prior.smoothed else 1.0
    banded = dataclasses.replace(newton, prior=wide.prior)
    gaussian = calibrated(banded.gaussian(pressure) if state.prior.smoothed else plain, curvature, banded, dispersion)
    covariances = gaussian.covariances(problem.tree) + _lagged_products(parameters, shifts)
    if has_priors and curvature.scatter:
        alone = calibrated(alone, curvature._replace(excess=None), by_data, dispersion)
    vague = identifiability.vague(parameters, np.maximum(alone.covariances(problem.tree)[:, 0], covariances[:, 0]))

    exact_noise = problem.is_gaussian and problem.has_normal_errors and problem.horizon == 1
    own_noise = any(
        term.per_series and term.name in problem.roles.noise - problem.roles.dynamics for term in parameters.terms
    )
    few = (
        few_rows(curvature.local, plain, bool(state.prior.smoothed), own_noise)
        if exact_noise
        else FewRows.none(len(vector))
    )
    populations = spreads(chosen)
    for name, spread in populations.items():  # a centre is as sure as the number of series allows
        own = parameters[typical_name(name)].positions[0]
        few.freedom[own] = np.minimum(few.freedom[own], spread.freedom)
    skewed = parameters.constant & parameters.bounded & ~confounded & (state.prior.precision == 0) & ~state.prior.pooled
    skewed &= (covariances[:, 0] > _SKEWED**2) | (side != 0)
    profiles = _profiles(objective, state, curvature, np.flatnonzero(skewed), np.sqrt(covariances[:, 0]), side, few)
    profiled = np.isin(np.arange(len(vector)), list(profiles))
    for position, profile in profiles.items():
        vague[position] &= _says_nothing(profile, parameters, position)

    unidentified = confounded | vague
    densities = parameters.spread(lambda term: any(term is each.term for each in state.prior.densities))
    unlimited = unidentified & ~densities & ~profiled & (state.prior.precision == 0)
    moments = Moments(vector, covariances, intensities)
    estimates = Estimates(parameters, moments, gaussian, shifts, few, profiles, unidentified, unlimited, side)
    felt = (curvature.local.jacobian.norms > 0) | (curvature.local.gradient != 0)
    felt |= state.prior.pooled & ~parameters.spread(lambda term: term.per_series)
    leverages = curvature.local.jacobian.leverages(plain.spreads)
    return Assessment(
        estimates,
        freedom=float(leverages.sum()),
        varies=p_values(chosen, curvature),
        checks=_checks(problem, curvature, plain, leverages),
        robust=curvature.scatter is not None,
        doubt=curvature.doubt,
        unread=tuple(term.name for term in parameters.terms if not felt[term.positions].any()),
        solution=chosen,
        spreads=populations,
    )


def _plain_checks(problem: FitProblem, vector: np.ndarray) -> Checks:
    likelihood = likelihood_of(problem)
    point = likelihood(vector)
    return checks_of(
        likelihood.informative(point), shown=likelihood.innovations(point), normal=problem.has_normal_errors
    )


def _checks(problem: FitProblem, curvature: Curvature, gaussian: Gaussian, leverages: np.ndarray) -> Checks:
    """Fitted curves and random effects leave errors that are too small and that alternate. Under a draw they do not."""
    local, likelihood = curvature.local, likelihood_of(problem)
    if not problem.prior.smoothed or problem.horizon > 1:
        return _plain_checks(problem, local.point.vector)
    series, shown = likelihood.informative(local.point), likelihood.innovations(local.point)
    draw = gaussian.colour(np.random.default_rng(0).normal(size=(gaussian.size, 1)))
    changes = local.jacobian.times(draw)[: shown.size].reshape(shown.shape)
    errors, freedom = np.concatenate(series), float(leverages[: shown.size].sum())
    size = np.sqrt(np.nansum(errors**2) / max((~np.isnan(errors)).sum() - freedom, 1))
    restored = problem.data.split(errors + size * changes)
    return checks_of(series, shown=shown, freedom=freedom, restored=restored, normal=problem.has_normal_errors)


def _lagged_products(parameters: Parameters, columns: np.ndarray) -> np.ndarray:
    """What the columns' outer products add to `Moments.covariances`."""
    products = np.zeros((len(columns), 4))
    for term in parameters.terms:
        own = columns[term.positions]
        for lag in range(min(4, len(own))):
            products[term.positions[lag:], lag] = (own[lag:] * own[: len(own) - lag]).sum(-1)
    return products


def _profiles(
    objective: Objective,
    state: State,
    curvature: Curvature,
    positions: np.ndarray,
    sds: np.ndarray,
    side: np.ndarray,
    few: FewRows,
) -> dict[int, Profile]:
    """The likelihood's own where that can be had and afforded; else, near a bound, the parameter's own scale."""
    problem, found = objective.problem, {}
    parameters, rough = problem.parameters, objective.under(ROUGH)
    possible = problem.horizon == 1 and not problem.method.random and state.status is Status.CONVERGED
    # Profiles are dear, so they go first to where the fitting scale misleads most: at a bound, and in the noise.
    pressing = (side[positions] != 0) | problem.only_noise[positions]
    chosen = positions if len(positions) <= _MOST_PROFILES else positions[pressing]
    for position in map(int, positions):
        if possible and position in chosen and len(chosen) <= 2 * _MOST_PROFILES:
            profiler = Profiler(rough, state, position, sds[position], side[position], 0.05)
            table = profiler.table(few.freedom[position], few.stretch[position])
            found[position] = _widened(table, curvature, state, position, sds[position])
        elif side[position] or (parameters.has_lower & parameters.has_upper)[position]:
            bounds = parameters.bounds_at(position)
            found[position] = Profile.straight(bounds, state.vector[position], sds[position], side[position])
    return found


def _widened(profile: Profile, curvature: Curvature, state: State, position: int, sd: float) -> Profile:
    """By as much as the sandwich widened the standard error."""
    if curvature.scatter is None:
        return profile
    plain = Newton(curvature.local, state.prior, np.ones(len(state.vector), bool)).gaussian()
    nominal = plain.covariances(curvature.local.jacobian.tree)[position, 0] ** 0.5
    return profile._replace(distances=profile.distances / max(sd / nominal, 1))


def _says_nothing(profile: Profile, parameters: Parameters, position: int) -> bool:
    """Whether its 95% interval is endless, or all of the allowed range."""
    bounds = parameters.bounds_at(position)
    ends = profile.at(np.array([-1.96, 1.96]), bounds)
    return bool(np.isinf(ends).any() or (ends == np.ravel(bounds.limits)).all())
