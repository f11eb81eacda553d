"""The repressilator on the command line, where the data choose its form and the objective."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxkf import UKF
from jaxkf.cli.models import Loaded
from jaxkf.cli.recipe import Named, Recipe, Start, Trial, Tried
from jaxkf.diagnostics.resemblance import Resemblance
from jaxkf.fitting.checks.concern import number
from jaxkf.fitting.checks.convergence import is_interrupted, is_stopped
from jaxkf.fitting.result import Fit, view_of
from jaxkf.fitting.uncertainty.propagation import smoothed
from jaxkf.report.course import Analysis
from jaxkf.report.replicas import resemblance_of
from jaxkf.systems import repressilator, repressilator_cell_for, repressilator_for
from jaxkf.systems.repressilator_start import Start as RingStart
from jaxkf.systems.repressilator_start import horizon_for
from jaxkf.tables import Table


class _Form(NamedTuple):
    words: str
    start_for: Callable[..., RingStart]
    own: frozenset[str]  # its parameters that the plain repressilator lacks
    handicap: float = 0.0  # in log marginal likelihood


_OF_CELLS = frozenset({"mrna_sd", "activity_sd", "activity_time", "alpha_ratios", "beta_ratios"})
_FORMS = (
    _Form("a cell with lasting mRNA", repressilator_cell_for, _OF_CELLS | {"molecules"}),
    # Its alpha is not Elowitz and Leibler's, and the filters' likelihoods are approximate, so it must win clearly.
    _Form("a cell with quick mRNA", partial(repressilator_cell_for, quick_mrna=True), _OF_CELLS, handicap=10.0),
)
_OWN = frozenset().union(*(form.own for form in _FORMS))
_OF_THE_PLAIN_FORM = {"process_sd", "initial", "initial_sd"}  # they mean something else in the others
_ITERATIONS = 40  # in each stage of a fit that may be given up
_ROWS_COMPARED, _CYCLES_COMPARED = 500, 8  # whichever is more
_NOISE_FLOOR = 0.03  # of a reporter's sd


class Repressilator(Recipe):
    @cached_property
    def loaded(self) -> Loaded:
        return Loaded(*repressilator(molecules=self.molecules))

    @property
    def settable(self) -> dict:
        return self.loaded.params if self.molecules else dict.fromkeys(sorted(_OWN), 1.0) | self.loaded.params

    def start(self, tables: Sequence[Table], fixed: dict) -> Start:
        if self.molecules is None and (lacking := _OWN & fixed.keys()):
            raise ValueError(
                f"--set {min(lacking)} needs a form of the repressilator that is chosen for a lone series. Leave out "
                "--horizon, --jumps and the flags that name process_sd or initial, and use a Gaussian filter."
            )
        table = max(tables, key=lambda table: len(table.times))
        return _start(repressilator_for(table.values, table.times, fixed=fixed, molecules=self.molecules), table)

    def has_forms(self, named: Named) -> bool:
        return self.molecules is None and _OF_THE_PLAIN_FORM.isdisjoint(named)

    def choose(self, table: Table, fixed: dict, named: Named, trial: Trial) -> Tried:
        """The marginal likelihood chooses the form. If its simulations are unlike the data, forecasts are fitted."""
        tried = dict(_first_looks(table, fixed, named, trial))
        if not tried:  # the flags suit no form of a cell; if they suit none at all, this says why
            return trial(self.start([table], fixed), None, None)
        evidence = {form: _evidence(each.fit) for form, each in tried.items()}
        chosen = max(tried, key=lambda form: evidence[form] - form.handicap)
        best = _noting(tried[chosen], _choice(chosen, evidence))
        if stopped := [each for each in tried.values() if is_interrupted(each.fit)]:
            rows = len(view_of(stopped[0].fit).problem.data.ys)
            return _noting(stopped[0], f"It was stopped while forms were compared, on the first {rows:,} rows.")
        best = _finished(best, table, trial)
        for improve in (_by_forecasts_if_needed, _unscented_if_needed):
            with contextlib.suppress(ValueError):  # the fit so far stands
                best = best if is_stopped(best.fit) else improve(best, table, trial)
        return best


def _first_looks(table: Table, fixed: dict, named: Named, trial: Trial) -> Iterator[tuple[_Form, Tried]]:
    """A fit of each form that the flags allow."""
    per_gene = [name for name in ("alpha", "beta") if name in fixed or np.asarray(named.get(name)).size > 1]
    as_given = {f"{name}_ratios": 1.0 for name in per_gene if f"{name}_ratios" not in named}
    for form in (form for form in _FORMS if _OWN.intersection(named) <= form.own):
        try:
            start = _start(form.start_for(table.values, table.times, fixed=as_given | fixed), table)
            tried = trial(start, _ITERATIONS, _rows_compared(start, table))
        except ValueError:  # it does not oscillate with the values that are set, or starts outside the bounds
            continue
        yield form, tried
        if is_stopped(tried.fit):
            return


def _start(start: RingStart, table: Table) -> Start:
    pairs = zip(table.names, start.params["reporters"], strict=False)
    proteins = ", ".join(f"{name} is p{gene + 1}" for name, gene in pairs)
    ring = f"In the ring, p1 represses p2 and p2 represses p3; {proteins}."
    note = f"The data's period is about {number(start.period)}. {ring}"
    # Faster curves would make the oscillation that the model should explain.
    return Start(start.model, start.params, start.horizon, timescale=start.period, notes=(note,))


def _rows_compared(start: Start, table: Table) -> int:
    """A form that does not suit the data is slow to fit, and a part of a long recording shows that."""
    assert start.timescale is not None
    return max(_ROWS_COMPARED, int(np.searchsorted(table.times, table.times[0] + _CYCLES_COMPARED * start.timescale)))


def _evidence(fit: Fit) -> float:
    """The log marginal likelihood over the constants too, in Schwarz's approximation."""
    return float(np.nan_to_num(-fit.bic / 2, nan=-np.inf))


