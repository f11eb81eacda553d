"""Tell JAX's monitors of the time that programs take to get ready, as JAX does of its own compiling."""

import contextlib
import time
from collections.abc import Iterator

import jax

PREFIX = "/jaxkf/cache/"
LOADING, WAITING = f"{PREFIX}load_duration", f"{PREFIX}wait_duration"


@contextlib.contextmanager
def announced(event: str, name: str) -> Iterator[None]:
    began = time.time()
    jax.monitoring.record_scalar(event, began, fun_name=name)
    try:
        yield
    finally:
        jax.monitoring.record_event_duration_secs(event, time.time() - began, fun_name=name)
