"""The fits on which the search is judged: real recordings, published problems, and simulations from rough starts."""

import importlib
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import jaxkf
from benchmarks import calibration, experiments, published, recordings, scenarios
from jaxkf import Free, RandomEffect, Series, Varying
from jaxkf.noise import LogNormal, Normal, Poisson, StudentT


class Case(NamedTuple):
    model: jaxkf.Model
    params: dict
    ys: object
    options: dict

    def fit(self, **options):
        return jaxkf.fit(self.model, self.params, self.ys, progress=False, **self.options | options)


def case(model, params, ys, **options):
    return Case(model, params, ys, options)


def positive(**starts):
    return {name: Free(start, 0) for name, start in starts.items()}


def example(name):
    sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
    return importlib.import_module(name)


def predation(x, p, t, u):
    return jnp.array([p["alpha"] - p["beta"] * x[1], p["delta"] * x[0] - p["gamma"]]) * x


PELTS = jaxkf.Model(
    jaxkf.ODE(predation),
    jaxkf.Observation(lambda x, *_: x, noise=LogNormal("sd")),
    lambda p: jaxkf.Gaussian(p["first"]),
)


def lynx(folder, **options):
    pelts = jaxkf.read_table(folder / "lynx_hare.csv", columns=["Hare", "Lynx"])
    guess = positive(alpha=1.0, beta=0.05, gamma=1.0, delta=0.05, sd=0.5, first=pelts.values[0])
    return case(PELTS, guess, pelts.values, times=pelts.times, **options)


def outbreak(x, p, t, u):
    susceptible, exposed, infectious = x[:3]
    infections = p["R0"] / 5.61 * jnp.exp(-p["decay"] * (t - p["onset"])) * susceptible * infectious / 1e6
    onsets, ends = exposed / 5.3, infectious / 5.61
    return jnp.array([-infections, infections - onsets, onsets - ends, onsets, p["fatal"] * ends])


EBOLA = jaxkf.Model(
    jaxkf.ODE(outbreak),
    jaxkf.Observation(lambda x, *_: x[3:], noise=Poisson()),
    jaxkf.Gaussian([1e6 - 1, 0, 1, 1, 0]),
    start="onset",
)


def ebola(folder):
    table = jaxkf.read_table(folder / "ebola_2014.csv", columns=["SierraLeone_Cases", "SierraLeone_Death"])
    seen = ~np.isnan(table.values).all(1)
    days = table.times[seen]
    guess = positive(R0=2.0, decay=0.005) | {"fatal": Free(0.5, 0, 1), "onset": Free(days[0] - 40, upper=days[0])}
    return case(EBOLA, guess, table.values[seen], times=days)


def waves(x, p, t, u):
    exposed, infectious, _ = x
    return jnp.stack([p["beta"] * infectious - exposed / 5.3, exposed / 5.3 - infectious / 5.61, exposed / 5.3])


WAVES = jaxkf.Model(
    jaxkf.ODE(waves),
    jaxkf.Observation(lambda x, *_: x[2], noise=Normal("sd")),
    jaxkf.Gaussian([20.0, 20, 49], cov=100.0),
)


def guinea(folder):
    table = jaxkf.read_table(folder / "ebola_2014.csv", columns="Guinea_Cases")
    return case(WAVES, {"beta": Varying(0.27, 0), "sd": Free(10.0, 0)}, table.values, times=table.times)


def well(folder, name):
    table = jaxkf.read_table(folder / "plate_reader_od600.csv", columns=name)
    return case(*jaxkf.systems.growth_for(table.values, table.times, blank=0.087), table.values, times=table.times)


def ring(folder, file):
    table = jaxkf.read_table(folder / file)
    start = jaxkf.systems.repressilator_for(table.values, table.times)
    return case(start.model, start.params, table.values, times=table.times, horizon=start.horizon)


def covid(folder):
    table = jaxkf.read_table(folder / "covid_germany_2020.csv")
    days = table.times - table.times[0]
    guess = {"beta": Varying(0.2, 0), "weekday": Free(np.zeros(6))} | positive(size=5.0, first=10.0)
    return case(example("epidemic").model, guess, table.values[:, -1], times=days, inputs=days.astype(int) % 7)


