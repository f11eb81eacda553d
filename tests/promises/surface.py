"""What programs and stored files rely on, read off the installed jaxkf.

To record a release, run this file with that release importable, and then the tests that outputs.py describes:

    python tests/promises/surface.py tests/fixtures COMMIT
"""

import dataclasses
import inspect
import json
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import typer

import jaxkf
from jaxkf import Free, RandomEffect, Series, Varying
from jaxkf.cli.commands import app

REGRESSION = jaxkf.Model(
    jaxkf.Map(lambda x, p, t, u: x, cov=0.0),
    jaxkf.Observation(lambda x, p, t, u: x + p["a"] * u + jax.numpy.sum(p["b"]), cov=lambda x, p, t, u: p["r"]),
    jaxkf.Gaussian(0.0, cov=0.0),
)
TIMES = [1e9, 1e9 + 17.5, 1e9 + 40, 1e9 + 59]
DATES = pd.date_range("2024-03-01", periods=60, tz="Europe/Paris")
PETAB = Path(__file__).parents[1] / "fixtures" / "petab"


def arguments(fn):
    """Each argument's name, kind and default."""
    plain = lambda x: repr(x) if isinstance(x, int | float | str | tuple | None) else type(x).__name__
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else plain(p.default)]
        for p in inspect.signature(fn).parameters.values()
        if not p.name.startswith("_")
    ]


def functions():
    modules = {"": jaxkf, "systems.": jaxkf.systems, "classical.": jaxkf.classical, "noise.": jaxkf.noise}
    named = {prefix + name: getattr(module, name) for prefix, module in modules.items() for name in module.__all__}
    is_error = lambda value: isinstance(value, type) and issubclass(value, Exception)  # which has no signature
    return {name: arguments(value) for name, value in named.items() if callable(value) and not is_error(value)}


def members(result):
    """A result's public fields, and the arguments of its methods."""
    names = {name for name in dir(result) if not name.startswith("_")} - {"count", "index"}
    if dataclasses.is_dataclass(result):
        names |= {field.name for field in dataclasses.fields(result) if not field.name.startswith("_")}
    is_method = lambda name: inspect.isfunction(getattr(type(result), name, None))
    return {name: arguments(getattr(result, name)) if is_method(name) else None for name in sorted(names)}


def results():
    params, inputs = {"a": 1.0, "b": 0.0, "r": 1.0}, np.cos(np.arange(30.0))
    ys = np.sin(np.arange(30.0) ** 2)
    fit = jaxkf.fit(REGRESSION, params | {"a": Free(0.0)}, ys, inputs=inputs)
    estimate = jaxkf.smooth(REGRESSION, params, ys, inputs=inputs)
    forecast = jaxkf.forecast(REGRESSION, params, ys[:25], 5, inputs=inputs)
    found = {"fit": fit, "checks": fit.checks, "held_out": fit.held_out(), "estimate": estimate, "forecast": forecast}
    found |= {"status": estimate.status, "moments": forecast.states, "fitted": fit.fitted()}
    return {name: members(x) for name, x in (found | other_results(params, ys, inputs)).items()}


def other_results(params, ys, inputs):
    """Those of the readers, of simulations and of live steps, and the parts of saved fits."""
    model, _ = jaxkf.read_model(PETAB / "decay.xml")
    rows = {"times": np.arange(30.0), "inputs": inputs}
    saved = lambda name: jaxkf.load_fit(PETAB.parent / f"fit-format-2-{name}.npz")
    return {
        "model": model,
        "petab": jaxkf.read_petab(PETAB / "problem.yaml"),
        "table": jaxkf.read_table(PETAB / "measurements.tsv", time="time", columns="measurement"),
        "series": Series(ys),
        "belief": jaxkf.start(REGRESSION, params, input=1.0),
        "simulation": jaxkf.simulate(REGRESSION, params, 0, **rows),
        "scores": jaxkf.monte_carlo(REGRESSION, params, 0, runs=2, **rows),
        "gramian": jaxkf.observability(REGRESSION, params, ys[:, None], **rows),
        "population": saved("population").population["b"],
        "jump": saved("jumps").jumps["b"][0],
    }


def imported():
    """What the readers make of a model file and of a PEtab problem."""
    model, params = jaxkf.read_model(PETAB / "decay.xml")
    problem = jaxkf.read_petab(PETAB / "problem.yaml")
    return {
        "read_model": as_json({"states": model.state_names, "params": params}),
        "read_petab": as_json({"params": problem.params, "bounds": problem.bounds}),
    }


def as_json(value):
    return json.loads(json.dumps(value, default=lambda x: np.asarray(x).tolist()))


def flags():
    commands = typer.main.get_command(app).commands
    return {name: sorted(x for p in each.params for x in p.opts + p.secondary_opts) for name, each in commands.items()}


