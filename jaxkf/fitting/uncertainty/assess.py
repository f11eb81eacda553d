"""From the end of a search to its estimates, tests and checks."""

import dataclasses
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from jaxkf.diagnostics.consistency import Checks, checks_of
from jaxkf.fitting.objectives.objective import Curvature, Objective, Quadratic, expansion
from jaxkf.fitting.optimize.minimizer import State, Status
from jaxkf.fitting.optimize.newton import Newton
from jaxkf.fitting.optimize.smoothness import Solution, first_guess
from jaxkf.fitting.parameters import Parameters
from jaxkf.fitting.prior import Prior
from jaxkf.fitting.problem import FitProblem
from jaxkf.fitting.quadratic.gaussian import Conditional, Gaussian
from jaxkf.fitting.rivals.results import Trial
from jaxkf.fitting.terms.random_effect import typical_name
from jaxkf.fitting.terms.term import Moments
from jaxkf.fitting.uncertainty import identifiability
from jaxkf.fitting.uncertainty.calibration import calibrated
from jaxkf.fitting.uncertainty.constancy import p_values
from jaxkf.fitting.uncertainty.estimates import Estimates, FewRows, Method, Profile, from_gaussian
from jaxkf.fitting.uncertainty.few_rows import few_rows
from jaxkf.fitting.uncertainty.marginal import Marginal, marginal
from jaxkf.fitting.uncertainty.near_bounds import near_bounds
from jaxkf.fitting.uncertainty.population import Spread, spreads
from jaxkf.fitting.uncertainty.reach import confined
from jaxkf.fitting.uncertainty.smoothing import Allowance, allowance
from jaxkf.model.splines import ORDER


class Assessment(NamedTuple):
    estimates: Estimates
    freedom: float  # the effective number of parameters
    checks: Checks | None
    marginal: Marginal
    varies: Mapping[str, float] = MappingProxyType({})  # for each scalar curve, the p-value of its being constant
    robust: bool = False
    doubt: str = ""  # why the uncertainty cannot be trusted
    unread: tuple[str, ...] = ()  # unknowns on which no prediction depends
    solution: Solution | None = None
    spreads: dict[str, Spread] | None = None  # of the random effects
    limits: tuple[tuple[str, str | None], ...] = ()  # as in `Case`
    trial: Trial = Trial()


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
    methods: np.ndarray  # a `Method` for each position


def provisional(objective: Objective, state: State) -> Assessment:
    """Intervals from the information alone, for a search that was stopped."""
    problem, vector = objective.problem, state.vector
    if not state.iterations or (local := expansion(objective, vector)) is None:
        return _unassessed(objective, vector)
    prior = first_guess(local, state.prior) if state.prior is problem.prior else state.prior
    newton = Newton(local, prior, np.ones(len(vector), bool))
    gaussian = newton.gaussian()
    unlimited = identifiability.flat(newton, gaussian) & problem.parameters.constant
    estimates = from_gaussian(problem.parameters, vector, gaussian, gaussian.covariances(problem.tree), unlimited)
    estimates = dataclasses.replace(estimates, methods=tuple(np.where(unlimited, Method.NONE, Method.INFORMATION)))
    freedom = float(local.jacobian.leverages(gaussian.spreads).sum())
    value = np.nan if prior.smoothed else -objective.likelihood(vector).value
    populations = spreads(Solution(objective, local, prior, objective.sets))
    return Assessment(
        estimates, freedom, _plain_checks(objective, vector), Marginal(value, freedom), spreads=populations
    )


def _unassessed(objective: Objective, vector: np.ndarray) -> Assessment:
    """Every unknown is left undetermined, as where the filter or its derivatives fail."""
    size = len(vector)
    independent = Conditional(
        positions=np.arange(size)[:, None],
        root=np.ones((size, 1, 1)),
        gain=np.zeros((size, 1, 0)),
        link=np.zeros((1, 0, 0)),
    )
    unit_variances, everything = np.eye(1, ORDER).repeat(size, 0), np.ones(size, bool)
    estimates = from_gaussian(objective.problem.parameters, vector, Gaussian([independent]), unit_variances, everything)
    estimates = dataclasses.replace(estimates, methods=(Method.NONE,) * size)
    checks = _plain_checks(objective, vector) if objective(vector).value < np.inf else None
    return Assessment(estimates, 0.0, checks, Marginal(-objective.likelihood(vector).value, parameters=0.0))


