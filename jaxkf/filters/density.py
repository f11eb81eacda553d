"""Log-densities of measurements and transitions, with missing channels and singular covariances."""

import jax.numpy as jnp
from jax import Array

from jaxkf.filters.method import Evidence, Fault, Row, first_fault
from jaxkf.model.bound import LOG_TWO_PI, Bound
from jaxkf.model.covariance import is_known_zero
from jaxkf.model.eventful import Eventful
from jaxkf.model.fading import Fading
from jaxkf.model.sensor import Measured
from jaxkf.model.transition import Transition
from jaxkf.numerics import linalg
from jaxkf.numerics.angles import wrap
from jaxkf.numerics.jaxpr.dependence import used_arguments
from jaxkf.numerics.jaxpr.structure import is_affine
from jaxkf.types import Covariance, Measurement, State


def residual(y: Measurement, mean: Array, angles: tuple[int, ...]) -> Array:
    """y - mean, the short way round for angles, and 0 where y is missing."""
    return wrap(jnp.where(jnp.isnan(y), 0, y - mean), angles)


def log_density(innovations: Array, variances: Array, y: Measurement, mean: Array) -> Array:
    """The log-density of independent innovations. One without variance counts 0 if it is zero, and -inf if not."""
    certain = variances == 0
    safe = jnp.where(certain, 1, jnp.where(variances == jnp.inf, jnp.nan, variances))  # an overflow is no evidence
    terms = jnp.where(certain | jnp.isnan(y), 0, innovations**2 / safe + LOG_TWO_PI) + jnp.log(safe)
    slack = jnp.finfo(y.dtype).eps ** 0.5 * (jnp.abs(y) + jnp.abs(mean))
    return -jnp.where(certain & (jnp.abs(innovations) > slack), jnp.inf, terms).sum() / 2


def log_normal(y: Measurement, mean: Array, cov: Array, angles: tuple[int, ...]) -> Array:
    """log N(y; mean, cov) over the channels of y that are not NaN."""
    variances, innovations = linalg.decorrelate(cov, ~jnp.isnan(y), residual(y, mean, angles))
    return log_density(innovations, variances, y, mean)


def log_measurement(row: Row, x: State) -> Array:
    """log p(y | x), from the observation's own density if it has one."""
    observation = row.observation
    if not observation.has_density:
        return log_normal(row.y, *observation.mean_and_noise(x), observation.angles)
    return jnp.where(row.seen, observation.log_densities(row.y, x), 0).sum()


def evidence(log_likelihood: Array, innovations: Array, variances: Array) -> Evidence:
    """A row's evidence, with the fault that its log-likelihood reveals."""
    fault = first_fault(
        (log_likelihood == -jnp.inf, Fault.IMPOSSIBLE), (~jnp.isfinite(log_likelihood), Fault.OBSERVATION)
    )
    return Evidence(log_likelihood, innovations, variances, fault)


def evidence_from_moments(log_likelihood: Array, mean: State, cov: Covariance, row: Row) -> Evidence:
    """The evidence of a method that is not Gaussian. Its innovations use the predicted measurement's moments."""
    variances, innovations = linalg.decorrelate(cov, row.seen, residual(row.y, mean, row.observation.angles))
    return evidence(log_likelihood, innovations, variances)


def is_gaussian(function: Transition, x: State) -> bool:
    """Whether the output given x is Gaussian: its noise is added, or enters linearly."""
    if isinstance(function, Measured):
        return not function.has_density
    if isinstance(function, Fading):
        return is_gaussian(function.inner, x[: function.own])
    if isinstance(function, Eventful):
        crosses_at_random = function.thresholds and not is_known_zero(function.drift.piece.cov)
        return not crosses_at_random and is_gaussian(function.inner, x)
    size = function.noise_size
    return size is None or is_affine(lambda noise: function.mean(x, noise), jnp.zeros(size, x.dtype))


def has_constant_noise(function: Transition, x: State) -> bool:
    """Whether the noise's covariance is the same for every state."""
    if isinstance(function, Fading):
        return _fades_alike(function, x) and has_constant_noise(function.inner, x[: function.own])
    if not isinstance(function, Bound):
        return is_linear(function, x)
    return not used_arguments(lambda x: function.mean_and_noise(x)[1], x)[0]


def is_linear(function: Transition, x: State) -> bool:
    """Whether the output is A x + b plus Gaussian noise that does not depend on x."""
    if isinstance(function, Fading):
        return _fades_alike(function, x) and is_linear(function.inner, x[: function.own])
    if isinstance(function, Eventful):
        effects_are_linear = not function.thresholds and is_affine(function.effects, x)
        return effects_are_linear and is_linear(function.inner, x)
    if not isinstance(function, Bound):
        return is_linear(function.drift, x)
    return is_affine(function.mean, x) and is_gaussian(function, x) and has_constant_noise(function, x)


def _fades_alike(fading: Fading, x: State) -> bool:
    """Whether the errors' timescales are the same for every state."""
    return not used_arguments(fading.timescales, x)[0]


def require_density(row: Row, x: State, method: str) -> None:
    """Refuse an observation whose density is unknown."""
    if not row.observation.has_density and not is_gaussian(row.observation, x):
        raise ValueError(
            f"{method} needs the measurement's density, which is unknown when noise enters the observation's fn "
            "nonlinearly. Give the Observation a log_density, or use EKF, UKF or EnKF."
        )
