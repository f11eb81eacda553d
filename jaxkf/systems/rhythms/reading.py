"""What a fitted rhythm tells: whether it is one, where it has died, and its period, amplitude and peak time."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxkf.fitting.checks.concern import Advice, Concern, Severity, concern
from jaxkf.fitting.data import Data
from jaxkf.fitting.findings import Findings
from jaxkf.fitting.interpreted import Account, Interpreted
from jaxkf.fitting.summary import Line
from jaxkf.fitting.uncertainty.derived import side_by_side
from jaxkf.fitting.uncertainty.propagation import smoothed
from jaxkf.fitting.view import View
from jaxkf.inference.results import normal_quantile
from jaxkf.systems.rhythms.detection import Peak
from jaxkf.systems.rhythms.survey import Survey, survey_of
from jaxkf.systems.rhythms.waveform import extremes_of

_DETECTABLE = 2.0  # standard errors of an amplitude that is measured over two cycles
_TOO_IRREGULAR = 2.0  # times the jitter that the filter allows for
_DRAWS = 512
_TIMES = 200


class Rhythm(Interpreted):
    expected: float | None = None  # the user's rough period

    def concerns(self, fit: Findings, data: Data) -> Iterator[Concern]:
        if len(data.lengths) > 1:
            return
        try:
            survey = self._survey(data)
        except ValueError as error:  # the model was set up for other data
            yield Concern("no-rhythm", Severity.UNUSABLE, str(error))
            return
        yield from doubts(survey)
        if fit.converged and survey.peak.is_possible:
            yield from _died(fit, survey)
            yield from _irregular(fit, survey)

    def account(self, view: View, series: int) -> Account:
        data = view.problem.data
        if len(data.lengths) > 1 or any(each.code == "no-rhythm" for each in view.fit.concerns):
            return Account()
        survey = self._survey(data)
        times = np.linspace(survey.times[0], survey.times[-1], _TIMES)
        living = times[_is_alive(view.fit, survey, times)]
        states, added = smoothed(view.rerun())
        phase = np.asarray(states.mean[:, 0])
        sd = np.sqrt(np.asarray(states.variance[:, 0]) + added.states[:, 0, 0])
        reach = np.minimum(normal_quantile(0.95) * sd, np.pi)
        measures = [*_of_curves(view, living), _first_peak(view.fit, data.times, phase, sd, living[0], survey)]
        sentences = [f"There is a rhythm: {_odds(survey.peak)}."] if survey.peak.is_rhythm else []
        return Account(measures, sentences, {"phase": (phase, phase - reach, phase + reach)})

    def _survey(self, data: Data) -> Survey:
        return survey_of(data.ys[:, 0], data.times, None if self.expected is None else float(self.expected))


def doubts(survey: Survey) -> Iterator[Concern]:
    """Whether there is a rhythm at all."""
    peak, (shortest, longest) = survey.peak, survey.periods
    options = [Advice("record more cycles")]
    if survey.expected is None:
        options.append(
            Advice(
                "give the period that you expect (period=)", "give the period that you expect (--set usual_period=T)"
            )
        )
    if not peak.is_possible:
        problem = f"No rhythm with a period from {shortest:.3g} to {longest:.3g} stands out from correlated noise."
        yield concern("no-rhythm", Severity.UNUSABLE, problem, Advice.any_of(options))
    elif not peak.is_rhythm:
        problem = f"It is unclear whether there is a rhythm: {_odds(peak)}."
        yield concern("unclear-rhythm", Severity.CAUTION, problem, Advice.any_of(options))


def _odds(peak: Peak) -> str:
    times = "over 1,000" if peak.evidence > np.log(1000) else f"{np.exp(peak.evidence):.0f}"
    return f"the data are {times} times as likely with one as with correlated noise alone"


def _at(parameter: Callable | float, times: np.ndarray) -> np.ndarray:
    """(T,) values of a curve or a constant, or (T, draws) of its draws."""
    if callable(parameter):
        return np.asarray(parameter(times), float)
    return np.multiply.outer(np.ones_like(times), parameter)


def _is_alive(fit: Findings, survey: Survey, times: np.ndarray) -> np.ndarray:
    """A rhythm has died where it has lost half its size, and two cycles of it would not show against the errors."""
    amplitude, period = _at(fit.params["amplitude"], times), survey.peak.period
    per_row = survey.errors.spectrum(1 / period, period, survey.step)
    standard_error = np.sqrt(per_row * survey.step / period)
    return amplitude >= min(_DETECTABLE * standard_error, amplitude.max() / 2)


def _died(fit: Findings, survey: Survey) -> Iterator[Concern]:
    times = survey.times
    edges = np.flatnonzero(np.diff(~_is_alive(fit, survey, times), prepend=False, append=False)).reshape(-1, 2)
    stretches = [(times[first], times[after - 1]) for first, after in edges]
    if lasting := [(first, last) for first, last in stretches if last - first > survey.peak.period / 2]:
        where = " and ".join(f"from {first:.4g} to {last:.4g}" for first, last in lasting)
        advice = "Do not read its period or phase there. The report's means leave that out."
        yield Concern("rhythm-dies", Severity.CAUTION, f"The rhythm has died into the noise {where}.", advice)


def _irregular(fit: Findings, survey: Survey) -> Iterator[Concern]:
    if survey.jitter > _TOO_IRREGULAR * np.abs(_at(fit.params["jitter"], survey.times)).mean():
        problem = (
            f"The cycles differ in length by about {survey.jitter:.0%} by chance, which is more than the fit allows "
            "for in so smooth a recording."
        )
        advice = "The period's band is too narrow, and what seems a change of period may be chance."
        yield Concern("irregular-rhythm", Severity.CAUTION, problem, advice)


def _of_curves(view: View, living: np.ndarray) -> list[Line]:
    own = view.fit.params | side_by_side(view.estimates, 0, _DRAWS)
    period, amplitude = _at(own["period"], living), _at(own["amplitude"], living)
    return [
        Line.of_draws("mean_period", 1 / (1 / period).mean(0), "the time that a cycle takes"),
        Line.of_draws("period_change", period[-1] - period[0], "from the rhythm's start to its end"),
        Line.of_draws("mean_amplitude", amplitude.mean(0), "half of peak to trough"),
    ]


def _first_peak(
    fit: Findings, times: np.ndarray, phase: np.ndarray, sd: np.ndarray, begins: float, survey: Survey
) -> Line:
    """The first one that has half a cycle of the rhythm before it."""
    row = min(int(np.searchsorted(times, begins + survey.peak.period / 2)), len(times) - 1)
    per_radian = _at(fit.params["period"], times[row : row + 1])[0] / (2 * np.pi)
    time = times[row] + per_radian * ((extremes_of(fit.params["overtones"])[0] - phase[row]) % (2 * np.pi))
    error = per_radian * np.interp(time, times, sd)
    reach = normal_quantile(0.95) * error
    return Line("first_peak", time, error, time - reach, time + reach, "its time, after the first half cycle")
