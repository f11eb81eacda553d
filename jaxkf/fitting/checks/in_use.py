"""What an analysis already uses, so that no advice names it."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from jaxkf.diagnostics.consistency import has_normal_errors
from jaxkf.filters.gaussian import GaussianFilter
from jaxkf.filters.method import Method
from jaxkf.fitting.findings import Findings
from jaxkf.fitting.objectives.objective import Objective
from jaxkf.model.pieces import Model
from jaxkf.noise import LogNormal, StudentT
from jaxkf.noise.channels import PerChannel
from jaxkf.noise.correlated import is_correlated
from jaxkf.noise.family import Noise


@dataclasses.dataclass(frozen=True)
class InUse:
    """A flag is true if that remedy is in use, may be, or cannot be had. So the defaults suit an unknown model."""

    curves: tuple[str, ...] = ()
    priors: frozenset[str] = frozenset()  # the unknowns that have one
    in_noise: frozenset[str] = frozenset()  # the unknowns that enter a covariance and no mean
    incidental: frozenset[str] = frozenset()  # the unknowns about which a built-in model makes no claim
    fitted_noise: bool = True
    process_noise: bool = True
    correlated_noise: bool = True
    relative_noise: bool = True  # that grows with the signal
    student_t: bool = True
    horizon: bool = True
    bounds: bool = True  # on every unknown
    petab: bool = False  # the parameters are set in tables, and not by arguments or flags

    @staticmethod
    def of_model(model: Model, method: Method) -> "InUse":
        """For a model that is filtered with given parameters."""
        families = list(families_of(model.observation.noise))
        is_normal = has_normal_errors(model)
        return InUse(
            fitted_noise=False,
            process_noise=not _is_zero(model.dynamics.cov),
            correlated_noise=not is_normal or is_correlated(model.observation.noise),
            relative_noise=any(map(_is_relative, families)),
            student_t=any(isinstance(each, StudentT) for each in families),
            horizon=not (is_normal and isinstance(method, GaussianFilter)),
        )

    @staticmethod
    def of_objective(objective: Objective) -> "InUse":
        problem = objective.problem
        by_model = problem.in_use()
        unknowns = problem.unknowns.items()
        return dataclasses.replace(
            by_model,
            curves=tuple(term.name for term in problem.parameters.curves),
            priors=frozenset(name for name, each in unknowns if each.prior_sd is not None or each.log_density()),
            in_noise=problem.roles.noise - problem.roles.means,
            incidental=problem.incidental,
            fitted_noise=bool(problem.roles.noise),
            horizon=by_model.horizon or not objective.is_likelihood,
            bounds=bool(problem.parameters.bounded.all()),
        )

    @staticmethod
    def of_findings(fit: Findings) -> "InUse":
        """For a fit without its model. An undetermined parameter that has an interval may owe that to a prior."""
        estimates = fit._estimates
        return InUse(
            curves=tuple(term.name for term in estimates.parameters.curves),
            priors=frozenset(estimates.parameters.names(~estimates.unlimited)),
        )


def families_of(noise: Noise | None) -> Iterator[Noise]:
    """The family, and all those inside it."""
    if noise is None:
        return
    yield noise
    parts = noise.families if isinstance(noise, PerChannel) else [getattr(noise, "noise", None)]
    for part in parts:
        yield from families_of(part)


def _is_relative(noise: Noise) -> bool:
    return isinstance(noise, LogNormal) or not _is_zero(getattr(noise, "relative", 0.0))


def _is_zero(value: object) -> bool:
    """A function, or a parameter's name, counts as a noise that is there."""
    return isinstance(value, float | np.ndarray | np.generic | jax.Array) and not np.any(value)
