"""The calls that a program makes to the user's functions while it is traced.

All else in it is the library's doing. So if those calls still trace to the same, the program would too.
"""

import contextlib
import io
import pickle
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
from jax.tree_util import PyTreeDef

from jaxkf.model.advice import advised
from jaxkf.model.functions import Call, Watched, listening
from jaxkf.numerics.masks import merge, pick
from jaxkf.programs.fingerprint import Fingerprints, digest


class Outline(NamedTuple):
    """A call, with shapes in place of its traced values."""

    structure: PyTreeDef
    leaves: list
    succeeds: bool  # the library tries several ways of passing the arguments


@contextlib.contextmanager
def recording() -> Iterator[list[Outline]]:
    """Gives the list to which the calls are added."""
    outlines: list[Outline] = []

    def record(call: Call, succeeds: bool) -> None:
        leaves, structure = jax.tree.flatten(call)
        outlines.append(Outline(structure, list(map(_outlined, leaves)), succeeds))

    with listening(record):
        yield outlines


def _outlined(leaf: object) -> object:
    if not isinstance(leaf, jax.core.Tracer):
        return leaf
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=leaf.weak_type)


def distinct(outlines: list[Outline], functions: Sequence[Watched]) -> list[Outline]:
    fingerprints = Fingerprints(functions)
    return list({fingerprints.of(each): each for each in outlines}.values())


def answers(outlines: list[Outline], functions: Sequence[Watched]) -> str:
    """A digest of the calls, and of what the functions now do in them."""
    fingerprints = Fingerprints(functions)
    with listening(lambda call, succeeds: None):  # no earlier trace is reused
        return digest(*(digest(fingerprints.of(each), _answer(each, fingerprints)) for each in outlines))


def _answer(outline: Outline, fingerprints: Fingerprints) -> str:
    is_traced = [isinstance(leaf, jax.ShapeDtypeStruct) for leaf in outline.leaves]

    def repeat(traced: list) -> object:
        call = outline.structure.unflatten(merge(outline.leaves, is_traced, traced))
        return advised(lambda: call.function(*call.args, **call.keywords))

    try:
        program, result = jax.make_jaxpr(repeat, return_shape=True)(pick(outline.leaves, is_traced))
    except Exception as error:
        if outline.succeeds:
            raise
        return f"fails with {type(error).__name__}"
    return digest(fingerprints.of(jax.tree.structure(result)), fingerprints.of_program(program))


def dumps(value: object, functions: Sequence[Watched]) -> bytes:
    """Pickle a value, with each user's function as its place in `functions`."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, part: object) -> int | None:
            return functions.index(part) if isinstance(part, Watched) else None

    file = io.BytesIO()
    Pickler(file).dump(value)
    return file.getvalue()


def loads(content: bytes, functions: Sequence[Watched]) -> list[Outline]:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Watched:
            return functions[place]

    return Unpickler(io.BytesIO(content)).load()
