"""`jaxkf demo`."""

import dataclasses
from pathlib import Path

import numpy as np
from typer import Context

import jaxkf
from jaxkf.cli import finish
from jaxkf.cli.options import Out, Seed, check_out
from jaxkf.cli.request import quiet_fit
from jaxkf.fitting.result import view_of
from jaxkf.report.course import Analysis
from jaxkf.report.outcome import Truth, analyse
from jaxkf.report.page import Run, search_of
from jaxkf.report.source import Source
from jaxkf.systems import repressilator

_DRIFTING = {"alpha": lambda t: 500 * (1 + 0.3 * np.sin(2 * np.pi * t / 40)), "beta": lambda t: 5 - t / 30}


def demo(context: Context, seed: Seed = 0, out: Out = Path("jaxkf-demo")) -> None:
    """Simulate a repressilator whose parameters drift, recover them from a wrong guess, and write a report."""
    check_out(out)
    model, params = repressilator()
    times = np.arange(300, dtype=np.float64) / 5
    states = _true_states(params, times)
    ys = np.random.default_rng(seed).normal(states[:, 3:], params["noise_sd"])

    guess = {"alpha": jaxkf.Varying(700.0, 0), "alpha0": jaxkf.Free(0.7, 0), "beta": jaxkf.Varying(7.0, 0)}
    result = quiet_fit(model, params | guess, ys, times=times)

    notes = []
    for name in result.varies:
        true = _DRIFTING[name](times)
        low, high = result.interval(name)
        error = np.sqrt(np.mean((np.asarray(result.params[name](times)) / true - 1) ** 2))
        covered = np.mean((low < true) & (true < high))
        notes.append(f"Against the truth, {name} is off by {error:.1%} (RMS), and its band covers {covered:.0%} of it.")
    view = view_of(result)
    # The truth is known, and is a better check than held-out rows or simulations.
    outcome = analyse(Analysis.of(view), Source(("p1", "p2", "p3")), hold_out=False, simulates=False)
    outcome = dataclasses.replace(outcome, notes=tuple(notes), truth=Truth(_DRIFTING, states))
    finish.publish(outcome, Run("A drifting repressilator", finish.command(context), None, search_of(view)), out)


def _true_states(params: dict, times: np.ndarray) -> np.ndarray:
    """(T, 6), by SciPy: it owes nothing to the code that is on show, and compiles nothing."""
    from scipy.integrate import odeint

    def drift(x: np.ndarray, t: float) -> np.ndarray:
        mrna, protein = x[:3], x[3:]
        transcription = _DRIFTING["alpha"](t) / (1 + protein[[2, 0, 1]] ** params["n"]) + params["alpha0"]
        return np.concatenate([transcription - mrna, _DRIFTING["beta"](t) * (mrna - protein)])

    return odeint(drift, params["initial"], times)
