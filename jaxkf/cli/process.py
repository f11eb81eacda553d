"""Settings for a process that the command owns."""

import contextlib
import gc
from collections.abc import Iterator

_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # importing and tracing make millions, and little garbage


@contextlib.contextmanager
def own_process() -> Iterator[None]:
    """Compute in float64, keep every compiled program between runs, and collect garbage seldom."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    import jax

    from jaxkf.programs.program import keeping_verbs

    jax.config.update("jax_enable_x64", True)
    try:
        with keeping_verbs():
            yield
    finally:
        gc.freeze()  # the process is about to end, and need not search all its objects first
