"""The repressilator on the command line, where the data choose its form and the objective."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from jaxkf.cli.models import Loaded
from jaxkf.cli.recipe import Recipe, Start, Trial, Tried
from jaxkf.fitting.checks.convergence import is_interrupted
from jaxkf.fitting.passes.setup import PLAIN
from jaxkf.fitting.result import Fit, view_of
from jaxkf.report.course import Analysis
from jaxkf.report.replicas import resemblance_of
from jaxkf.systems import repressilator, repressilator_cell_for, repressilator_for
from jaxkf.systems.repressilator_start import Start as RingStart
from jaxkf.systems.repressilator_start import horizon_for
from jaxkf.systems.rings.forms import ring_of_molecules
from jaxkf.tables import Table

_MOLECULES, _CELL = "three equal genes with the noise of their molecules", "a cell with unequal, fluctuating genes"
_OF_THE_PLAIN_FORM = {"process_sd", "initial", "initial_sd"}  # they mean something else in the other forms
_OF_MOLECULES = {"molecules": 1.0}
_OF_THE_CELL = {"mrna_sd": 1.0, "activity_sd": 1.0, "activity_time": 1.0, "alpha_ratios": 1.0, "beta_ratios": 1.0}
_FIRST_LOOK = 40  # iterations in each stage, for a form that may lose
_NOISE_FLOOR = 0.03  # of a reporter's sd


class Repressilator(Recipe):
    @cached_property
    def loaded(self) -> Loaded:
        return Loaded(*repressilator(molecules=self.molecules))

    @property
    def settable(self) -> dict:
        return self.loaded.params if self.molecules else _OF_MOLECULES | _OF_THE_CELL | self.loaded.params

    def start(self, tables: Sequence[Table], fixed: dict) -> Start:
        table = max(tables, key=lambda table: len(table.times))
        return _start(repressilator_for(table.values, table.times, fixed=fixed, molecules=self.molecules), table)

    def has_forms(self, named: Collection[str]) -> bool:
        return self.molecules is None and _OF_THE_PLAIN_FORM.isdisjoint(named)

    def choose(self, table: Table, fixed: dict, named: Collection[str], trial: Trial) -> Tried:
        """The marginal likelihood chooses the form. If its simulations are unlike the data, forecasts are fitted."""
        tried = {}
        for words, start in _forms(table, fixed, named).items():
            tried[words] = trial(start, _FIRST_LOOK)
            if is_interrupted(tried[words].fit):
                return tried[words]
        form = max(tried, key=lambda words: _evidence(tried[words].fit))
        best = _noting(tried[form], _choice(form, {words: _evidence(each.fit) for words, each in tried.items()}))
        if _differences(best.fit) and (by_forecasts := _by_forecasts(best, table, trial)):
            return by_forecasts
        method = "ukf" if form == _MOLECULES else None  # the EKF is biased where molecules are few
        if best.fit.converged and method is None:
            return best
        return trial(best.onward._replace(method=method), None)


def _forms(table: Table, fixed: dict, named: Collection[str]) -> dict[str, Start]:
    """Those that have all the parameters which the flags name."""
    makers = {_MOLECULES: ring_of_molecules, _CELL: repressilator_cell_for}
    own = {_MOLECULES: _OF_MOLECULES, _CELL: _OF_THE_CELL}
    special = (_OF_MOLECULES | _OF_THE_CELL).keys() & named
    if not (suitable := [words for words in makers if special <= own[words].keys()]):
        raise ValueError(f"No form of the repressilator has all of {', '.join(sorted(special))}. Leave out molecules.")
    return {words: _start(makers[words](table.values, table.times, fixed=fixed), table) for words in suitable}


def _start(start: RingStart, table: Table) -> Start:
    pairs = zip(table.names, start.params["reporters"], strict=False)
    proteins = ", ".join(f"{name} is p{gene + 1}" for name, gene in pairs)
    note = (
        f"The data's period is about {start.period:.3g}. In the ring, p1 represses p2 and p2 represses p3; {proteins}."
    )
    # Faster curves would make the oscillation that the model should explain.
    return Start(start.model, start.params, start.horizon, timescale=start.period, notes=(note,))


def _evidence(fit: Fit) -> float:
    return float(np.nan_to_num(fit.marginal_log_likelihood, nan=-np.inf))


def _choice(form: str, evidence: dict[str, float]) -> str:
    others = [
        f"{evidence[form] - each:,.0f} above that of {words}" for words, each in evidence.items() if words != form
    ]
    return f"The model is {form}" + (f": its log marginal likelihood is {others[0]}." if others else ".")


def _noting(tried: Tried, note: str) -> Tried:
    return tried._replace(start=tried.start._replace(notes=(*tried.start.notes, note)))


def _differences(fit: Fit) -> float:
    """In how many ways its simulations are unlike the data."""
    view = view_of(fit)
    first_state = view.problem.run(view.estimates.vector, PLAIN).moments["mean"][
        0, : len(view.problem.model.state_names or ())
    ]
    found = resemblance_of(Analysis.of(view), first_state)
    return 0 if found is None else np.inf if found.often_fails else len(found.differences)


def _by_forecasts(tried: Tried, table: Table, trial: Trial) -> Tried | None:
    """The fit to forecasts, if it does better. The floor keeps the filter from chasing detail that no ring has."""
    start = tried.onward
    assert start.timescale is not None
    floor = {"noise_floor": _NOISE_FLOOR * np.nanstd(table.values, axis=0)} if "noise_floor" in start.params else {}
    found = trial(start._replace(params=start.params | floor, horizon=horizon_for(start.timescale, table.times)), None)
    if found.fit.horizon == tried.fit.horizon or _differences(found.fit) >= _differences(tried.fit):
        return None
    note = f"Fitted row by row, it simulated poorly, so it fits forecasts up to {found.fit.horizon} rows ahead."
    return _noting(found, note)
