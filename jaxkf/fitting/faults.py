"""Ways of writing a model that derivatives get wrong, which would otherwise pass for a fit."""

import numpy as np

from jaxkf.fitting.filter_problem import FilterProblem
from jaxkf.fitting.passes.linearizing import Linearized, Visits
from jaxkf.fitting.passes.setup import PLAIN, ROUGH
from jaxkf.fitting.problem import FitProblem
from jaxkf.fitting.terms.term import Term
from jaxkf.fitting.uncertainty.assess import Assessment
from jaxkf.model.events import warn_of_missed

_STEP = 0.03  # standard errors
_NOTABLE = 0.05  # share by which a derivative may differ from a finite difference


def refuse_unclear_times(problem: FilterProblem) -> None:
    """Where series begin at different times, `start` and an event's times may not mean what they seem to."""
    model, data = problem.model, problem.data
    warn_of_missed(model.events, model.start, data.times[data.starts])
    if not np.ptp(data.times[data.starts]):
        return
    is_dated = data.calendar is not None and data.calendar.origin is not None
    if is_dated and (model.start is not None or any(event.at is not None for event in model.events)):
        raise ValueError(
            "The series begin on different dates, so the days in start or an Event's at could count from any of them. "
            "Give times as numbers or durations, such as dates - dates[0] for each series."
        )
    if model.start is not None and any(term.name in problem.roles.dynamics for term in problem.parameters.curves):
        raise ValueError(
            "With start and a Varying in the dynamics, all series must have their first row at one time. "
            f"Begin the later ones with a row of NaN at {data.times.min():g}."
        )


def refuse_asymmetric_covariance(problem: FilterProblem) -> None:
    """Entries of a covariance that move one by one leave the symmetric matrices at once."""
    matrices = [
        term for term in problem.parameters.terms if term.name in problem.roles.noise and term.grid.shape[2] > 1
    ]
    if not matrices:
        return
    model = problem.linearize(problem.prior.start, ROUGH, _visits(problem, problem.prior.start))
    for term in matrices:
        for slopes in (each.get(term.name) for each in (model.sensor_noise_slopes, model.state_noise_slopes)):
            if slopes is not None and (np.abs(slopes - slopes.swapaxes(1, 2)) > 1e-6 * np.abs(slopes).max()).any():
                raise ValueError(
                    f"{term.name!r} is used as a covariance, but its entries cannot move one by one and stay "
                    f"symmetric. Fit a factor of it: root = jnp.tril(p[{term.name!r}]), and return root @ root.T. "
                    "For variances alone, use Free(np.ones(n), lower=0)."
                )


def blind_to(problem: FitProblem, found: Assessment) -> list[str]:
    """The parameters that move a jump in the model, which the gradient cannot see.

    Only parameters that can reach a comparison are tried, and a finite difference tells a jump from a mere kink.
    """
    suspects = [term for term in problem.parameters.terms if term.name in problem.roles.switches]
    return [
        term.name for term in suspects if term.name in found.unread or _misses_a_jump(problem.filtered, found, term)
    ]


def _visits(problem: FilterProblem, vector: np.ndarray) -> Visits:
    return Visits.from_filter(problem.run(vector, ROUGH), problem.data.before, np.arange(len(problem.data.ys)))


def _misses_a_jump(problem: FilterProblem, found: Assessment, term: Term) -> bool:
    """Whether a small step in this term moves the states otherwise than their derivatives predict."""
    vector, own = found.estimates.vector, term.positions.ravel()
    sds = np.sqrt(np.abs(found.estimates.moments.covariances[own, 0]))
    step = np.zeros_like(vector)
    step[own] = np.fmin(_STEP * sds, 1e-3 * problem.parameters.scale(vector)[own])
    visits = _visits(problem, vector)
    low, centre, high = (problem.linearize(vector + way * step, PLAIN, visits) for way in (-1, 0, 1))
    moved = step[problem.positions_read[term.name]]
    moved = moved if term.over_time else moved[problem.data.series]
    difference = (high.state - low.state) / 2
    predicted = _effect(centre, term, moved)
    # Each state is judged in its own units, and only above what the solver's tolerance explains.
    size = lambda values: np.sqrt(np.nansum(values**2, 0))
    blur = 10 * getattr(problem.model.dynamics, "tolerance", 1e-12) * size(centre.state)
    return bool((size(difference - predicted) > _NOTABLE * np.maximum(size(difference), size(predicted)) + blur).any())


def _effect(model: Linearized, term: Term, moved: np.ndarray) -> np.ndarray:
    slopes = model.state_slopes.get(term.name)
    return np.zeros_like(model.state) if slopes is None else np.einsum("kil,kl->ki", slopes, moved)
