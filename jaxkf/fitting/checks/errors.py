"""Are the one-step errors as the model says that they should be?"""

from collections.abc import Iterator

import numpy as np

from jaxkf.diagnostics.consistency import Checks, autocorrelations, p_value
from jaxkf.fitting.checks.case import Case
from jaxkf.fitting.checks.concern import Advice, Concern, Severity, concern
from jaxkf.fitting.checks.in_use import InUse

_CLEAR_PATTERN = 1e-4  # p-value
_NOTABLE_CORRELATION = 0.25  # of neighbouring errors; in a long series, far weaker ones are significant too
_FAR_OFF = 2.0  # times the size that the model predicts
_TOO_LARGE = 1.25  # times that size, if the intervals were not widened to match
_OUTLIER = 6.0  # standard deviations

_VARY = Advice(
    "let a parameter change with time (jaxkf.Varying)",
    "let a parameter change with time (--vary NAME)",
)
_CORRELATED = Advice(
    "let the sensor's errors be correlated, with noise.Correlated(noise, sd, timescale)",
    "let the sensor's errors be correlated (--noise correlated)",
)


def ignored_density(case: Case) -> Iterator[Concern]:
    for note in case.notes:
        yield Concern("ignored-density", Severity.CAUTION, note)


def of_fit(case: Case) -> Iterator[Concern]:
    if case.fit.checks is not None:
        yield from of_checks(case.fit.checks, case.in_use, is_allowed_for=case.fit.robust)


def of_checks(checks: Checks, in_use: InUse, is_allowed_for: bool = False) -> Iterator[Concern]:
    """`is_allowed_for` says that the intervals were widened for the errors as they are."""
    yield from pattern(checks, in_use)
    yield from size(checks, in_use, is_allowed_for)
    yield from outliers(checks, in_use)


def pattern(checks: Checks, in_use: InUse) -> Iterator[Concern]:
    if checks.white:
        return
    p = np.nanmin(checks.whiteness)
    strength = max(np.abs(each).max(initial=0) for each in autocorrelations(checks))
    if p < _CLEAR_PATTERN and strength > _NOTABLE_CORRELATION:
        severity = Severity.CAUTION
        problem = (
            f"The one-step errors follow a clear pattern in time ({p_value(p)}), so the model misses something and the "
            "estimates may be biased."
        )
    else:
        severity = Severity.REMARK
        problem = f"The one-step errors follow a weak pattern in time ({p_value(p)})."
    options = [] if in_use.curves else [_VARY]
    if not in_use.process_noise:
        options.append(Advice("add process noise"))
    if not in_use.correlated_noise:
        options.append(_CORRELATED)
    advice = Advice.any_of(options, lead="Look at the residuals for what the model leaves out.")
    yield concern("error-pattern", severity, problem, advice)


def size(checks: Checks, in_use: InUse, is_allowed_for: bool) -> Iterator[Concern]:
    if checks.consistent:
        return
    ratio = checks.mean_nis**0.5
    is_far = not 1 / _FAR_OFF < ratio < _FAR_OFF
    matters = is_far or (ratio > _TOO_LARGE and not is_allowed_for)
    problem = f"The one-step errors are {ratio:.2f} times the size that the model predicts."
    advice = "Estimate the noise levels, or correct them."
    if in_use.fitted_noise:
        advice = "Check the form of the noise, and whatever is fixed or bounded in it."
    yield Concern("error-size", Severity.CAUTION if matters else Severity.REMARK, problem, advice)


def outliers(checks: Checks, in_use: InUse) -> Iterator[Concern]:
    limit = _OUTLIER * max(checks.mean_nis**0.5, 1)
    if count := int((np.abs(checks.innovations) > limit).sum()):
        problem = f"{count} {'measurement lies' if count == 1 else 'measurements lie'} far from the prediction."
        options = [Advice("check the data there")]
        if not in_use.student_t:
            options.append(Advice("allow for outliers with noise=StudentT", "allow for outliers (--noise student-t)"))
        yield concern("outliers", Severity.REMARK, problem, Advice.any_of(options))
