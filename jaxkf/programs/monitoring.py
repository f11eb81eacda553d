"""What JAX's monitors are told of our programs, and what they tell of JAX's own cache."""

import contextlib
import threading
import time
from collections.abc import Iterator
from functools import cache

import jax

PREFIX = "/jaxkf/cache/"
LOADING, WAITING = f"{PREFIX}load_duration", f"{PREFIX}wait_duration"


_of_thread = threading.local()


@contextlib.contextmanager
def announced(event: str, name: str) -> Iterator[None]:
    began = time.time()
    jax.monitoring.record_scalar(event, began, fun_name=name)
    try:
        yield
    finally:
        jax.monitoring.record_event_duration_secs(event, time.time() - began, fun_name=name)


def hits_of_jax() -> int:
    """A count that rises whenever JAX's own cache supplies this thread with a program."""
    _count_hits()
    return getattr(_of_thread, "hits", 0)


@cache
def _count_hits() -> None:
    def count(event: str, **details: object) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _of_thread.hits = hits_of_jax() + 1

    jax.monitoring.register_event_listener(count)
