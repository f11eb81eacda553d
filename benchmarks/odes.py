"""The ODE sections of `benchmarks.speed`: beside C, diffrax inside a scan, and libroadrunner."""

import ctypes
import dataclasses
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf
from benchmarks import measure, scenarios, stiff_models
from benchmarks.measure import Line

THETA, TOLERANCE = np.array([500.0, 5.0, scenarios.ALPHA0]), 1e-7
Q, R, P0 = 1e-3, scenarios.NOISE_SD**2, 1e-2


def with_curves(x, p, t, u):
    theta = p["theta"]
    alpha, beta = theta[0] * (1 + 0.3 * jnp.sin(2 * np.pi * t / 40)), theta[1] + jnp.cos(t / 20)
    return scenarios.drift(x, {"alpha": alpha, "beta": beta, "alpha0": theta[2]}, t, u)


START = scenarios.MODEL.initial.mean
RING = jaxkf.Model(jaxkf.ODE(with_curves, Q), jaxkf.Observation(lambda x, *_: x[3:], R), jaxkf.Gaussian(START, P0))


def ours(verb, times):
    return lambda theta, ys: verb(RING, {"theta": theta}, ys, times=times)


def in_c(times):
    """The filter, and a function that counts its evaluations of the drift."""
    with tempfile.TemporaryDirectory() as folder:
        flags = "-O3 -march=native -shared -fPIC".split()
        subprocess.run(
            ["cc", *flags, Path(__file__).with_name("ode_ekf.c"), "-o", f"{folder}/ekf.so", "-lm"], check=True
        )
        library = ctypes.CDLL(f"{folder}/ekf.so")
    array, number = np.ctypeslib.ndpointer(float, flags="C"), ctypes.c_double
    library.ode_ekf.argtypes, library.ode_ekf.restype = [ctypes.c_int, *[array] * 4, *[number] * 4, array], number

    def run(theta, ys):
        means = np.empty((len(ys), 6))
        return library.ode_ekf(len(ys), times, ys, theta, START, Q, R, P0, TOLERANCE, means), means

    return run, lambda: ctypes.c_long.in_dll(library, "evaluations").value


def with_diffrax(times):
    """The textbook filter and smoother, with diffrax solving the same equations in each row of a scan."""
    import diffrax

    def rate(t, state, theta):
        x, F, gained = state
        drift = lambda x: with_curves(x, {"theta": theta}, t, None)
        A = jax.jacfwd(drift)(x)
        return drift(x), A @ F, A @ gained + gained @ A.T + Q * jnp.eye(6)

    def step(theta, carry, row):
        (mean, cov), (start, end, y) = carry, row
        control = diffrax.PIDController(rtol=TOLERANCE, atol=TOLERANCE)
        fresh = mean, jnp.eye(6), jnp.zeros((6, 6))
        solved = diffrax.diffeqsolve(
            diffrax.ODETerm(rate),
            diffrax.Dopri5(),
            start,
            end,
            None,
            fresh,
            theta,
            stepsize_controller=control,
            max_steps=256,
        )
        predicted, F, gained = (x[0] for x in solved.ys)
        prior = F @ cov @ F.T + gained
        total = prior[3:, 3:] + R * jnp.eye(3)
        gain = jnp.linalg.solve(total, prior[3:]).T
        after = predicted + gain @ (y - predicted[3:]), prior - gain @ total @ gain.T
        return after, (
            jax.scipy.stats.multivariate_normal.logpdf(y, predicted[3:], total),
            after,
            (predicted, prior, F),
        )

    def run(theta, ys):
        rows = np.r_[times[0], times[:-1]], times, ys
        return jax.lax.scan(partial(step, theta), (START, P0 * jnp.eye(6)), rows)[1]

    def back(later, row):
        (mean, cov), (predicted, prior, F) = row
        gain = jnp.linalg.solve(prior, F @ cov).T
        return ((mean + gain @ (later[0] - predicted), cov + gain @ (later[1] - prior) @ gain.T),) * 2

    def smooth(theta, ys):
        _, filtered, predictions = run(theta, ys)
        take = lambda tree, rows: jax.tree.map(lambda x: x[rows], tree)
        rows = take(filtered, slice(-1)), take(predictions, slice(1, None))
        return jax.lax.scan(back, take(filtered, -1), rows, reverse=True)[1]

    return lambda theta, ys: run(theta, ys)[0].sum(), smooth


