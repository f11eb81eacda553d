"""Numbered places for the values of a loop."""

from collections import Counter
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxkf.numerics.linalg import entry, stored
from jaxkf.numerics.node import Node, static
from jaxkf.numerics.row_update import with_row


class Slots(Node):
    """Each slot holds one pytree. Its leaves of one type share a row, since every array in a loop slows compiling."""

    rows: dict[str, Array]  # (slots, numbers), by the name of their type
    leaves: tuple[jax.ShapeDtypeStruct, ...] = static()
    structure: PyTreeDef = static()

    @staticmethod
    def empty(like: PyTree, count: int) -> "Slots":
        """`count` slots for values with the shapes and types of `like`."""
        leaves = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in jax.tree.leaves(like))
        widths: Counter[str] = Counter()
        for leaf in leaves:
            widths[leaf.dtype.name] += leaf.size
        rows = {dtype: jnp.zeros((count, width), dtype) for dtype, width in widths.items()}
        return Slots(rows, leaves, jax.tree.structure(like))

    def put(self, index: Array, value: PyTree) -> "Slots":
        def row(dtype: str) -> Array:
            return stored(jnp.concatenate([x.ravel() for x in jax.tree.leaves(value) if x.dtype == dtype]))

        return self._replace(rows={dtype: with_row(rows, row(dtype), index) for dtype, rows in self.rows.items()})

    def get(self, index: Array) -> PyTree:
        def pieces(dtype: str) -> Iterator[Array]:
            sizes = [leaf.size for leaf in self.leaves if leaf.dtype == dtype]
            return iter(jax.lax.split(stored(entry(self.rows[dtype], index)), sizes))

        supply = {dtype: pieces(dtype) for dtype in self.rows}
        leaves = [next(supply[leaf.dtype.name]).reshape(leaf.shape) for leaf in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)
