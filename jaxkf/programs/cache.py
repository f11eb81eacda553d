"""Find a program that another process compiled, or keep one for it.

A program is looked up by its function, its settings and the user's functions as they trace now, which is quick. Where
those hold anything opaque, it is traced and lowered whole, and looked up by that text.
"""

import contextlib
import pickle
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from jaxkf.programs import calls, library
from jaxkf.programs.fingerprint import Fingerprints, digest
from jaxkf.programs.monitoring import LOADING, announced, hits_of_jax
from jaxkf.programs.store import Store
from jaxkf.programs.surroundings import surroundings


class Executable(NamedTuple):
    compiled: Compiled  # from a flat list of arrays to another
    result: PyTreeDef


class Draft(NamedTuple):
    lowered: Lowered
    result: PyTreeDef


class Entry:
    """The place of one program in the store.

    Args:
        identity: the function, its static arguments, and the structure and shapes of the rest.
    """

    def __init__(self, store: Store, name: str, identity: tuple) -> None:
        self._store, self._name = store, name
        self._surroundings = surroundings()
        self._fingerprints = Fingerprints()
        self._stem: str | None = None  # None if the identity is opaque
        self._calls: bytes | None = None
        self._file: str | None = None  # of the program, once that is known
        self._result: PyTreeDef | None = None
        with _at_best():
            self._stem = f"{name}-{digest(self._surroundings, self._fingerprints.of(identity))[:32]}"

    @staticmethod
    def of(name: str, identity: tuple) -> "Entry | None":
        store = Store.chosen()
        return Entry(store, name, identity) if store and library.is_as_imported() else None

    def found(self) -> Executable | None:
        """The program, if it can be found without tracing it."""
        if self._stem is None or (content := self._store.read(f"{self._stem}.calls")) is None:
            return None
        with _at_best(), announced(LOADING, self._name):
            outlines = calls.loads(content, self._fingerprints.functions)
            if stored := self._store.read(self._file_for(outlines)):
                return _loaded(*pickle.loads(stored))
        return None

    def drafted(self, lower: Callable[[], Draft]) -> Draft | Executable:
        """Trace and lower the program, and learn its place from that. It may turn out to be there."""
        with calls.recording() as outlines:
            draft = lower()
        if self._stem is not None:
            with _at_best():
                outlines = calls.distinct(outlines, self._fingerprints.functions)
                Fingerprints(()).of(draft.result)
                self._calls = calls.dumps(outlines, self._fingerprints.functions)
                self._file = self._file_for(outlines)
                self._result = draft.result
                return draft
        return self._by_text(draft) or draft

    def _by_text(self, draft: Draft) -> Executable | None:
        self._calls = self._result = None  # whoever finds it has traced it, and knows the result's structure
        with _at_best():
            text = draft.lowered.as_text()
            if "callback" in text:  # which is called by its address in this process
                return None
            self._file = f"{self._name}-{digest(self._surroundings, text, _arguments_of(draft.lowered))}"
            if stored := self._store.read(self._file):
                with announced(LOADING, self._name):
                    return _loaded(pickle.loads(stored)[0], draft.result)
        return None

    def compiled(self, lowered: Lowered) -> Compiled:
        """Compile it, and keep it unless JAX's own cache had it. A loaded program serialises without its code."""
        hits = hits_of_jax()
        compiled = lowered.compile()
        if hits_of_jax() == hits:
            self._keep(compiled)
        return compiled

    def _keep(self, compiled: Compiled) -> None:
        with _at_best():
            from jax.experimental.serialize_executable import serialize

            if self._file and library.is_as_imported():
                self._store.write(self._file, pickle.dumps((serialize(compiled), self._result)))
                if self._calls:
                    self._store.write(f"{self._stem}.calls", self._calls)

    def _file_for(self, outlines: list[calls.Outline]) -> str:
        return f"{self._stem}-{calls.answers(outlines, self._fingerprints.functions)[:32]}"


def _arguments_of(lowered: Lowered) -> str:
    """What the text leaves out: the arguments that are not used, and the constants that JAX passes as arguments."""
    inner: Any = lowered._lowering
    shapes = [(each.shape, str(each.dtype)) for each in jax.tree.leaves(lowered.args_info)]
    return Fingerprints(()).of((shapes, sorted(inner.compile_args["kept_var_idx"]), list(inner.const_args)))


def _loaded(serialized: tuple, result: PyTreeDef) -> Executable:
    from jax.experimental.serialize_executable import deserialize_and_load

    return Executable(deserialize_and_load(*serialized), result)


@contextlib.contextmanager
def _at_best() -> Iterator[None]:
    """Whatever fails here, the program can still be compiled."""
    with contextlib.suppress(Exception):
        yield
