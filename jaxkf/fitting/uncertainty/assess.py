"""From the end of a search to its estimates, tests and checks."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxkf.diagnostics.consistency import Checks, checks_of
from jaxkf.fitting.objectives import likelihood_of, objective_of
from jaxkf.fitting.objectives.objective import Curvature, Objective, Quadratic
from jaxkf.fitting.optimize.minimizer import State, Status
from jaxkf.fitting.optimize.newton import Newton
from jaxkf.fitting.optimize.smoothness import Solution
from jaxkf.fitting.parameters import Parameters
from jaxkf.fitting.passes.setup import ROUGH
from jaxkf.fitting.prior import Prior
from jaxkf.fitting.problem import FitProblem
from jaxkf.fitting.quadratic.gaussian import Conditional, Gaussian
from jaxkf.fitting.terms.random_effect import typical_name
from jaxkf.fitting.terms.term import Moments
from jaxkf.fitting.uncertainty import identifiability
from jaxkf.fitting.uncertainty.calibration import calibrated
from jaxkf.fitting.uncertainty.constancy import p_values
from jaxkf.fitting.uncertainty.estimates import Estimates, FewRows, Profile
from jaxkf.fitting.uncertainty.few_rows import few_rows
from jaxkf.fitting.uncertainty.marginal import Marginal, marginal
from jaxkf.fitting.uncertainty.population import Spread, spreads
from jaxkf.fitting.uncertainty.profiles import Profiler
from jaxkf.fitting.uncertainty.reach import confined
from jaxkf.fitting.uncertainty.smoothing import Allowance, allowance
from jaxkf.model.splines import ORDER

_SKEWED = 0.35  # sd on a logarithmic scale: beyond it a bound is within three standard errors
_MOST_PROFILES = 4
_MOST_PRESSING_PROFILES = 8  # of constants at a bound or in the noise
_PROFILE_TOLERANCE = 0.05  # on the predicted gain of each refit


class Assessment(NamedTuple):
    estimates: Estimates
    freedom: float  # the effective number of parameters
    varies: dict[str, float]  # for each scalar curve, the p-value of its being constant
    checks: Checks | None
    marginal: Marginal
    robust: bool = False
    doubt: str = ""  # why the uncertainty cannot be trusted
    unread: tuple[str, ...] = ()  # unknowns on which no prediction depends
    solution: Solution | None = None
    spreads: dict[str, Spread] | None = None  # of the random effects


class _Information(NamedTuple):
    """The quadratic model at the estimate and its uncorrected covariance, with and without the user's priors."""

    newton: Newton
    inverse: Gaussian
    by_data: Newton  # without the user's priors, but still with the curves' penalties
    inverse_by_data: Gaussian
    pressure: np.ndarray  # added to the diagonal before inverting
    has_priors: bool


class _Covariance(NamedTuple):
    """The estimate's covariance, with all corrections."""

    gaussian: Gaussian
    lagged: np.ndarray  # as `Moments.covariances`
    vague: np.ndarray  # which positions the data alone leave very uncertain


def unassessed(problem: FitProblem, vector: np.ndarray, checks: Checks | None) -> Assessment:
    """The assessment where the filter or its derivatives fail, which leaves every unknown undetermined."""
    parameters, size = problem.parameters, len(vector)
    independent = Conditional(
        positions=np.arange(size)[:, None],
        root=np.ones((size, 1, 1)),
        gain=np.zeros((size, 1, 0)),
        link=np.zeros((1, 0, 0)),
    )
    unit_variances = np.eye(1, ORDER).repeat(size, 0)
    everything = np.ones(size, bool)
    estimates = Estimates(
        parameters=parameters,
        moments=Moments(vector, unit_variances, intensities=np.full(size, np.nan)),
        gaussian=Gaussian([independent]),
        shifts=np.zeros((size, 0)),
        few_rows=FewRows.none(size),
        profiles={},
        unidentified=everything,
        unlimited=everything,
        side=np.zeros(size, int),
    )
    varies = {entry.label: 1.0 for term in parameters.curves for entry in term.entries()}
    at_estimate = Marginal(-likelihood_of(problem)(vector).value, parameters=0.0)
    return Assessment(estimates, freedom=0.0, varies=varies, checks=checks, marginal=at_estimate)


