"""Do the data determine what the user asks about?

Whoever fits a curve asks about that curve. The constants beside it are then a nuisance, as noise levels always are, and
one that is undetermined or at a bound earns only a remark, unless it undermines the curve.
"""

from collections.abc import Iterator

import numpy as np

from jaxkf.fitting.checks.case import Case
from jaxkf.fitting.checks.concern import Advice, Concern, Severity, concern
from jaxkf.fitting.checks.in_use import InUse
from jaxkf.fitting.quadratic.gaussian import unit_vectors
from jaxkf.fitting.terms.term import Term
from jaxkf.fitting.uncertainty.estimates import Estimates, Method

_UNDERMINING = 0.8  # share of a curve's variance that goes with one constant
_MOST_TRIED = 32  # entries of one constant
_HIGH_CORRELATION = 0.995  # between two estimates
_MOST_CORRELATED = 40  # constants
_FEW_MEASUREMENTS = 3  # for each parameter


def unread(case: Case) -> Iterator[Concern]:
    if case.unread:
        problem = f"No prediction depends on {', '.join(case.unread)}."
        yield Concern("unread", Severity.CAUTION, problem, "Check that the model reads it.")


def undetermined(case: Case) -> Iterator[Concern]:
    serious, minor = _by_weight(case, case.fit._estimates.unidentified)
    if serious:
        problem = f"The data do not determine {', '.join(serious)}."
        yield concern("undetermined", Severity.CAUTION, problem, _to_determine(serious, case.in_use))
    if minor:
        problem = f"The data do not determine {', '.join(minor)}, on which the {_question(case)} depend little."
        yield concern("undetermined", Severity.REMARK, problem, _to_determine(minor, case.in_use))


def at_bound(case: Case) -> Iterator[Concern]:
    serious, minor = _by_weight(case, case.fit._estimates.side != 0)
    advice = "Widen the bound if it is not physical. If it is, the data may not need that term."
    for severity, names in ((Severity.CAUTION, serious), (Severity.REMARK, minor)):
        if names:
            problem = f"At a bound: {', '.join(names)}. The intervals there are one-sided and approximate."
            yield Concern("at-bound", severity, problem, advice)


def unprofiled(case: Case) -> Iterator[Concern]:
    """Where a limit on cost kept a constant from its profile likelihood."""
    estimates = case.fit._estimates
    lacking = np.isin(estimates.methods, [Method.RESCALED, Method.CUT_OFF])
    if lacking.any() and {Method.PROFILE, Method.RESCALED} & set(estimates.methods):  # so that profiles were possible
        names = ", ".join(estimates.parameters.names(lacking))
        problem = f"Too many constants lie near a bound to profile them all, so normal intervals stand in for {names}."
        advice = Advice(
            "fit.profile_interval(name) gives the profile's.", "In Python, fit.profile_interval gives the profile's."
        )
        yield concern("unprofiled", Severity.REMARK, problem, advice)


def of_series(estimates: Estimates, term: Term) -> Iterator[Concern]:
    """For one series' own part of a term, in a fit of several."""
    for name, _, positions in term.entries():
        if estimates.unidentified[positions].any():
            code, problem = "undetermined", f"Its data do not determine {name}."
        elif estimates.side[positions].any():
            code, problem = "at-bound", f"Its {name} is at a bound."
        else:
            continue
        matters = term.over_time or not estimates.parameters.curves or _undermines_a_curve(estimates, positions)
        yield Concern(code, Severity.CAUTION if matters else Severity.REMARK, problem)


def correlated(case: Case) -> Iterator[Concern]:
    if set(case.fit.unidentified) - case.in_use.in_noise:  # which says more
        return
    if (table := correlations(case.fit._estimates)) is None:
        return
    names, values = table
    sizes = np.abs(np.triu(np.nan_to_num(values), 1))
    i, j = np.unravel_index(sizes.argmax(), sizes.shape)
    if sizes[i, j] > _HIGH_CORRELATION:
        problem = f"{names[i]} and {names[j]} have the correlation {values[i, j]:.3f}."
        advice = "The data pin down a combination of the two far better than either."
        yield Concern("correlated-estimates", Severity.REMARK, problem, advice)


def few_measurements(case: Case) -> Iterator[Concern]:
    fit = case.fit
    # Smoothness and populations are priors, so with them fewer measurements will do.
    least = _FEW_MEASUREMENTS / 2 if fit.varies or fit._spreads else _FEW_MEASUREMENTS
    if fit.measurements < least * fit.degrees_of_freedom:
        problem = f"{fit.measurements} measurements carry {fit.degrees_of_freedom:.0f} effective parameters."
        advice = "The intervals are rough. Fix what you know, or measure more."
        yield Concern("few-measurements", Severity.CAUTION, problem, advice)


def correlations(estimates: Estimates) -> tuple[list[str], np.ndarray] | None:
    """The names and the correlation matrix of the constants that all series share, if there are a few of them."""
    terms = [term for term in estimates.parameters.terms if not term.over_time and not term.per_series]
    entries = [entry for term in terms for entry in term.entries()]
    if not 1 < len(entries) <= _MOST_CORRELATED:
        return None
    covariance = estimates.covariance(np.array([entry.positions[0] for entry in entries]))
    with np.errstate(all="ignore"):
        sds = np.sqrt(np.diag(covariance))
        return [entry.label for entry in entries], covariance / np.outer(sds, sds)


def _by_weight(case: Case, flags: np.ndarray) -> tuple[list[str], list[str]]:
    """The flagged unknowns that bear on the user's question, and the others."""
    estimates = case.fit._estimates
    serious: list[str] = []
    minor: list[str] = []
    for term in estimates.parameters.terms:
        flagged = term.positions[flags[term.positions]]
        if not len(flagged) or term.name in case.unread:
            continue
        if term.name in case.in_use.incidental:
            matters = False
        elif term.over_time:
            matters = True
        elif term.name in case.in_use.in_noise:
            matters = False
        else:
            matters = not estimates.parameters.curves or _undermines_a_curve(estimates, flagged)
        (serious if matters else minor).append(term.name)
    return serious, minor


def _undermines_a_curve(estimates: Estimates, positions: np.ndarray) -> bool:
    """Whether, at most times, a curve's uncertainty is mostly that of one of these constants."""
    positions = positions[:_MOST_TRIED]
    gaussian = estimates.gaussian
    variances = estimates.moments.covariances[:, 0]
    with np.errstate(all="ignore"):
        covariances = gaussian.colour(gaussian.whiten(unit_vectors(len(variances), positions)))
        shares = np.nan_to_num(covariances**2 / np.outer(variances, variances[positions]))
    return any(np.median(shares[term.positions], axis=0).max() > _UNDERMINING for term in estimates.parameters.curves)


def _question(case: Case) -> str:
    return "curves" if case.in_use.curves else "other estimates"


def _to_determine(names: list[str], in_use: InUse) -> Advice:
    which = "it" if len(names) == 1 else "one of them"
    options = [Advice(f"fix {which} to a known value")]
    if lacking := [name for name in names if name not in in_use.priors]:
        clause = f"give {'it' if lacking == names else lacking[0]} a prior"
        if in_use.petab:
            options.append(Advice(f"{clause} in the parameter table"))
        else:
            options.append(Advice(f"{clause} (prior_sd=)", f"{clause} (--prior NAME=SD)"))
    return Advice.any_of([*options, Advice("measure more")])
