"""Two forms of the repressilator for a recording, each set up for the one-step likelihood."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxkf.fitting.terms.constant import Free
from jaxkf.fitting.terms.term import Unknown
from jaxkf.systems.repressilator import REACTIONS_AND_MORE
from jaxkf.systems.repressilator_start import Start, repressilator_for
from jaxkf.systems.rings.cell import CELL
from jaxkf.types import Measurements, Numbers, Times

_MOLECULES = 30.0
_GENTLE_CYCLE = {"alpha": 5.0, "n": 3.5, "beta": 0.5}  # the noise of a cell, and not its cycle, makes tall pulses
_LEAST_AMOUNT = 0.05  # at the start, in units of the repression threshold


def ring_of_molecules(ys: Measurements, times: Times, *, fixed: Mapping[str, Numbers]) -> Start:
    """Three equal genes, with the noise of their molecules' births and deaths beside a little `process_sd`."""
    plain = repressilator_for(ys, times, fixed=fixed)
    process_sd = dataclasses.replace(plain.params["process_sd"], _is_incidental=True)
    noise = {
        "molecules": _positive(_MOLECULES, 1.5),
        "process_sd": dataclasses.replace(process_sd, start=process_sd.start / 10),
    }
    return plain._replace(model=REACTIONS_AND_MORE, params=plain.params | noise | dict(fixed), horizon=1)


def repressilator_cell_for(ys: Measurements, times: Times, *, fixed: Mapping[str, Numbers] | None = None) -> Start:
    """The repressilator in a living cell, set up for `fit` as by `repressilator_for`, but with a horizon of 1.

        d log m_i = rate (log(c (alpha_i / (1 + p_j^n) + alpha0)) - log m_i) dt + noise
        d log p_i = rate beta_i (m_i / p_i - 1) dt + noise,    c = 1 + tanh(activity)
        y = offset + gain p[reporters] + noise

    The states are the logarithms, so no amount is negative. `alpha` and `beta` are geometric means over the genes, and
    `alpha_ratios` and `beta_ratios` compare the second and the third gene with the first. Each mRNA fluctuates by the
    share `mrna_sd`, and each protein by `process_sd` in the time 1 / rate. The cell's `activity` has the sd
    `activity_sd` and lasts `activity_time` / rate. The sensor's variance is `noise_sd`^2 + `noise_floor`^2.

    >>> times = np.arange(200.0)
    >>> start = repressilator_cell_for(np.exp(np.cos(2 * np.pi * times / 50)), times)
    >>> start.model.state_names[3], round(start.period)
    ('log_p1', 50)
    """
    fixed = dict(fixed or {})
    readings = np.asarray(ys, float).reshape(np.shape(ys)[0], -1)
    of_cycle = {name: fixed[name] for name in fixed.keys() & {*_GENTLE_CYCLE, "alpha0", "rate", "gain", "reporters"}}
    plain = repressilator_for(readings, times, fixed=_GENTLE_CYCLE | of_cycle)
    start = {name: each.start if isinstance(each, Unknown) else each for name, each in plain.params.items()}
    spread = np.nanstd(readings, axis=0)
    kinetics = {
        "alpha": _positive(start["alpha"], 1.5),
        "alpha0": _positive(np.divide(start["alpha"], 300), 1.5),
        "beta": _positive(start["beta"], 0.5),
        "n": Free(start["n"], lower=1, prior_sd=0.5),
        "rate": _positive(start["rate"], 1.0),
        "alpha_ratios": _positive(np.ones(2), 0.5, _is_incidental=True),
        "beta_ratios": _positive(np.ones(2), 0.3, _is_incidental=True),
    }
    noise = {
        "mrna_sd": _positive(0.25, 1.0, _is_incidental=True),
        "process_sd": _positive(0.04, 1.0, _is_incidental=True),
        "activity_sd": _positive(0.15, 1.0, _is_incidental=True),
        "activity_time": 4.0,
        "noise_sd": _positive(np.maximum(start["noise_sd"], spread / 10), 1.5),
        "noise_floor": np.zeros_like(spread),
    }
    offset = plain.params["offset"]
    if isinstance(offset, Free):
        offset = Free(np.nanmin(readings, axis=0) - spread / 10, prior_sd=spread)
    sensor = {"gain": _positive(start["gain"], 1.5), "offset": offset, "reporters": start["reporters"]}
    first = {"initial": np.r_[np.log(np.maximum(start["initial"], _LEAST_AMOUNT)), 0], "initial_sd": 1.0}
    return Start(CELL, kinetics | sensor | noise | first | fixed, 1, plain.period)


def _positive(start: Numbers, prior_sd: float, _is_incidental: bool = False) -> Free:
    return Free(start, lower=0, prior_sd=prior_sd, _is_incidental=_is_incidental)
