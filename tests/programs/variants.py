"""Fit variants of one small model, and print each answer with what it cost: python variants.py SEED NAME...

A variant changes one thing. Its numbers come from the seed.
"""

import json
import sys
import types
from collections import Counter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxkf

jax.config.update("jax_enable_x64", True)
GAIN = 1.0
settings = types.SimpleNamespace(offset=0.0)


class Scales(NamedTuple):
    a: float
    b: float


def build(name, number):
    """(model, params, options)"""
    changed = lambda part, usual: usual + number if name == part else usual
    globals()["GAIN"], settings.offset = changed("global", 1.0), changed("attribute", 0.0)
    closed, table = changed("closure", 0.1), np.zeros(400)
    table[200] = changed("large array", 0.0)
    on_device, steepness = jnp.array([changed("device array", 0.0)]), changed("rule", 1.0)
    bend = jnp.sin if name == "operation" else jnp.tanh
    reversed_order = name == "order"

    @jax.custom_jvp
    def same(x):
        return x

    same.defjvps(lambda tangent, value, x: steepness * tangent)

    @jax.jit
    def inner(x, weight=changed("default", 0.01)):
        return weight * jax.lax.cond(x[0] > 0, lambda: x * changed("branch", 1.0), lambda: -x)

    def step(x, p, t, u):
        difference = bend(x) - x if reversed_order else x - bend(x)
        return p["a"] * same(x) + closed * difference + inner(x) + jnp.asarray(table)[190 + t.astype(int)] + on_device

    def sensor(weight, x, p, t, u):
        return weight * GAIN * x + settings.offset + p["drive"]

    model = jaxkf.Model(
        jaxkf.Map(step, cov=lambda x, p, t, u: changed("noise", 0.5)),
        jaxkf.Observation(Partial(sensor, changed("partial", 1.0)), cov=changed("constant", 0.3)),
        lambda p: jaxkf.Gaussian(changed("initial", 0.0), cov=1.0),
    )
    params = {"a": jaxkf.Free(0.5), "drive": lambda t: changed("function of time", 0.01) * t}
    if name.startswith("opaque"):  # a class of the user's, and a constant that JAX may pass as an argument
        params["unread"] = Scales(1.0, 2.0)
        table[200] = changed("opaque array", 0.0)
    return model, params, {"method": jaxkf.UKF()} if name == "method" else {}


def answer(name, number):
    model, params, options = build(name, number)
    ys = np.random.default_rng(0).normal(size=30).cumsum()
    fit = jaxkf.fit(model, params, ys, progress=False, **options)
    return [fit.log_likelihood, float(fit.params["a"]), float(fit.stderr["a"])]


if __name__ == "__main__":
    steps = Counter()

    def count(event, seconds, fun_name="", **details):
        steps["compiled"] += event.endswith("backend_compile_duration") and fun_name.startswith("jit(_")
        steps["lowered"] += event.endswith("to_mlir_module_duration") and fun_name.startswith("jit(_")

    jax.monitoring.register_event_duration_secs_listener(count)
    found = {}
    for name in sys.argv[2:]:
        # Each has its own number, since some change the same term in different ways.
        number = float(np.random.default_rng([int(sys.argv[1]), *name.encode()]).uniform(0.01, 0.1))
        steps.clear()
        found[name] = {"answer": answer(name, number)} | {step: steps[step] for step in ("compiled", "lowered")}
    print(json.dumps(found))
