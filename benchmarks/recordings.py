"""Do curves stay within reach on real recordings? JAXKF_DATA=... python -m benchmarks.recordings [wells] [input]

It prints each fit's verdict, and draws the answers over the data in benchmark-results/.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxkf
from jaxkf import Free, Varying

OUT = Path("benchmark-results")


def hopf(x, p, t, u):
    pull = 0.1 * (1 - x @ x)
    turn = 2 * jnp.pi / p["period"]
    return jnp.stack([pull * x[0] - turn * x[1], pull * x[1] + turn * x[0]])


HOPF = jaxkf.Model(
    jaxkf.ODE(hopf),
    jaxkf.Observation(lambda x, p, t, u: p["baseline"] + p["amplitude"] * x[0], cov=lambda x, p, t, u: p["sd"] ** 2),
    lambda p: jaxkf.Gaussian(jnp.stack([jnp.cos(p["phase"]), jnp.sin(p["phase"])])),
)


def fit_well(hours, counts, **limit):
    slow = pd.Series(counts).rolling(144, center=True, min_periods=1).mean().to_numpy()
    wave = np.nanmean((counts - slow) * np.exp(-2j * np.pi * hours / 25))
    params = {
        "period": Varying(25.0, 0, **limit),
        "amplitude": Varying(2 * abs(wave), 0, **limit),
        "baseline": Varying(np.nanmean(counts), **limit),
        "phase": Free(np.angle(wave)),
        "sd": Free(np.nanstd(counts) / 10, 0),
    }
    return jaxkf.fit(HOPF, params, counts, times=hours, progress=False)


def wells(folder, **limit):
    table = pd.read_csv(folder / "rhythms" / "lumicycle.csv")
    hours, names = table["TimesH"].to_numpy(), table.columns[2:]
    figure, rows = plt.subplots(len(names), 4, figsize=(16, 2 * len(names)), layout="constrained")
    for name, (data, *panels) in zip(names, rows, strict=True):
        start, counts = time.perf_counter(), table[name].to_numpy(float)
        fit = fit_well(hours, counts, **limit)
        fit.fitted().plot(ax=data)
        data.plot(hours, counts, "k.", markersize=1)
        data.set_title(f"Well {name}: {fit.verdict}")
        for curve, ax in zip(fit.varies, panels, strict=True):
            fit.plot(curve, ax=ax).set_title(f"{curve}, p = {fit.varies[curve]:.2g}")
        periods = fit.params["period"](hours)
        print(
            f"Well {name}: a period of {periods.min():.3g} to {periods.max():.3g}; {time.perf_counter() - start:.0f} s"
        )
        print(*(f"    {each.severity}: {each.problem}" for each in fit.concerns), sep="\n", flush=True)
    figure.savefig(OUT / f"wells{'-limited' if limit else ''}.png", dpi=70)


def jak_stat(x, p, t, u):
    """Swameye and others, PNAS 100:1028, 2003, with a chain of ten steps for the time in the nucleus."""
    activated, paired, imported = p["k1"] * p["input"] * x[0], p["k2"] * x[1] ** 2, p["k3"] * x[2]
    nucleus = jnp.append(imported, p["k4"] * x[3:-1]) - p["k4"] * x[3:]
    return jnp.concatenate(
        [jnp.stack([2 * p["k4"] * x[-1] - activated, activated - 2 * paired, paired - imported]), nucleus]
    )


def blots(x, p, t, u):
    active = x[1] + 2 * x[2]
    return jnp.stack([p["input"], p["scale_active"] * active, p["scale_total"] * (x[0] + active)])


JAK_STAT = jaxkf.Model(
    jaxkf.ODE(jak_stat), jaxkf.Observation(blots, cov=lambda x, p, t, u: u**2), jaxkf.Gaussian(np.eye(13)[0])
)


def fit_input(folder):
    """The fit, the times and the measurements. The input's measurements have an sd of 0.0274 plus a tenth."""
    table = pd.read_csv(folder / "petab" / "Swameye_PNAS2003" / "swameye2003_measurements.tsv", sep="\t")
    ys, sds = (table.pivot(index="time", columns="observableId", values=x) for x in ("measurement", "noiseParameters"))
    sds["pEpoR_au"] = 0.0274 + 0.1 * ys["pEpoR_au"]
    starts = {"k1": 2.0, "k2": 1.0, "k3": 0.2, "k4": 1.5, "scale_active": 1.25, "scale_total": 0.95}
    params = {"input": Varying(0.3, 0)} | {name: Free(start, 0, prior_sd=2.0) for name, start in starts.items()}
    times = ys.index.to_numpy(float)
    fit = jaxkf.fit(JAK_STAT, params, ys.to_numpy(), times=times, inputs=sds.fillna(1).to_numpy(float), progress=False)
    return fit, times, ys


def vanishing_input(folder):
    fit, times, ys = fit_input(folder)
    print(
        fit, f"\nAfter t = 40 the input's band reaches {fit.interval('input', np.linspace(40, 60, 81))[1].max():.3g}."
    )
    ax = fit.plot("input", ax=plt.figure().add_subplot())
    ax.plot(times, ys["pEpoR_au"], "k.")
    ax.figure.savefig(OUT / "input.png", dpi=70)


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # the verdicts say it
    OUT.mkdir(exist_ok=True)
    studies = {"wells": wells, "limited": lambda folder: wells(folder, timescale=24.0), "input": vanishing_input}
    for name in sys.argv[1:] or studies:
        studies[name](Path(os.environ["JAXKF_DATA"]))


if __name__ == "__main__":
    main()
