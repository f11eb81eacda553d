"""A fit as a table and a few plain sentences."""

import html
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxkf.diagnostics.consistency import p_value
from jaxkf.fitting.checks.message import converged_in
from jaxkf.fitting.checks.verdict import Verdict
from jaxkf.fitting.findings import Findings
from jaxkf.fitting.rivals.results import SIGNIFICANT
from jaxkf.fitting.terms.term import Jump
from jaxkf.fitting.uncertainty.estimates import Estimates
from jaxkf.fitting.uncertainty.population import Population


class Line(NamedTuple):
    """One scalar constant or curve. A curve's numbers are averages over the times."""

    name: str
    estimate: float
    stderr: float
    low: float
    high: float
    note: str

    @staticmethod
    def of_draws(name: str, draws: np.ndarray, note: str) -> "Line":
        """Their median and 95% interval. A draw that is NaN widens the interval at both ends."""
        is_known = ~np.isnan(draws)
        end = lambda share, worst: float(np.quantile(np.where(is_known, draws, worst), share, method="nearest"))
        spread = float(np.diff(np.nanquantile(draws, [0.025, 0.975], method="nearest"))[0] / (2 * 1.96))
        return Line(name, float(np.nanmedian(draws)), spread, end(0.025, -np.inf), end(0.975, np.inf), note)


def lines(fit: Findings, omitted: Collection[str] = ()) -> list[Line]:
    """The table's lines, without the `omitted` terms. An omitted random effect keeps its population's lines."""
    estimates, table = fit._estimates, []
    for term in estimates.parameters.terms:
        if term.name in fit._spreads:
            table += _spread_lines(term.name, fit.population[term.name], term.shape[0])
        if term.name in omitted:
            continue
        times = fit._times if term.over_time else fit._times[:1]
        value = estimates.value(term, times)
        columns = value, estimates.stderr(term, times), *estimates.interval(term, times, 0.95)
        for label, index, own in term.entries():
            estimate, stderr, low, high = (float(np.mean(column[index])) for column in columns)
            notes = []
            if term.over_time:
                notes.append(f"{_course(value[index])}; {_standing(fit, label)}")
            if estimates.unidentified[own[0]]:
                from_data = estimates.unlimited[own[0]] or own[0] in estimates.profiles
                notes.append("not identified" if from_data else "not identified; rests on its prior")
            if estimates.side[own[0]]:
                notes.append(_at_bound(estimates, own[0], estimate, stderr))
            table.append(Line(label, estimate, stderr, low, high, "; ".join(notes)))
    return table


def _at_bound(estimates: Estimates, position: int, estimate: float, stderr: float) -> str:
    """Say "at" or "near": the search may stop short of a bound that the data cannot tell from the estimate."""
    lower, upper = estimates.parameters.bounds_at(position).limits
    side, bound = ("lower", lower) if estimates.side[position] < 0 else ("upper", upper)
    return f"{'near' if abs(estimate - bound) > stderr / 10 else 'at'} its {side} bound"


def shown(fit: Findings, members: bool = True) -> list[Line]:
    """The lines for a person to read. They omit a random effect's members; without `members`, all per-series terms."""
    own = [term.name for term in fit._estimates.parameters.terms if term.per_series]
    return lines(fit, fit._spreads if members else own)


def by_name(table: Iterable[Line]) -> dict[str, dict]:
    return {line.name: {field: x for field, x in line._asdict().items() if field != "name"} for line in table}


def _course(curve: np.ndarray) -> str:
    """Describe where a curve starts and ends, and any extreme well beyond both."""
    number = lambda value: rounded(value, np.ptp(curve), least=3)
    margin = np.ptp(curve) / 10
    first, last = curve[0], curve[-1]
    turns = [f"a high of {number(curve.max())}"] if curve.max() > max(first, last) + margin else []
    turns += [f"a low of {number(curve.min())}"] if curve.min() < min(first, last) - margin else []
    if turns:
        return f"curve from {number(first)} to {number(last)}, with {' and '.join(turns)}"
    if np.abs(np.diff(curve)).sum() > np.ptp(curve) + 2 * margin:
        return f"curve from {number(first)} to {number(last)}, with turns on the way"
    return f"curve that {'falls' if last < first else 'rises'} from {number(first)} to {number(last)}"


def _spread_lines(name: str, population: Population, count: int) -> list[Line]:
    columns = [np.asarray(each) for each in (population.sd, population.stderr["sd"], *population.interval("sd"))]
    label = lambda index: f"{name}.sd[{','.join(map(str, index))}]" if index else f"{name}.sd"
    note = f"spread of {count} series, on the fitting scale"
    return [
        Line._make([label(at), *(float(each[at]) for each in columns), note]) for at in np.ndindex(columns[0].shape)
    ]


def sentences(fit: Findings, members: bool = True) -> list[str]:
    """The findings that are no concerns. Without `members`, nothing is said of single series' curves."""
    said = [converged_in(fit.iterations)] if fit.converged else []
    if fit.starts > 1:
        said.append(f"{fit.starts_agreeing} of {fit.starts} starts reached this optimum.")
    curves = [term for term in fit._estimates.parameters.curves if members or not term.per_series]
    if not fit.converged:
        return [*said, *_on_intervals(fit), "An unfinished fit reports no test."]
    labels = [entry.label for term in curves for entry in term.entries()]
    said += [_on_curve(fit, label) for label in labels if not np.isnan(fit.varies[label])]
    for name, jumps in fit.jumps.items():
        places = ", ".join("at {} (between {} and {})".format(*_times(jump)) for jump in jumps)
        said.append(f"{name} jumps {places}." if jumps else f"There is no evidence that {name} jumps.")
    said += [*_on_errors(fit), *_on_intervals(fit)]
    if fit.horizon > 1:
        said.append(f"The model was fitted to forecasts up to {fit.horizon} rows ahead; the intervals allow for that.")
    elif fit.robust:
        said.append("To be safe, the intervals rest on the errors' own size and pattern, not on the model's.")
    return said