def assess(problem: FitProblem, state: State) -> Assessment:
    """Find the covariance at the search's last state, what the data leave undetermined, and the tests of the fit."""
    parameters, vector = problem.parameters, state.vector
    objective = objective_of(problem)
    point = objective(vector)
    if point.value == np.inf:
        return unassessed(problem, vector, None)
    if not objective.expand(point).is_finite or not (curvature := objective.curvature(point)).local.is_finite:
        return unassessed(problem, vector, _plain_checks(problem, vector))
    chosen = Solution(objective, objective.expand(point), state.prior, problem.set_by_objective)
    for_bands = allowance(chosen)
    information = _information(parameters, curvature.local, state)

    side = identifiability.sides(information.newton)
    confounded = identifiability.confounded(
        information.by_data, information.inverse_by_data, lambda at: objective(at).value
    )
    side = np.where(confounded, 0, side)
    irregular = state.status is not Status.CONVERGED or side.any() or confounded.any()
    if irregular and problem.horizon == 1:  # differences of the gradient say nothing at such a point
        curvature = curvature._replace(excess=None)
    covariance = _covariance(problem, information, curvature, for_bands)

    few = _few_rows(problem, curvature.local, information)
    populations = spreads(chosen)
    for name, spread in populations.items():  # a centre is as sure as the number of series allows
        own = parameters[typical_name(name)].positions[0]
        few.freedom[own] = np.minimum(few.freedom[own], spread.freedom)

    variances = covariance.lagged[:, 0]
    skewed = _skewed(parameters, state.prior, variances, side) & ~confounded
    profiles = _profiles(objective, state, curvature, np.flatnonzero(skewed), np.sqrt(variances), side, few)
    vague = covariance.vague.copy()
    for position, profile in profiles.items():
        vague[position] &= _says_nothing(profile, parameters, position)
    unidentified = confounded | vague

    moments = Moments(vector, covariance.lagged, for_bands.intensities)
    for_reach = dataclasses.replace(information.newton, prior=for_bands.solution.prior)
    estimates = Estimates(
        parameters=parameters,
        moments=confined(moments, for_reach, lambda at: objective(at).value),
        gaussian=covariance.gaussian,
        shifts=for_bands.shifts,
        few_rows=few,
        profiles=profiles,
        unidentified=unidentified,
        unlimited=unidentified & ~_has_prior_or_profile(parameters, state.prior, profiles),
        side=side,
    )
    leverages = curvature.local.jacobian.leverages(information.inverse.spreads)
    freedom = float(leverages.sum())
    return Assessment(
        estimates,
        freedom=freedom,
        marginal=marginal(chosen, freedom),
        varies=p_values(chosen, curvature),
        checks=_checks(problem, curvature, information.inverse, leverages),
        robust=curvature.scatter is not None,
        doubt=curvature.doubt,
        unread=_unread(parameters, curvature.local, state.prior),
        solution=chosen,
        spreads=populations,
    )


def _information(parameters: Parameters, local: Quadratic, state: State) -> _Information:
    prior = state.prior
    everything = np.ones(len(state.vector), bool)
    # A value that the data press towards its bound, against a prior, is held there by both.
    towards_bound = parameters.nearer_bound(state.vector) * local.gradient < 0
    pressure = np.where(towards_bound & parameters.constant & (prior.precision > 0), np.abs(local.gradient), 0.0)
    newton = Newton(local, prior, everything)
    inverse = newton.gaussian(pressure)
    has_priors = bool(prior.precision.any() or prior.densities)
    by_data = Newton(local, prior.only_smoothness(), everything) if has_priors else newton
    inverse_by_data = by_data.gaussian(pressure) if has_priors else inverse
    return _Information(newton, inverse, by_data, inverse_by_data, pressure, has_priors)


def _covariance(
    problem: FitProblem, information: _Information, curvature: Curvature, for_bands: Allowance
) -> _Covariance:
    """Change to the smoothness for the bands, then correct by the Hessian or the sandwich."""
    smoothed = information.newton.prior.smoothed
    dispersion = for_bands.solution.dispersion if smoothed else 1.0
    newton = dataclasses.replace(information.newton, prior=for_bands.solution.prior)
    inverse = newton.gaussian(information.pressure) if smoothed else information.inverse
    gaussian = calibrated(inverse, curvature, newton, dispersion)
    lagged = gaussian.covariances(problem.tree) + _lagged_products(problem.parameters, for_bands.shifts)

    without_priors = information.inverse_by_data
    if information.has_priors and curvature.scatter:
        without_priors = calibrated(without_priors, curvature._replace(excess=None), information.by_data, dispersion)
    widest = np.maximum(without_priors.covariances(problem.tree)[:, 0], lagged[:, 0])
    return _Covariance(gaussian, lagged, identifiability.vague(problem.parameters, widest))


