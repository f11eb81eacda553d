"""Calls of compiled programs on all cores. Running and compiling them both let other threads work."""

import contextvars
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(fn: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`fn` of each item, with this thread's precision and context variables."""
    is_double, context = jax.config.jax_enable_x64, contextvars.copy_context()  # type: ignore[attr-defined]

    def run(item: Item) -> Result:
        with jax.enable_x64(is_double):
            return context.copy().run(fn, item)

    threads = ThreadPoolExecutor(cores())
    try:
        return list(threads.map(run, items))
    finally:
        threads.shutdown(cancel_futures=True)