def _on_intervals(fit: Findings) -> list[str]:
    """Which method gave each parameter's interval."""
    methods, parameters = np.array(fit._estimates.methods), fit._estimates.parameters
    parts = [f"{each} for {', '.join(map(str, parameters.names(methods == each)))}" for each in dict.fromkeys(methods)]
    return [f"Intervals: {methods[0] if len(parts) == 1 else '; '.join(parts)}."] if parts else []


def _standing(fit: Findings, label: str) -> str:
    p, contest = fit.varies[label], fit._trial.contest_of(label)
    if np.isnan(p):
        return "not tested"
    if p >= SIGNIFICANT:
        return f"could be constant ({p_value(p)})"
    return f"{'has rivals' if contest and contest.unbeaten else 'varies'} ({p_value(p)})"


def _on_curve(fit: Findings, label: str) -> str:
    p, contest = p_value(fit.varies[label]), fit._trial.contest_of(label)
    if fit.varies[label] >= SIGNIFICANT:
        return f"There is no evidence that {label} varies ({p})."
    if contest is None or not contest.rivals:
        return f"{label} varies over time ({p})."
    if contest.unbeaten:
        return f"A constant {label} does not fit this model ({p}), but a curve in it is not the only explanation."
    *others, last = map(str, contest.rivals)
    beaten = f"{', '.join(others)} or {last}" if others else last
    return f"{label} varies over time ({p}). That explains the data better than {beaten}."


def _on_errors(fit: Findings) -> list[str]:
    """What the tests of the one-step errors found, unless a concern says it."""
    checks = fit.checks
    if checks is None:
        return []
    codes = {each.code for each in fit.concerns}
    is_by_construction = checks.consistent and fit._noise_is_fitted  # their size is right because it was fitted
    tells_size = "error-size" not in codes and not is_by_construction
    tells_pattern = "error-pattern" not in codes
    if tells_size:
        return [str(checks) if tells_pattern else checks._size]
    return [f"The one-step errors {checks._pattern}"] if tells_pattern else []


def cells(table: Iterable[Line]) -> list[list[str]]:
    """The table as text, with its heading."""
    rows = [["parameter", "estimate", "std. error", "95% low", "95% high", ""]]
    for name, estimate, stderr, low, high, note in table:
        value, *ends = (rounded(each, stderr) for each in (estimate, low, high))
        rows.append([str(name), value, rounded(stderr, stderr), *ends, note])
    return rows


def rounded(value: float, error: float, least: int = 2) -> str:
    """Write a value down to its error's second digit, but with at least `least` digits.

    If the error is infinite, the value gets three digits; if it is zero or NaN, five.
    """
    if not (value and np.isfinite(value) and 0 < error < np.inf):
        return f"{value:.{3 if error == np.inf else 5}g}"
    leading = int(np.floor(np.log10(abs(value))))
    digits = int(np.clip(leading - np.floor(np.log10(error)) + 2, least, 15))
    if -5 <= leading < max(digits, 6):
        return f"{round(value, digits - 1 - leading):.{max(digits - 1 - leading, 0)}f}"
    return f"{value:.{digits - 1}e}"


def totals(fit: Findings) -> str:
    is_integrated = (fit.varies or fit._spreads) and np.isfinite(fit.marginal_log_likelihood)
    marginal = f" (marginal {fit.marginal_log_likelihood:.2f})" if is_integrated else ""
    criteria = "" if np.isnan(fit.aic) else f"AIC {fit.aic:.1f}, BIC {fit.bic:.1f}, "
    return (
        f"Log-likelihood {fit.log_likelihood:.2f}{marginal}, {criteria}"
        f"{fit.degrees_of_freedom:.1f} effective parameters, {fit.measurements} measurements"
    )


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Names on the left, numbers on the right, and the last column as it comes."""
    widths = [max(len(row[i]) for row in rows) for i in range(len(rows[0]) - 1)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:]), row[-1]]).rstrip() for row in rows
    ]


def footer(fit: Findings) -> str:
    if not fit.varies:
        return f"{totals(fit)}."
    return f"{totals(fit)}. A curve's row is its pointwise band, averaged over time; the curve's mean is surer."


def text(fit: Findings) -> str:
    return "\n".join([*aligned(cells(shown(fit))), "", *_below_table(fit)])


def _below_table(fit: Findings) -> list[str]:
    return [footer(fit), *sentences(fit), "", *Verdict(fit.concerns).lines]


def notebook_table(fit: Findings) -> str:
    def row(texts: Sequence[str], tag: str) -> str:
        sides = ["left", *["right"] * (len(texts) - 2), "left"]
        pairs = zip(sides, map(html.escape, texts), strict=True)
        return "<tr>" + "".join(f'<{tag} style="text-align: {side}">{each}</{tag}>' for side, each in pairs) + "</tr>"

    heading, *body = cells(shown(fit))
    said = "<br>".join(map(html.escape, _below_table(fit)))
    return f"<table>{row(heading, 'th')}{''.join(row(each, 'td') for each in body)}</table><p>{said}</p>"


def _times(jump: Jump) -> list[str]:
    if not isinstance(jump.time, float):  # dates or durations
        return [str(time) for time in jump]
    return [rounded(time, (jump.latest - jump.earliest), 3) for time in jump]
