"""`jit` for calls with many small host arguments, each of which would cost a transfer of its own."""

from collections.abc import Callable
from functools import wraps

import jax
import numpy as np
from jaxtyping import PyTree

from jaxkf.programs.program import Verb
from jaxkf.types import NumericArray

_LARGEST_PACKED = 1024


def packed_jit(fn: Callable) -> Callable:
    """Like `jax.jit(fn)`, but Python floats and small NumPy float64 arrays travel as one vector."""

    def unpack(tree: PyTree, shapes: tuple, vector: NumericArray, others: list) -> PyTree:
        """A leaf whose shape is None comes from `others`; the rest are cut from `vector`."""
        leaves, rest, start = [], iter(others), 0
        for shape in shapes:
            end = start + (0 if shape is None else int(np.prod(shape)))
            leaves.append(next(rest) if shape is None else jax.lax.slice(vector, (start,), (end,)).reshape(shape))
            start = end
        return fn(*tree.unflatten(leaves))

    unpack.__name__ = fn.__name__
    program = Verb(unpack, statics=2)

    @wraps(fn)
    def call(*args: PyTree) -> PyTree:
        leaves, tree = jax.tree.flatten(args)
        shapes: list = []
        numbers: list = []
        others = []
        for leaf in leaves:
            if isinstance(leaf, float):
                shapes.append(())
                numbers.append(leaf)
            elif type(leaf) is np.ndarray and leaf.dtype == np.float64 and leaf.size <= _LARGEST_PACKED:
                shapes.append(leaf.shape)
                numbers += leaf.ravel().tolist()
            else:
                shapes.append(None)
                others.append(leaf)
        return program(tree, tuple(shapes), np.array(numbers), others)

    return call
