"""Users' functions as pytrees: their arrays are the program's inputs, and the rest decides when to compile."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxkf.model.surroundings import Path, snapshot
from jaxkf.numerics.node import Node, static
from jaxkf.types import Input, UserParams

_listener: ContextVar[Callable[["Call", bool], None] | None] = ContextVar("listener", default=None)
_hearing = ContextVar("hearing", default=0)  # the number of the present `listening`
_hearings = itertools.count(1)


class Watched:
    """A pytree without leaves around a value that programs bake in. It changes with all that the value reads."""

    _moment: ClassVar[int] = 0

    def __init__(self, value: object) -> None:
        self.value = value
        self._version = 0  # part of the pytree's structure, so a new one compiles anew
        self._checked_at = Watched._moment
        self._has_run = False
        self._attributes: set[str] = set()
        self._written: set[Path] = set()  # by the function itself, such as a counter of its calls
        self._seen = snapshot(value, self._attributes)

    @staticmethod
    def expire_all() -> None:
        """Have each value checked at its next use. A public call does this once."""
        Watched._moment += 1

    def current_version(self) -> int:
        if self._checked_at != Watched._moment:
            self.check()
        return self._version

    def check(self) -> None:
        """Start a new version if anything that the value reads has changed, other than what it writes itself."""
        self._checked_at = Watched._moment
        before = self._seen
        self._seen = snapshot(self.value, self._attributes)
        if self._seen != before and _changes(before, self._seen) - self._written:
            self._version += 1
            self._has_run = False

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Wrap a call in this, to learn what the function changes itself."""
        before = None if self._has_run else snapshot(self.value, self._attributes)
        self._has_run = True
        try:
            yield
        finally:
            if before is not None:
                self._written |= _changes(before, snapshot(self.value, self._attributes))

    def __reduce__(self) -> tuple:
        return watched, (self.value,)

    def __repr__(self) -> str:
        return repr(self.value)


def _flatten(value: Watched) -> tuple[tuple, tuple]:
    """With a new listener the structure is new, so JAX reuses no trace whose calls that listener did not hear."""
    return (), (value, value.current_version(), _hearing.get())


jax.tree_util.register_pytree_node(Watched, _flatten, lambda key, _: key[0])


def _changes(before: dict, after: dict) -> set[Path]:
    return {path for path in before.keys() | after.keys() if before.get(path) != after.get(path)}


def watched(value: object) -> Watched:
    """The same `Watched` for the same value, so that a model built again compiles nothing."""
    key: tuple
    try:
        key = type(value), value
        hash(key)
    except TypeError:
        key = None, id(value)
    slot = _slot_for(key)
    if slot:
        slot[0].check()
    else:
        slot.append(Watched(value))
    return slot[0]


@functools.lru_cache(maxsize=4096)
def _slot_for(key: tuple) -> list[Watched]:
    """The list that holds this key's `Watched`, empty at first. The cache limits how many are kept."""
    return []


def _is_watched(value: object) -> bool:
    return isinstance(value, Watched)


def unwatched(tree: PyTree) -> PyTree:
    """The tree with its values back in place."""
    return jax.tree.map(lambda leaf: leaf.value if _is_watched(leaf) else leaf, tree, is_leaf=_is_watched)


class Function(Node):
    """`body(*args, ...)`. The body is a plain function, or a callable pytree such as an equinox module."""

    body: PyTree
    args: tuple
    keywords: dict

    def __call__(self, *args: PyTree, **keywords: object) -> PyTree:
        parts = list(filter(_is_watched, jax.tree.leaves(self.body, is_leaf=_is_watched)))
        with contextlib.ExitStack() as stack:
            if parts and (listener := _listener.get()):
                stack.push(lambda failure, *_: listener(Call(self, args, keywords), failure is None))
                stack.callback(_listener.reset, _listener.set(None))  # what it calls in turn is part of this call
            for part in parts:
                stack.enter_context(part.running())
            return unwatched(self.body)(*self.args, *args, **self.keywords, **keywords)

    @functools.cached_property
    def readings(self) -> dict:
        """Where `arguments.call` remembers how this function takes its arguments."""
        return {}

    def __repr__(self) -> str:
        return repr(self.body)


class Call(NamedTuple):
    function: Function
    args: tuple
    keywords: dict


@contextlib.contextmanager
def listening(listener: Callable[[Call, bool], None]) -> Iterator[None]:
    """Tell the listener of each call that the library makes to a user's function, and whether it succeeded."""
    with contextlib.ExitStack() as stack:
        stack.callback(_listener.reset, _listener.set(listener))
        stack.callback(_hearing.reset, _hearing.set(next(_hearings)))
        yield


class Named(Node):
    """The function (x, p, t, u) that gives the parameter with this name."""

    name: str = static()

    def __call__(self, x: Array, p: UserParams, t: Array, u: Input) -> PyTree:
        return p[self.name]


def as_function(fn: object, name: str, arguments: str = "x, p, t, u") -> Function:
    """Wrap a function so that it can sit in a pytree."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function of ({arguments}), not {type(fn).__name__}.")
    if isinstance(fn, Function):
        return fn
    if not isinstance(fn, Partial):
        return Function(_body(fn), (), {})
    is_function = lambda value: isinstance(value, Partial)
    nested = lambda value: as_function(value, name) if is_function(value) else value
    return Function(_body(fn.func), *jax.tree.map(nested, (fn.args, fn.keywords), is_leaf=is_function))


def _body(fn: Callable) -> PyTree:
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array | np.ndarray) else watched(leaf), fn)
