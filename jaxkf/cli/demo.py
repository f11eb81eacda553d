"""`jaxkf demo`."""

import dataclasses
from pathlib import Path

import jax.numpy as jnp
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


def demo(context: Context, seed: Seed = 0, out: Out = Path("jaxkf-demo")) -> None:
    """Simulate a repressilator whose parameters drift, recover them from a wrong guess, and write a report."""
    check_out(out)
    model, params = repressilator()
    drifting = params | {"alpha": lambda t: 500 * (1 + 0.3 * jnp.sin(2 * np.pi * t / 40)), "beta": lambda t: 5 - t / 30}
    times = np.arange(300, dtype=np.float64) / 5
    path = jaxkf.simulate(model, drifting, None, times=times, noise=False)
    ys = np.random.default_rng(seed).normal(path.observations, params["noise_sd"])

    guess = {"alpha": jaxkf.Varying(700.0, 0), "alpha0": jaxkf.Free(0.7, 0), "beta": jaxkf.Varying(7.0, 0)}
    result = quiet_fit(model, params | guess, ys, times=times)

    notes = []
    for name in result.varies:
        true = drifting[name](times)
        low, high = result.interval(name)
        error = np.sqrt(np.mean((result.params[name](times) / true - 1) ** 2))
        covered = np.mean((low < true) & (true < high))
        notes.append(f"Against the truth, {name} is off by {error:.1%} (RMS), and its band covers {covered:.0%} of it.")
    view = view_of(result)
    outcome = analyse(Analysis.of(view), Source(("p1", "p2", "p3")), hold_out=False)
    outcome = dataclasses.replace(outcome, notes=tuple(notes), truth=Truth(drifting, np.asarray(path.states)))
    finish.publish(outcome, Run("A drifting repressilator", finish.command(context), None, search_of(view)), out)