def _choice(chosen: _Form, evidence: dict[_Form, float]) -> str:
    said = [f"The model is {chosen.words}."]
    for form in (form for form in evidence if form is not chosen):
        lead = evidence[chosen] - evidence[form]
        gap = f"{lead:,.0f} above" if lead > 0 else f"only {-lead:.0f} below"
        said.append(f"Its log marginal likelihood is {gap} that of {form.words}.")
    return " ".join(said)


def _noting(tried: Tried, note: str) -> Tried:
    return tried._replace(start=tried.start._replace(notes=(*tried.start.notes, note)))


def _resemblance(fit: Fit) -> Resemblance | None:
    view = view_of(fit)
    states, _ = smoothed(view.rerun())
    return resemblance_of(Analysis.of(view), np.asarray(states.mean)[0])


def _finished(tried: Tried, table: Table, trial: Trial) -> Tried:
    is_whole = _rows_compared(tried.start, table) >= len(table.times)
    return tried if is_whole and tried.fit.converged else trial(tried.onward, None, None)


def _unscented_if_needed(tried: Tried, table: Table, trial: Trial) -> Tried:
    if all(each.code != "linearization-bias" for each in tried.fit.concerns):
        return tried
    found = trial(tried.onward._replace(method="ukf"), _ITERATIONS, None)
    is_done = found.fit.converged and isinstance(view_of(found.fit).problem.method, UKF)  # unless --method forbids it
    return _noting(found, "The EKF was biased, so the filter is the UKF.") if is_done else tried


def _by_forecasts_if_needed(tried: Tried, table: Table, trial: Trial) -> Tried:
    """Steps from row to row can rule a likelihood, and leave the cycle wrong."""
    before = _resemblance(tried.fit)
    if before is None or before.is_close:
        return tried
    start = tried.onward
    assert start.timescale is not None
    horizon = horizon_for(start.timescale, table.times)
    floor = _NOISE_FLOOR * np.nanstd(table.values, axis=0)  # it keeps the filter from chasing detail that no ring has
    found = trial(start._replace(params=start.params | {"noise_floor": floor}, horizon=horizon), _ITERATIONS, None)
    after = _resemblance(found.fit)
    if not (found.fit.converged and found.fit.horizon > 1 and after and after.is_close):
        return tried
    rows = found.fit.horizon
    return _noting(found, f"Fitted row by row, it simulated poorly, so it fits forecasts up to {rows} rows ahead.")
