"""jaxkf beside its peers: python -m benchmarks.speed [SECTION ...] [--out DIR]

It runs on JAX's default device, so on a GPU where there is one. The exit status is 1 if a floor is missed.
"""

import argparse
import itertools
import shutil
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxkf
from benchmarks import measure, odes, peers, plates, reading
from benchmarks.measure import Line
from benchmarks.workloads import FORMS, LORENZ, REPRESSILATOR, dense_linear, ring

BOTH = (LORENZ, REPRESSILATOR)


def race(task, w, ys, runners, floors=None, *, per=None, slack=None):
    """Check that the answers agree over the second half of the rows, then time them, in ns per row."""
    theta, plain = jnp.asarray(w.theta), ("C", "filterpy", "statsmodels")
    calls = {name: partial(run if name in plain else jax.jit(run), theta, ys) for name, run in runners.items()}
    answers = {name: np.asarray(call()[0]) for name, call in calls.items()}
    late = {name: x[..., x.shape[-2] // 2 :, :] if x.ndim > 1 else x for name, x in answers.items()}
    for name, answer in late.items():
        error = np.sqrt(np.mean((answer - late["jaxkf"]) ** 2) / np.mean(late["jaxkf"] ** 2))
        if not error < (slack or (1e-4 if ys.dtype == float else 1e-3)):
            raise AssertionError(f"{task}: {name} differs from jaxkf by {error:.2g}")
    costs = {name: 1e9 * cost / (per or len(ys)) for name, cost in measure.best_times(calls).items()}
    return Line(f"{task}, {w.name}", "ns", costs, floors or {})


def series():
    for dtype in (np.float64, np.float32):
        for w, floor in zip((each.cast(dtype) for each in BOTH), (20, 16), strict=True):
            with jax.enable_x64(dtype == np.float64):
                runners = {"jaxkf": peers.ours(w), "dynamax": peers.dynamax(w), "kalman-py": peers.kalman_py(w)}
                runners |= {"cuthbert": peers.cuthbert(w)} | ({"C": peers.in_c(w)} if shutil.which("cc") else {})
                floors = {"dynamax": floor, "kalman-py": 1.5} if dtype == np.float64 else {}
                line = race(f"one series in {dtype.__name__}", w, w.data(10_000), runners, floors)
            yield line


def covariance_forms():
    for w in (each.written_with(form) for form in FORMS[1:] for each in BOTH):
        yield race("one series", w, w.data(10_000), {"jaxkf": peers.ours(w), "dynamax": peers.dynamax(w)})
    for n in (10, 30, 200):
        w = dense_linear(n).written_with("correlated")
        yield race("one series", w, w.data(rows_for(n)), {"jaxkf": peers.ours(w), "dynamax": peers.dynamax(w)})


def smoother():
    for w in BOTH:
        yield race(
            "smoother", w, w.data(10_000), {"jaxkf": peers.ours(w, jaxkf.smooth), "dynamax": peers.dynamax(w, True)}
        )


def slope_of(run):
    return lambda theta, ys: (jax.grad(lambda theta: run(theta, ys)[2])(theta),)


def gradient():
    for w, floor in zip(BOTH, (30, 20), strict=True):
        runners = {"jaxkf": slope_of(peers.ours(w)), "dynamax": slope_of(peers.dynamax(w))}
        yield race("gradient", w, w.data(10_000), runners, {"dynamax": floor})


def monte_carlo():
    for w, floor in zip(BOTH, (6, 4), strict=True):
        model, params, times = w.model(), {"theta": w.theta}, np.arange(200.0)
        draw = jax.vmap(
            lambda key, model=model, params=params, times=times: jaxkf.simulate(model, params, key, times=times)
        )
        ys = jax.jit(draw)(jax.random.split(jax.random.key(0), 1000)).observations
        runners = {
            name: jax.vmap(run(w), (None, 0)) for name, run in (("jaxkf", peers.ours), ("dynamax", peers.dynamax))
        }
        yield race("1,000 series under vmap", w, ys, runners, {"dynamax": floor}, per=200_000)
        calls = {"jaxkf": partial(jaxkf.monte_carlo, model, params, 0, times=times, runs=1000)}
        calls["dynamax"] = partial(jax.jit(runners["dynamax"]), w.theta, ys)
        costs = {name: 1e9 * cost / 200_000 for name, cost in measure.best_times(calls).items()}
        yield Line(f"monte_carlo, which also simulates and scores, {w.name}", "ns", costs, {})


def particles():
    for w in BOTH:
        runners = {
            "jaxkf": peers.ours(w, method=jaxkf.ParticleEKF(1000), key=0),
            "textbook": peers.textbook_particle_ekf(w, 1000),
            "cuthbert bootstrap": peers.cuthbert_bootstrap(w, 1000),
        }
        yield race("particle EKF per particle", w, w.data(200), runners, {"textbook": 2}, per=200_000, slack=0.1)


def rows_for(states):
    return 2000 if states < 50 else 12_000 // states


def sizes():
    for n in (2, 10, 15, 16, 30, 64, 200):
        for w in (dense_linear(n), ring(n))[: 1 + (n > 3)]:
            runners = {"jaxkf": peers.ours(w), "dynamax": peers.dynamax(w)}
            runners |= {"statsmodels": peers.statsmodels(w)} if "dense" in w.name else {}
            yield race("one series", w, w.data(rows_for(n)), runners, {"dynamax": 1} if n >= 10 else {})


def whole_fit():
    """dynamax has no fit for this model, so it gets SciPy's L-BFGS on its own gradient."""
    from scipy.optimize import minimize

    w = LORENZ
    ys, model, peer = w.data(2000), w.model(), peers.dynamax(w)
    cost = jax.jit(jax.value_and_grad(lambda z: -peer(jnp.exp(z), ys)[2]))
    calls = {
        "jaxkf": lambda: jaxkf.fit(model, {"theta": jaxkf.Free(1.4 * w.theta, 0)}, ys, progress=False).params["theta"],
        "dynamax": lambda: np.exp(minimize(cost, np.log(1.4 * w.theta), jac=True, method="L-BFGS-B").x),
    }
    np.testing.assert_allclose(*(call() for call in calls.values()), rtol=1e-3)
    yield Line(
        "fit of 3 constants to 2,000 rows, Lorenz", "ms", {k: 1e3 * x for k, x in measure.best_times(calls).items()}, {}
    )


def online():
    w = LORENZ
    model, params, ys = w.model(), {"theta": w.theta}, np.asarray(w.data(300))
    first = jaxkf.update(model, params, jaxkf.start(model, params), ys[0])
    step = lambda belief, y: jaxkf.update(model, params, jaxkf.predict(model, params, belief), y)

    def live(step):
        belief = first
        for y in ys[1:]:
            belief = step(belief, y)
        return belief.mean

    peer = peers.filterpy(w)
    calls = {"jaxkf": partial(live, jax.jit(step)), "jaxkf without jit": partial(live, step)}
    calls["filterpy"] = lambda: peer(w.theta, ys)[0][-1]
    np.testing.assert_allclose([call() for call in calls.values()], [calls["filterpy"]()] * 3, rtol=1e-8)
    yield Line("one live step, Lorenz", "us", {k: 1e6 * x / 300 for k, x in measure.best_times(calls).items()}, {})


def first_call():
    def costs(w, form, quantity, repeats):
        run = partial(measure.in_fresh_process, "benchmarks.first_call")
        rounds = [[run(library, w.name, form, quantity) for library in ("ours", "dynamax")] for _ in range(repeats)]
        return dict(zip(("jaxkf", "dynamax"), np.min(rounds, 0).tolist(), strict=True))

    for form, w in itertools.product(FORMS, BOTH):
        floors = {} if form == "correlated" else {"dynamax": 1 / 1.5}
        yield Line(f"first call, {w.name}, {form}", "s", costs(w, form, "seconds", 5), floors)
    yield Line("peak memory of a process, repressilator", "MB", costs(REPRESSILATOR, FORMS[0], "megabytes", 1), {})


def plot(lines, title, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 1.5 + 0.28 * len(lines)), layout="constrained")
    ax = figure.subplots()
    for peer in dict.fromkeys(name for line in lines for name in line.costs if name != "jaxkf"):
        points = [(line.ratio(peer), row) for row, line in enumerate(lines) if peer in line.costs]
        ax.plot(*zip(*points, strict=True), "o", label=peer)
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlabel="cost over jaxkf's (right of the line, jaxkf is ahead)", ylim=(len(lines), -1))
    ax.set_yticks(range(len(lines)), [line.task for line in lines])
    ax.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside right center")
    figure.suptitle(title, fontsize=8)
    figure.savefig(path, dpi=100)


def main():
    jax.config.update("jax_enable_x64", True)
    every = (series, smoother, gradient, monte_carlo, particles, sizes, covariance_forms, whole_fit, online, first_call)
    every += (odes.ode_filter, odes.ode_compiling, odes.stiff, odes.networks, reading.reading, plates.plate)
    sections = {section.__name__: section for section in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"))
    options = parser.parse_args()
    if unknown := set(options.sections) - sections.keys():
        parser.error(f"there is no section {unknown.pop()}")
    title, lines = measure.machine("dynamax", "kalman-py", "cuthbert", "filterpy", "statsmodels"), []
    print(head := f"{title}\n\n| Task | jaxkf | Peers (cost over jaxkf's) |\n|---|---|---|")
    for name in options.sections or sections:
        for line in sections[name]():
            lines.append(line)
            print(line, flush=True)
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "speed.md").write_text("\n".join([head, *map(str, lines), ""]))
    plot(lines, title, options.out / "speed.png")
    sys.exit(any(line.ratio(peer) < (floor or 0) for line in lines for peer, floor in line.floors.items()))


if __name__ == "__main__":
    main()
