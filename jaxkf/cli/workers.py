"""One job for each of many labelled items, on all cores, with progress shown.

Much of a fit is Python, so threads would wait for each other. Each process compiles for itself, and this one starts
at once, so a short list is finished before the others are ready.
"""

import contextlib
import multiprocessing
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from multiprocessing.connection import Connection
from typing import TypeVar

from jaxkf.cli.process import own_process
from jaxkf.numerics import threads

Item = TypeVar("Item")
Result = TypeVar("Result")

_LEAST_FOR_A_PROCESS = 4  # items; fewer do not repay its start


def run_all(job: Callable[[str, Item], Result], items: Mapping[str, Item], cores: int | None) -> dict[str, Result]:
    """The results by label. Ctrl-C ends the work early, and what is done is returned. `job` must pickle."""
    waiting = deque(items)
    done: dict[str, Result] = {}
    taking_part: list[threading.Thread] = []  # the threads whose workers have become ready
    count = min(cores or threads.cores(), len(items) // _LEAST_FOR_A_PROCESS)

    def work(run: Callable[[str, Item], Result]) -> None:
        while (label := _next(waiting)) is not None:
            done[label] = run(label, items[label])
            show(len(done))

    def feed(connection: Connection) -> None:
        def run_there(label: str, item: Item) -> Result:
            connection.send((label, item))
            return connection.recv()

        with contextlib.suppress(EOFError, OSError):  # what a lost worker held is done here at the end
            connection.recv()  # the worker says that it is ready
            taking_part.append(threading.current_thread())
            work(run_there)

    with _progress(len(items)) as show, contextlib.suppress(KeyboardInterrupt), _processes(job, count - 1) as pipes:
        for connection in pipes:
            threading.Thread(target=feed, args=[connection], daemon=True).start()
        work(job)
        for thread in list(taking_part):
            thread.join()
        waiting.extend(label for label in items if label not in done)
        work(job)
    return dict(done)


def _next(waiting: deque[str]) -> str | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@contextlib.contextmanager
def _processes(job: Callable, count: int) -> Iterator[list[Connection]]:
    context = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork
    processes, pipes = [], []
    try:
        for _ in range(count):
            here, there = context.Pipe()
            process = context.Process(target=_serve, args=(job, there), daemon=True)
            process.start()
            there.close()
            processes.append(process)
            pipes.append(here)
        yield pipes
    finally:
        for process in processes:
            process.terminate()
            process.join()


def _serve(job: Callable, connection: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command stops its workers itself
    with own_process(), contextlib.suppress(EOFError, BrokenPipeError):
        connection.send("ready")
        while True:
            connection.send(job(*connection.recv()))


@contextlib.contextmanager
def _progress(total: int) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal; in a log, a line for each tenth."""
    if not sys.stderr.isatty():

        def log(count: int) -> None:
            if 10 * count // total > 10 * (count - 1) // total:
                print(f"{count} of {total} series done", file=sys.stderr)

        yield log
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Fitting", total=total)
        yield lambda count: bar.update(task, completed=count)
