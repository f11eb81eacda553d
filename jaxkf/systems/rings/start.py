"""Setting the repressilator in a cell up for a recording."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxkf.fitting.terms.constant import Free
from jaxkf.fitting.terms.term import Unknown
from jaxkf.systems.repressilator_start import Start, repressilator_for
from jaxkf.systems.rings.cell import CELL, QUICK_CELL
from jaxkf.types import Measurements, Numbers, Times

_MOLECULES = 30.0
_QUICK_CYCLE = {"alpha": 5.0, "n": 4.0, "beta": 0.2}  # without the mRNA's delay, only a steep switch oscillates
_LEAST_AMOUNT = 0.05  # at the start, in units of the repression threshold
_ANY_AMOUNT, _SHARE = 2.0, 0.2  # sds of a logarithm


def repressilator_cell_for(
    ys: Measurements, times: Times, *, fixed: Mapping[str, Numbers] | None = None, quick_mrna: bool = False
) -> Start:
    """The repressilator in a living cell, set up for `fit` as by `repressilator_for`, but with a horizon of 1.

        dm_i/dt = rate (activity (alpha_i / (1 + p_j^n) + alpha0) - m_i),    dp_i/dt = rate beta_i (m_i - p_i)

    The states are logarithms, so no amount is negative. `alpha` and `beta` are geometric means over the genes;
    `alpha_ratios` and `beta_ratios` compare the second and the third gene with the first. Beside the noise of its
    `molecules`, an mRNA fluctuates by the share `mrna_sd`, and a protein by `process_sd` in its lifetime. The log
    activity has the sd `activity_sd`, and lasts `activity_time` such lifetimes. The sensor's variance is
    `noise_sd`^2 + `noise_floor`^2. The first state, `initial`, is estimated too.

    Args:
        ys, times, fixed: as for `repressilator_for`.
        quick_mrna: each mRNA follows its promoter at once, times a burst that lasts 1 / rate. The first three states
            are the bursts' logarithms, and there is no `molecules`.

    >>> times = np.arange(200.0)
    >>> start = repressilator_cell_for(np.exp(np.cos(2 * np.pi * times / 50)), times)
    >>> start.model.state_names[3], round(start.period)
    ('log_p1', 50)
    """
    fixed = dict(fixed or {})
    readings = np.asarray(ys, float).reshape(np.shape(ys)[0], -1)
    of_cycle = {name: fixed[name] for name in fixed.keys() & {"alpha", "alpha0", "n", "gain", "reporters"}}
    of_time = {name: fixed[name] for name in fixed.keys() & {"beta", "rate"}}
    plain = repressilator_for(readings, times, fixed=_QUICK_CYCLE | of_cycle if quick_mrna else of_cycle | of_time)
    start: dict = {name: each.start if isinstance(each, Unknown) else each for name, each in plain.params.items()}
    initial = np.r_[np.log(np.maximum(start["initial"], _LEAST_AMOUNT)), 0]
    if quick_mrna:
        lifetime = (1 + 1 / start["beta"]) / start["rate"]  # the protein's stands for its mRNA's too
        beta = np.asarray(fixed.get("beta", 1 / (lifetime * fixed["rate"]) if "rate" in fixed else 1.0)).mean()
        start |= {"beta": beta, "rate": 1 / (lifetime * beta)}
        initial[:3] = 0
    params = _kinetics(start) | _sensor(start, plain.params["offset"], readings) | _noise(quick_mrna)
    params |= _first_state(initial, quick_mrna)
    return Start(QUICK_CELL if quick_mrna else CELL, params | fixed, 1, plain.period)


def _kinetics(start: dict) -> dict:
    """The unit of amount is hardly known, and moves alpha, alpha0, gain and molecules together. So their priors add up
    along one direction, and each has to be wide.
    """
    return {
        "alpha": _positive(start["alpha"], 2.0),
        "alpha0": _incidental(np.divide(start["alpha"], 300), 2.5),
        "beta": _positive(start["beta"], 0.7),
        "n": Free(start["n"], lower=1, prior_sd=0.5),
        "rate": _positive(start["rate"], 1.0),
        "alpha_ratios": _incidental(np.ones(2), 0.5),
        "beta_ratios": _incidental(np.ones(2), 0.3),
    }


def _sensor(start: dict, offset: Unknown, readings: np.ndarray) -> dict:
    spread = np.nanstd(readings, axis=0)
    if isinstance(offset, Free):
        offset = Free(np.nanmin(readings, axis=0) - spread / 10, prior_sd=spread)
    else:
        offset = dataclasses.replace(offset, _is_incidental=True)
    return {
        "gain": _positive(start["gain"], 4.0),
        "offset": offset,
        "reporters": start["reporters"],
        "noise_sd": _positive(np.maximum(start["noise_sd"], spread / 10), 1.5),  # a filter that is too sure gets lost
        "noise_floor": np.zeros_like(spread),
    }


def _noise(quick_mrna: bool) -> dict:
    fluctuations = {
        "mrna_sd": _incidental(0.2, 1.0),
        "process_sd": _incidental(0.05, 1.0),
        "activity_sd": _incidental(0.2, 1.0),
    }
    if quick_mrna:
        return fluctuations | {"activity_time": 2.0}
    return fluctuations | {"activity_time": _incidental(5.0, 1.0), "molecules": _incidental(_MOLECULES, 3.0)}


def _first_state(start: np.ndarray, quick_mrna: bool) -> dict:
    """Amounts that are known only within a large factor are estimated, and not left to the filter.

    It would linearise the first rows far from the truth, and their errors would move alpha several times over.
    """
    of_mrna = _SHARE if quick_mrna else _ANY_AMOUNT
    prior_sd = np.repeat([of_mrna, _ANY_AMOUNT, _SHARE], [3, 3, 1])
    return {"initial": Free(start, prior_sd=prior_sd, _is_incidental=True), "initial_sd": _SHARE}


def _positive(start: Numbers, prior_sd: float) -> Free:
    return Free(start, lower=0, prior_sd=prior_sd)


def _incidental(start: Numbers, prior_sd: float) -> Free:
    return Free(start, lower=0, prior_sd=prior_sd, _is_incidental=True)
