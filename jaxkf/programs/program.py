"""`jit` for the library's large programs, which can be compiled ahead in another thread and are kept on disk."""

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from contextvars import ContextVar
from functools import partial
from typing import NamedTuple

import jax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxkf.numerics import internals
from jaxkf.numerics.tracing import is_eager, is_top_level
from jaxkf.programs.cache import Draft, Entry, Executable
from jaxkf.programs.monitoring import WAITING, announced
from jaxkf.programs.store import Store

_MOST_IN_MEMORY = 512  # forms of one program
_keeps_verbs = ContextVar("keeps_verbs", default=False)


class _Signature(NamedTuple):
    statics: tuple
    structure: PyTreeDef  # of the other arguments
    shapes: tuple


class Program:
    """Like `jax.jit(fn)`, where the first `statics` arguments are static."""

    def __init__(self, fn: Callable, statics: int = 0) -> None:
        self._fn, self._statics = fn, statics
        self._jitted = jax.jit(fn, static_argnums=range(statics))
        self._forms: OrderedDict[Hashable, Future[Executable]] = OrderedDict()
        self._lock = threading.Lock()

    def __call__(self, *args: PyTree) -> PyTree:
        if not _can_be_kept():
            return self._jitted(*args)
        leaves, form = self._form(args, lambda compile: compile())
        if not form.done():
            with announced(WAITING, self._fn.__name__):
                form.result()
        compiled, result = form.result()
        return result.unflatten(compiled(*leaves))

    def prepare(self, *args: PyTree) -> None:
        """Trace it for such arguments now, and compile it in another thread."""
        if _can_be_kept():
            self._form(args, _in_another_thread)

    def _form(self, args: tuple, schedule: Callable[[Callable[[], None]], None]) -> tuple[list, Future[Executable]]:
        """The arguments' leaves, and the program for them. The first thread to ask for one makes it."""
        leaves, structure = jax.tree.flatten(args[self._statics :])
        signature = _Signature(args[: self._statics], structure, tuple(map(jax.typeof, leaves)))
        key = signature, internals.trace_context()
        with self._lock:
            if form := self._forms.get(key):
                return leaves, form
            form = self._forms[key] = Future()
            if len(self._forms) > _MOST_IN_MEMORY:
                self._forms.popitem(last=False)

        def give_up(error: BaseException) -> None:
            self._forms.pop(key, None)
            if not form.done():
                form.set_exception(error)

        def compile() -> None:
            try:
                form.set_result(finish())
            except BaseException as error:  # which whoever calls the program then gets
                give_up(error)

        try:
            finish = self._begun(signature, leaves)
            schedule(compile)
        except BaseException as error:
            give_up(error)
            raise
        return leaves, form

    def _begun(self, signature: _Signature, leaves: list) -> Callable[[], Executable]:
        """Do the work that needs Python, and return the rest as a function for any thread."""
        entry = Entry.of(self._fn.__name__, (self._fn, signature))
        lower = partial(self._lowered, signature, leaves)
        found = (entry.found() or entry.drafted(lower)) if entry else lower()
        if isinstance(found, Executable):
            return lambda: found
        is_double = jax.config.jax_enable_x64  # type: ignore[attr-defined]

        def finish() -> Executable:
            with jax.enable_x64(is_double):  # which each thread has for itself
                return Executable(entry.compiled(found.lowered) if entry else found.lowered.compile(), found.result)

        return finish

    def _lowered(self, signature: _Signature, leaves: list) -> Draft:
        """Arguments and results are flat, since their structures hold functions, which cannot be stored."""
        results = []

        def flat(*values: jax.Array) -> list:
            outputs, result = jax.tree.flatten(self._fn(*signature.statics, *signature.structure.unflatten(values)))
            results.append(result)
            return outputs

        flat.__name__ = self._fn.__name__
        return Draft(jax.jit(flat).lower(*leaves), results[0])


class Verb(Program):
    """Users call verbs in loops and time them, so these are plain `jit`, except within `keeping_verbs`."""

    def __call__(self, *args: PyTree) -> PyTree:
        return super().__call__(*args) if _keeps_verbs.get() else self._jitted(*args)


@contextlib.contextmanager
def keeping_verbs() -> Iterator[None]:
    token = _keeps_verbs.set(Store.chosen() is not None)
    try:
        yield
    finally:
        _keeps_verbs.reset(token)


def _in_another_thread(job: Callable[[], None]) -> None:
    try:
        threading.Thread(target=job).start()
    except RuntimeError:  # no more threads are allowed
        job()


def _can_be_kept() -> bool:
    """Not inside another transformation, nor where a program may be spread over devices."""
    return not internals.missing and is_top_level() and not is_eager() and jax.device_count() == 1
