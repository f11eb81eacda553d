"""One library's first call in this fresh process.

python -m benchmarks.first_call LIBRARY WORKLOAD FORM seconds|megabytes
"""

import gc
import sys

import jax
import numpy as np

from benchmarks import measure, peers, workloads

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    library, name, form, quantity = sys.argv[1:]
    w = getattr(workloads, name.upper()).written_with(form)
    run, ys = jax.jit(getattr(peers, library)(w)), np.tile(w.h(w.start), (10_000, 1))
    jax.jit(lambda x: x + 1)(ys).block_until_ready()  # starting XLA is nobody's cost
    gc.collect()  # nor is the pass over all imported objects, which would fall due at a random moment
    elapsed = measure.seconds(lambda: run(w.theta, ys))
    print(elapsed if quantity == "seconds" else measure.peak_megabytes())