def timed(task, calls, unit, floors=None, rtol=1e-5):
    """Check that the calls' first results agree, then time them. `unit` is a name and its length in seconds."""
    answers = {name: np.asarray(jax.tree.leaves(call())[0]) for name, call in calls.items()}
    for name, answer in answers.items():
        expected = answers["jaxkf"][: len(answer)] if answer.ndim else answers["jaxkf"]
        if not np.abs(answer - expected).max() <= rtol * np.abs(expected).max():
            raise AssertionError(f"{task}: {name} gives {answer}, and jaxkf {expected}")
    return Line(task, unit[0], {name: x / unit[1] for name, x in measure.best_times(calls).items()}, floors or {})


def beside_value(gradient, value, floor):
    """A gradient's line, with the value's cost as one more peer."""
    return gradient._replace(costs=gradient.costs | {"its value": value}, floors=gradient.floors | {"its value": floor})


def ode_filter():
    times, ys = scenarios.measured("two waves", 0)
    likelihood, (peer, peer_smoother), per_row = ours(jaxkf.log_likelihood, times), with_diffrax(times), ("us", 3e-4)
    call = lambda fn: partial(jax.jit(fn), THETA, ys)
    calls = {"jaxkf": call(likelihood), "diffrax": call(peer)}
    calls |= {"C": partial(in_c(times)[0], THETA, ys)} if shutil.which("cc") else {}
    yield (value := timed("ODE with curves, a row", calls, per_row, {"C": 1 / 2.5} if "C" in calls else {}, 1e-6))
    calls = {"jaxkf": call(ours(jaxkf.smooth, times)), "diffrax": call(peer_smoother)}
    yield timed("its smoother", calls, per_row)
    calls = {"jaxkf": call(jax.grad(likelihood)), "diffrax": call(jax.grad(peer))}
    yield beside_value(timed("its gradient", calls, per_row, rtol=1e-4), value.costs["jaxkf"], 1 / 5)


def ode_compiling():
    """The best of three fresh processes each. They take turns, so that a busy moment does not fall on one alone."""
    for problem in ["ring", *["boehm"] * ("JAXKF_DATA" in os.environ)]:
        libraries = ("jaxkf", "diffrax") if problem == "ring" else ("jaxkf",)
        turns = {(name, what): [] for name in libraries for what in ("value", "gradient")}
        for case in 3 * list(turns):
            turns[case].append(measure.in_fresh_process("benchmarks.odes", problem, *case))
        value, gradient = (
            Line(f"compiling the {what}, {problem}", "s", {name: min(turns[name, what]) for name in libraries}, {})
            for what in ("value", "gradient")
        )
        yield value
        yield beside_value(gradient, value.costs["jaxkf"], 1 / 3 if problem == "ring" else None)


def with_roadrunner(problem):
    """The log-likelihood, with the states from the published SBML file through CVODE."""
    import roadrunner

    runner = roadrunner.RoadRunner(str(problem.sbml))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = TOLERANCE, 1e-12
    names, sensor = problem.model.state_names, problem.model.observation
    runner.timeCourseSelections = [f"[{name}]" for name in names]
    constants = [name for name in problem.nominal if name in runner.model.getGlobalParameterIds()]
    first = jax.jit(lambda p: problem.model.initial(p).mean)

    @jax.jit
    def score(states, p):
        at = lambda x: (sensor.fn(x, p, 0, None), sensor.cov(x, p, 0, None) ** 0.5)
        return jnp.nansum(jax.scipy.stats.norm.logpdf(problem.ys, *jax.vmap(at)(states))) + problem.log_jacobian

    def states(params, start):
        runner.reset()
        for name in constants:
            runner[name] = params[name]
        for name, value in zip(names, start, strict=True):
            runner[f"[{name}]"] = value
        return np.asarray(runner.simulate(times=problem.times))

    return lambda params: score(states(params, np.asarray(first(params))), params), states