def river(folder):
    table, module = jaxkf.read_table(folder / "rainfall_runoff.csv"), example("river_flow")
    year = slice(366, 731)
    rain, flow = np.nan_to_num(table.values[year, 0]), table.values[year, -1]
    guess = {name: Free(value, 0, prior_sd=2.0) for name, value in module.GUESS.items()}
    guess["start"] = np.log([flow[0], flow.mean() / rain.mean()])
    return case(module.MODEL, guess, flow, times=table.times[year], inputs=rain)


def phenobarbital(folder):
    columns = {"by": "ID", "time": "TIME", "columns": "DV", "inputs": ["AMT", "WGT", "APGR"], "missing": "0"}
    module = example("population_doses")
    return case(module.model, module.unknowns, jaxkf.read_series(folder / "phenobarbital.dta", **columns))


def absorption(x, p, t, u):
    depot, gut, body = x
    return jnp.stack([-p["ktr"] * depot, p["ktr"] * depot - p["ka"] * gut, p["ka"] * gut - p["CL"] / p["V"] * body])


WARFARIN = jaxkf.Model(
    jaxkf.ODE(absorption),
    jaxkf.Observation(lambda x, p, t, u: x[2] / p["V"], noise=Normal("added", relative="relative")),
    jaxkf.Gaussian(np.zeros(3)),
    events=[jaxkf.Event(lambda x, p, t, u: x.at[0].add(u))],
)


def warfarin(folder, rates=(1.0, 1.0)):
    """The concentrations alone. The two rates of absorption can be swapped without changing any prediction."""
    table = pd.read_csv(folder / "warfarin.csv", na_values=".")
    subjects = {
        label: Series(rows["DV"].to_numpy(), times=rows["TIME"].to_numpy(), inputs=rows["AMT"].fillna(0).to_numpy())
        for label, rows in table[table["DVID"] != 2].groupby("ID")
    }
    guess = {name: RandomEffect(start, 0) for name, start in zip(("ktr", "ka"), rates, strict=True)}
    guess |= {"CL": RandomEffect(0.1, 0), "V": RandomEffect(10.0, 0)}
    return case(WARFARIN, guess | positive(added=0.5, relative=0.1), subjects)


def circadian(folder):
    table = pd.read_csv(folder / "rhythms" / "lumicycle.csv")[24::3]
    hours, counts = table["TimesH"].to_numpy(), table.iloc[:, 5].to_numpy(float)
    wave = np.nanmean((counts - np.nanmean(counts)) * np.exp(-2j * np.pi * (hours - hours[0]) / 25))
    slow = partial(Varying, timescale=24.0)
    guess = {"period": slow(25.0, 0), "amplitude": slow(2 * abs(wave), 0), "baseline": slow(np.nanmean(counts))}
    guess |= {"phase": Free(np.angle(wave)), "sd": Free(np.nanstd(counts) / 10, 0)}
    return case(recordings.HOPF, guess, counts, times=hours)


LEVEL = jaxkf.linear(1.0, 1.0, lambda x, p, t, u: p["q"], lambda x, p, t, u: p["r"], jaxkf.Gaussian(0.0, cov=1e12))


def nile(folder):
    from statsmodels.datasets import nile

    return case(LEVEL, positive(r=1000.0, q=1000.0), nile.load().data["volume"].to_numpy())


def repressilator(folder, truth, **options):
    times, ys = scenarios.measured(truth, 0)
    return case(scenarios.MODEL, scenarios.GUESS, ys, times=times, **options)


def constant_ring(folder, alpha, beta):
    times, ys = scenarios.measured("constant", 1)
    return case(scenarios.MODEL, positive(alpha=alpha, beta=beta, alpha0=2.0, sd=5.0), ys, times=times)


LOGISTIC = jaxkf.Model(
    jaxkf.ODE(lambda x, p, t, u: p["rate"] * x * (1 - x / p["capacity"]), cov=1e-6),
    jaxkf.Observation(lambda x, *_: x, noise=Normal("sd")),
    jaxkf.Gaussian(0.05, cov=1e-4),
)


