"""Run a Python program, and record each step that JAX takes to compile in it.

python benchmarks/listening.py STEPS.json (-m MODULE | SCRIPT) [ARGUMENTS]

It imports nothing of jaxkf, so it can run any release.
"""

import atexit
import json
import runpy
import sys
import threading
import time
from collections import Counter
from pathlib import Path

STEPS = {
    "/jax/core/compile/jaxpr_trace_duration": "trace",
    "/jax/core/compile/jaxpr_to_mlir_module_duration": "lower",
    "/jax/core/compile/backend_compile_duration": "compile",
    "/jaxkf/cache/load_duration": "load",
}


def listen(began):
    """The list to which each outermost step is added, as (program, step, its start, seconds)."""
    import jax

    steps, depth = [], Counter()

    def begins(event, value, **details):
        depth[threading.get_ident()] += event in STEPS

    def ends(event, seconds, fun_name="", **details):
        if event in STEPS:
            depth[threading.get_ident()] -= 1
            if not depth[threading.get_ident()]:
                name = fun_name.removeprefix("jit(").removesuffix(")")
                steps.append((name, STEPS[event], time.perf_counter() - began - seconds, seconds))

    jax.monitoring.register_scalar_listener(begins)
    jax.monitoring.register_event_duration_secs_listener(ends)
    return steps


if __name__ == "__main__":
    steps = listen(time.perf_counter())
    _, target, *sys.argv = sys.argv
    atexit.register(lambda: Path(target).write_text(json.dumps(steps)))
    if sys.argv[0] == "-m":
        runpy.run_module(sys.argv.pop(1), run_name="__main__", alter_sys=True)
    else:
        runpy.run_path(sys.argv[0], run_name="__main__")