def assess(objective: Objective, state: State) -> Assessment:
    """Find the covariance at the search's last state, what the data leave undetermined, and the tests of the fit."""
    problem, parameters, vector = objective.problem, objective.problem.parameters, state.vector
    local = None if state.status is Status.SADDLE else expansion(objective, vector)
    if local is None or not (curvature := objective.curvature(local.point)).local.is_finite:
        return _unassessed(objective, vector)
    chosen = Solution(objective, local, state.prior, objective.sets)
    for_bands = allowance(chosen)
    information = _information(parameters, curvature.local, state)

    side = identifiability.sides(information.newton)
    confounded = identifiability.confounded(
        information.by_data, information.inverse_by_data, lambda at: objective(at).value
    )
    side = np.where(confounded, 0, side)
    if objective.is_likelihood:
        curvature = _where_regular(curvature, side, state.status is Status.CONVERGED and not confounded.any())
    covariance = _covariance(problem, information, curvature, for_bands)

    few = _few_rows(objective, curvature.local, information)
    populations = spreads(chosen)
    for name, spread in populations.items():  # a centre is as sure as the number of series allows
        own = parameters[typical_name(name)].positions[0]
        few.freedom[own] = np.minimum(few.freedom[own], spread.freedom)

    plain = from_gaussian(parameters, vector, covariance.gaussian, covariance.lagged, confounded)
    plain = dataclasses.replace(plain, few_rows=few, side=side)
    vague, methods, profiles = covariance.vague, covariance.methods, {}
    for position, (profile, method) in near_bounds(objective, state, plain, ~confounded, curvature).items():
        profiles[position], methods[position] = profile, method
        vague[position] &= _says_nothing(profile, parameters, position)
    unidentified = confounded | vague
    unlimited = unidentified & ~_has_prior_or_profile(parameters, state.prior, profiles)

    moments = Moments(vector, covariance.lagged, for_bands.intensities)
    for_reach = dataclasses.replace(information.newton, prior=for_bands.solution.prior)
    estimates = dataclasses.replace(
        plain,
        moments=confined(moments, for_reach, lambda at: objective(at).value),
        shifts=for_bands.shifts,
        profiles=profiles,
        unidentified=unidentified,
        unlimited=unlimited,
        methods=tuple(np.where(unlimited, Method.NONE, methods)),
    )
    leverages = curvature.local.jacobian.leverages(information.inverse.spreads)
    freedom = float(leverages.sum())
    return Assessment(
        estimates,
        freedom=freedom,
        marginal=marginal(chosen, freedom),
        varies=p_values(chosen, curvature) if state.status is Status.CONVERGED else {},
        checks=_checks(objective, curvature, information.inverse, leverages),
        robust=curvature.scatter is not None,
        doubt=curvature.doubt,
        unread=_unread(parameters, curvature.local, state.prior),
        solution=chosen,
        spreads=populations,
    )


def _where_regular(curvature: Curvature, side: np.ndarray, is_optimum: bool) -> Curvature:
    """Differences of the gradient say nothing away from a single optimum, nor along a constant at its bound."""
    excess = curvature.excess
    if not (excess and is_optimum) or (side.any() and not curvature.is_hessian):
        return curvature._replace(excess=None)
    return curvature._replace(excess=lambda directions: excess(directions * (side == 0)[:, None]))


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
    gaussian, methods = calibrated(inverse, curvature, newton, dispersion)
    lagged = gaussian.covariances(problem.tree) + _lagged_products(problem.parameters, for_bands.shifts)

    without_priors = information.inverse_by_data
    if information.has_priors and curvature.scatter:
        without_priors, _ = calibrated(without_priors, curvature._replace(excess=None), information.by_data, dispersion)
    widest = np.maximum(without_priors.covariances(problem.tree)[:, 0], lagged[:, 0])
    return _Covariance(gaussian, lagged, identifiability.vague(problem.parameters, widest), methods)


def _few_rows(objective: Objective, local: Quadratic, information: _Information) -> FewRows:
    """The correction for estimated noise levels."""
    problem = objective.problem
    if not objective.has_t_intervals:
        return FewRows.none(len(local.point.vector))
    noise_levels = problem.roles.noise - problem.roles.dynamics
    own_noise = any(term.per_series and term.name in noise_levels for term in problem.parameters.terms)
    return few_rows(local, information.inverse, bool(information.newton.prior.smoothed), own_noise)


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


def _plain_checks(objective: Objective, vector: np.ndarray) -> Checks:
    likelihood, problem = objective.likelihood, objective.problem
    point = likelihood(vector)
    return checks_of(
        likelihood.informative(point), shown=likelihood.innovations(point), normal=problem.has_normal_errors
    )


def _checks(objective: Objective, curvature: Curvature, gaussian: Gaussian, leverages: np.ndarray) -> Checks:
    """Test the one-step errors.

    Fitted curves and random effects leave errors that are too small and that alternate. The errors under a draw from
    the fit's uncertainty do neither, so the checks get those too, as `restored`.
    """
    local, likelihood, problem = curvature.local, objective.likelihood, objective.problem
    if not problem.prior.smoothed or not objective.is_likelihood:
        return _plain_checks(objective, local.point.vector)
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


def _says_nothing(profile: Profile, parameters: Parameters, position: int) -> bool:
    """Whether its 95% interval is endless, or all of the allowed range."""
    bounds = parameters.bounds_at(position)
    ends = profile.at(np.array([-1.96, 1.96]), bounds)
    return bool(np.isinf(ends).any() or (ends == np.ravel(bounds.limits)).all())