def logistic(folder, rate, capacity):
    hours, truth = np.linspace(0, 20, 100), {"rate": 0.8, "capacity": lambda t: 1 + t / 20, "sd": 0.01}
    ys = jaxkf.simulate(LOGISTIC, truth, 0, times=hours).observations
    return case(LOGISTIC, positive(rate=rate, sd=0.01) | {"capacity": Varying(capacity, 0)}, ys, times=hours)


def few_rows(folder, **options):
    times = np.arange(8.0)
    ys = np.random.default_rng(0).normal(5 * np.exp(-0.5 * times) + 1, 0.2)
    guess = {"a": Free(3.0), "c": Free(0.5)} | positive(k=1.0, sd=1.0)
    return case(calibration.DECAY, guess, ys, times=times, **options)


def campaigns(folder):
    rng, times = np.random.default_rng(0), scenarios.SPACINGS["two campaigns"]
    inputs = rng.normal(size=len(times))
    ys = rng.normal((1 + 0.5 * np.sin(np.arange(len(times)) / 15)) * inputs, 0.2)
    return case(scenarios.REGRESSION, {"b": Varying(0.5), "sd": Free(1.0, 0)}, ys, times=times, inputs=inputs)


TANK, ROBUST_TANK = experiments.tank(Normal("sd")), experiments.tank(StudentT("sd", 4))


def tank(folder, model, inflow, **kind):
    ys = jaxkf.simulate(model, {"inflow": inflow, "sd": 0.3}, 0, times=np.arange(150.0)).observations
    return case(model, {"inflow": Varying(0.0, **kind), "sd": Free(1.0, 0)}, ys)


COUNTS = experiments.wandering(Poisson())


def counts(folder, **options):
    ys = jaxkf.simulate(COUNTS, {"level": 3.0, "kept": 0.8}, 0, times=range(200)).observations
    return case(COUNTS, {"level": Free(1.0), "kept": Free(0.5)}, ys, **options)


def cells(folder):
    return case(*experiments.cells(20, 0).args)


def molecules(folder):
    ys, guess = scenarios.few_molecules(0)
    return case(scenarios.MOLECULAR, guess, ys, times=scenarios.TIMES)


class Published(NamedTuple):
    problem: object
    starts: int

    def fit(self, **options):
        return self.problem.fit(starts=self.starts, key=0, progress=False, **options)


def petab(folder, name, starts):
    return Published(jaxkf.read_petab(published.file_of(folder, name)), starts)


CASES: dict[str, Callable] = {
    "lynx": lynx,
    "lynx, 2 starts": partial(lynx, starts=2, key=4),
    "Ebola": ebola,
    "Ebola, a curve": guinea,
    "well B9": partial(well, name="B9"),
    "well C3": partial(well, name="C3"),
    "CRISPRi ring": partial(ring, file="crisprlator.csv"),
    "Elowitz's ring": partial(ring, file="elowitz2000.csv"),
    "COVID": covid,
    "river": river,
    "phenobarbital": phenobarbital,
    "warfarin, equal rates": warfarin,
    "warfarin, unequal": partial(warfarin, rates=(1.5, 0.7)),
    "circadian well": circadian,
    "Nile": nile,
    "ring, curves": partial(repressilator, truth="wave"),
    "ring, curves, horizon": partial(repressilator, truth="step", horizon=8),
    "ring, 4 times off": partial(constant_ring, alpha=2000.0, beta=1.2),
    "ring, 10 times off": partial(constant_ring, alpha=50.0, beta=20.0),
    "ring of molecules": molecules,
    "logistic, too fast": partial(logistic, rate=3.0, capacity=0.5),
    "logistic, too slow": partial(logistic, rate=0.1, capacity=1.0),
    "8 rows": few_rows,
    "8 rows, L-BFGS": partial(few_rows, optimizer=optax.lbfgs()),
    "two campaigns": campaigns,
    "a jump": partial(tank, model=TANK, inflow=lambda t: jnp.sin(t / 25) + (t > 70.5), jumps=True),
    "heavy tails": partial(tank, model=ROBUST_TANK, inflow=lambda t: jnp.sin(t / 20)),
    "counts": counts,
    "20 cells": cells,
    "Boehm": partial(petab, name="Boehm", starts=20),
    "Bruno": partial(petab, name="Bruno", starts=4),
    "Blasi": partial(petab, name="Blasi", starts=4),
}