def _few_rows(problem: FitProblem, local: Quadratic, information: _Information) -> FewRows:
    """The correction for estimated noise levels, which only the Gaussian likelihood gets."""
    if not (problem.is_gaussian and problem.has_normal_errors and problem.horizon == 1):
        return FewRows.none(len(local.point.vector))
    noise_levels = problem.roles.noise - problem.roles.dynamics
    own_noise = any(term.per_series and term.name in noise_levels for term in problem.parameters.terms)
    return few_rows(local, information.inverse, bool(information.newton.prior.smoothed), own_noise)


def _skewed(parameters: Parameters, prior: Prior, variances: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Which constants lie at or near a bound, with no normal prior or population to shape their interval."""
    near_bound = (variances > _SKEWED**2) | (side != 0)
    return parameters.constant & parameters.bounded & near_bound & (prior.precision == 0) & ~prior.pooled


def _has_prior_or_profile(parameters: Parameters, prior: Prior, profiles: dict[int, Profile]) -> np.ndarray:
    """Which positions get an interval even if the data do not determine them."""
    has_density = parameters.spread(lambda term: any(term is each.term for each in prior.densities))
    has_profile = np.isin(np.arange(len(has_density)), list(profiles))
    return has_density | has_profile | (prior.precision != 0)


def _unread(parameters: Parameters, local: Quadratic, prior: Prior) -> tuple[str, ...]:
    """The unknowns on which no prediction depends. A population's centre acts through its members."""
    felt = (local.jacobian.norms > 0) | (local.gradient != 0)
    felt |= prior.pooled & ~parameters.spread(lambda term: term.per_series)
    return tuple(term.name for term in parameters.terms if not felt[term.positions].any())


def _plain_checks(problem: FitProblem, vector: np.ndarray) -> Checks:
    likelihood = likelihood_of(problem)
    point = likelihood(vector)
    return checks_of(
        likelihood.informative(point), shown=likelihood.innovations(point), normal=problem.has_normal_errors
    )


def _checks(problem: FitProblem, curvature: Curvature, gaussian: Gaussian, leverages: np.ndarray) -> Checks:
    """Test the one-step errors.

    Fitted curves and random effects leave errors that are too small and that alternate. The errors under a draw from
    the fit's uncertainty do neither, so the checks get those too, as `restored`.
    """
    local, likelihood = curvature.local, likelihood_of(problem)
    if not problem.prior.smoothed or problem.horizon > 1:
        return _plain_checks(problem, local.point.vector)
    series, shown = likelihood.informative(local.point), likelihood.innovations(local.point)
    draw = gaussian.colour(np.random.default_rng(0).normal(size=(gaussian.size, 1)))
    changes = local.jacobian.times(draw)[: shown.size].reshape(shown.shape)
    errors = np.concatenate(series)
    freedom = float(leverages[: shown.size].sum())
    size = np.sqrt(np.nansum(errors**2) / max((~np.isnan(errors)).sum() - freedom, 1))
    restored = problem.data.split(errors + size * changes)
    return checks_of(series, shown=shown, freedom=freedom, restored=restored, normal=problem.has_normal_errors)


def _lagged_products(parameters: Parameters, columns: np.ndarray) -> np.ndarray:
    """What the columns' outer products add to `Moments.covariances`."""
    products = np.zeros((len(columns), ORDER))
    for term in parameters.terms:
        own = columns[term.positions]
        for lag in range(min(ORDER, len(own))):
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
    """Profile the likelihood where that is possible and affordable. Near a bound, fall back on `Profile.straight`."""
    problem = objective.problem
    parameters = problem.parameters
    rough = objective.under(ROUGH)
    found = {}
    possible = problem.horizon == 1 and not problem.method.random and state.status is Status.CONVERGED
    # Profiles are dear, so they go first to where the fitting scale misleads most: at a bound, and in the noise.
    pressing = (side[positions] != 0) | problem.only_noise[positions]
    chosen = positions if len(positions) <= _MOST_PROFILES else positions[pressing]
    for position in map(int, positions):
        if possible and position in chosen and len(chosen) <= _MOST_PRESSING_PROFILES:
            profiler = Profiler(rough, state, position, sds[position], side[position], _PROFILE_TOLERANCE)
            table = profiler.table(few.freedom[position], few.stretch[position])
            found[position] = _widened(table, curvature, state, position, sds[position])
        elif side[position] or (parameters.has_lower & parameters.has_upper)[position]:
            bounds = parameters.bounds_at(position)
            found[position] = Profile.straight(bounds, state.vector[position], sds[position], side[position])
    return found


def _widened(profile: Profile, curvature: Curvature, state: State, position: int, sd: float) -> Profile:
    """Widen a profile by as much as the sandwich widened the standard error."""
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