def readings(fit, times=TIMES):
    """The numbers that a user can get from a fit."""
    found = {
        name: getattr(fit, name)
        for name in "converged message log_likelihood aic bic degrees_of_freedom measurements varies robust horizon "
        "iterations starts starts_agreeing unidentified at_bound".split()
    }
    found["times"] = np.asarray(fit.times) if times is TIMES else None
    for name, error in fit.stderr.items():
        value = fit.params.get(name)  # None for a population's typical value
        found[name] = {
            "value": value(times) if callable(value) else value,
            "stderr": error(times) if callable(error) else error,
            "interval": fit.interval(name, times if callable(value) else None, 0.9),
        }
    found["fixed"] = {name: value for name, value in fit.params.items() if name not in fit.stderr}
    found["table"] = fit.to_pandas().drop(columns="note").to_numpy()
    found["over time"] = fit.to_pandas(times).to_dict("list")
    found["correlations"] = fit.correlations().to_numpy()
    found["second series"] = {name: x(times) if callable(x) else x for name, x in fit.params_of(1).items()}
    found["innovations"] = fit.checks and fit.checks.innovations
    return as_json(found)


def readings_of_format_2(fit):
    """`readings`, and those of what format 2 added: dates, jumps, populations and labels."""
    dated = isinstance(fit.times, pd.DatetimeIndex) or np.asarray(fit.times).dtype.kind == "M"
    when = str if dated else float
    found = readings(fit, DATES[[0, 17, 40, 59]] if dated else TIMES)
    found["times"] = [when(time) for time in fit.times]
    found["jumps"] = {name: [[when(time) for time in jump] for jump in jumps] for name, jumps in fit.jumps.items()}
    found["rows"] = list(fit.to_pandas().index)
    found["population"] = {
        name: {"typical": each.typical, "sd": each.sd, "intervals": [each.interval(), each.interval("sd")]}
        for name, each in fit.population.items()
    }
    return as_json(found)


def readings_of_format_3(fit):
    """`readings_of_format_2`, the verdict and the marginal likelihood."""
    concerns = {
        f"{number}": [each.code, each.severity, each.problem, each.advice] for number, each in enumerate(fit.concerns)
    }
    added = {"verdict": fit.verdict, "concerns": concerns, "marginal": fit.marginal_log_likelihood}
    return readings_of_format_2(fit) | as_json(added)


READINGS = {"1": readings, "2": readings_of_format_2, "3": readings_of_format_3}


def sample_fits():
    rng, times = np.random.default_rng(0), 1e9 + np.arange(60.0)
    inputs = rng.normal(size=60)
    ys = 2 * inputs + 3 + np.sin(np.arange(60) / 10) + rng.normal(0, 0.2, 60)
    run = lambda ys=ys, **params: jaxkf.fit(REGRESSION, {"r": Free(1.0, 0)} | params, ys, times=times, inputs=inputs)
    cells = [Series(ys[:n] + shift, times=times[:n], inputs=inputs[:n]) for n, shift in ((60, 0), (45, 1))]
    own = {"a": Free(1.0, per_series=True), "b": Varying([1.0], 0, per_series=True), "r": Free(1.0, 0)}
    stepped = ys + 5 * (np.arange(60) >= 35)
    dated = Series(stepped, times=DATES, inputs=inputs)
    mice = {f"mouse {k}": Series(ys[k::6] + k / 2, times=times[k::6], inputs=inputs[k::6]) for k in range(6)}
    return {
        "constants": run(a=Free(1.0, 0, 1.5), b=Free([1.0, 1.0]), label=[1, 2]),
        "curves": run(a=Varying(1.0, prior_sd=3.0), b=Varying(1.0, 0, 10, knots=8)),
        "float32": run(ys.astype(np.float32), a=Free(1.0), b=Varying(1.0)),
        "per-series": jaxkf.fit(REGRESSION, own, cells),
        "failed": run(a=Varying(1.0), b=np.nan),
        "jumps": run(stepped, a=Free(1.0), b=Varying(1.0, jumps=True)),
        "population": jaxkf.fit(REGRESSION, {"a": Free(1.0), "b": RandomEffect(1.0), "r": Free(1.0, 0)}, mice),
        "dates": jaxkf.fit(REGRESSION, {"a": 2.0, "b": Varying(1.0, jumps=True), "r": 0.04}, dated),
        "petab": jaxkf.read_petab(PETAB / "problem.yaml").fit(starts=3, key=0, progress=False),
    }


def record(folder, commit):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    for name, fit in sample_fits().items():
        fit.save(draft := folder / "draft.npz")
        version = json.loads(np.load(draft)["tree"].tobytes())["format_version"]
        path = draft.rename(folder / f"fit-format-{version}-{name}.npz")
        path.with_suffix(".json").write_text(json.dumps(READINGS[str(version)](jaxkf.load_fit(path))) + "\n")
    surface = {"functions": functions(), "results": results(), "flags": flags(), "imported": imported()}
    lines = [f"{json.dumps([kind, name, x])}\n" for kind, part in surface.items() for name, x in part.items()]
    (folder / f"released-{commit}.jsonl").write_text("".join(lines))


if __name__ == "__main__":
    record(Path(sys.argv[1]), sys.argv[2])