def stiff_with_diffrax(problem):
    import diffrax

    model = problem.model

    def likelihood(p):
        term = diffrax.ODETerm(lambda t, x, _: model.dynamics.fn(x, p, t, None))
        control, save = diffrax.PIDController(rtol=TOLERANCE, atol=1e-12), diffrax.SaveAt(ts=problem.times)
        span = 0.0, problem.times[-1], None, model.initial(p).mean
        states = diffrax.diffeqsolve(term, diffrax.Kvaerno5(), *span, saveat=save, stepsize_controller=control).ys
        at = lambda x: (model.observation.fn(x, p, 0, None), model.observation.cov(x, p, 0, None) ** 0.5)
        return jnp.nansum(jax.scipy.stats.norm.logpdf(problem.ys, *jax.vmap(at)(states))) + problem.log_jacobian

    return likelihood


def stiff():
    """libroadrunner is timed on its simulations alone, and its gradient as one more of them for each parameter."""
    if "JAXKF_DATA" not in os.environ:
        return
    for problem in (load(os.environ["JAXKF_DATA"]) for load in (stiff_models.boehm, stiff_models.elowitz)):
        (peer, states), nominal = with_roadrunner(problem), problem.nominal
        answer, start = float(peer(nominal)), np.asarray(problem.model.initial(nominal).mean)
        named = lambda vector, problem=problem: problem.nominal | dict(zip(problem.estimated, vector, strict=True))
        vector = np.array([nominal[name] for name in problem.estimated])
        value = lambda vector, problem=problem, named=named: problem.log_likelihood(named(vector))
        calls = {
            "jaxkf": partial(jax.jit(value), vector),
            "diffrax": partial(jax.jit(stiff_with_diffrax(problem)), nominal),
        }
        calls["libroadrunner"] = lambda answer=answer, run=partial(states, nominal, start): (answer, run())
        yield (line := timed(f"stiff, {problem.name}", calls, ("ms", 1e-3), {"libroadrunner": 1 / 2}))
        both = timed("with its gradient", {"jaxkf": partial(jax.jit(jax.value_and_grad(value)), vector)}, ("ms", 1e-3))
        differences = {"libroadrunner": (1 + len(vector)) * line.costs["libroadrunner"]}
        yield both._replace(costs=both.costs | differences, floors={"libroadrunner": 1})


def network(n, noise):
    """n species, each made under repression by another, decaying, and binding a third into a fourth."""
    rng = np.random.default_rng(n)
    repressor, partner, product = (rng.permutation(n) for _ in range(3))
    source = np.argsort(product)

    def drift(x, p, t, u):
        binding = 0.2 * x * x[partner]
        return p["a"] / (1 + x[repressor] ** 2) - x - binding + binding[source] / 2

    sensor = jaxkf.Observation(lambda x, *_: x[:4], 0.01)
    return jaxkf.Model(jaxkf.ODE(drift, noise), sensor, jaxkf.Gaussian(rng.uniform(0.5, 2, n), noise))


def networks():
    times = 0.25 * np.arange(100)
    for n in (10, 15, 16, 20, 50):
        noisy, certain = network(n, 1e-2), network(n, 0.0)
        ys = jaxkf.simulate(noisy, {"a": 4.0}, 0, times=times).observations
        stiffly = dataclasses.replace(certain, dynamics=dataclasses.replace(certain.dynamics, solver="stiff"))
        value = lambda model, ys=ys: lambda a: jaxkf.log_likelihood(model, {"a": a}, ys, times=times)
        runs = {"jaxkf": value(noisy), "its gradient": jax.grad(value(noisy))}
        runs |= {"without noise": value(certain), "the same, stiff": value(stiffly)}
        costs = measure.best_times({name: partial(jax.jit(run), 4.0) for name, run in runs.items()}, 3)
        yield Line(f"reaction network of {n} states, a row", "us", {name: 1e4 * x for name, x in costs.items()}, {})


def first_call(problem, library, what):
    if problem == "ring":
        times, ys = scenarios.TIMES, np.ones((len(scenarios.TIMES), 3))
        fn, args = ours(jaxkf.log_likelihood, times) if library == "jaxkf" else with_diffrax(times)[0], (THETA, ys)
    else:
        published = stiff_models.boehm(os.environ["JAXKF_DATA"])
        fn, args = published.log_likelihood, (published.nominal,)
    jax.jit(lambda x: x + 1)(THETA).block_until_ready()  # starting XLA is nobody's cost
    return measure.seconds(lambda: jax.jit(jax.grad(fn) if what == "gradient" else fn).lower(*args).compile() and None)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(first_call(*sys.argv[1:]))
