"""Frozen dataclasses that are also pytrees."""

import dataclasses
from typing import Any, Self, dataclass_transform

import jax
from jaxtyping import PyTree


def static(**options: Any) -> Any:
    """Declare a field that is part of the compiled program, not one of its inputs."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Node:
    """Base of every container that crosses `jit`.

    JAX rebuilds pytrees around tracers, axes and cotangents, so only the constructor validates.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr="__repr__" not in vars(cls))(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        def flatten(node: Node) -> tuple[list, tuple]:
            values = vars(node)
            return [values[name] for name in traced], tuple([values[name] for name in fixed])

        def unflatten(settings: tuple, children: PyTree) -> Node:
            node = object.__new__(cls)
            vars(node).update(zip(fixed + traced, (*settings, *children), strict=True))
            return node

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def _assign(self, **values: object) -> None:
        vars(self).update(values)

    def _replace(self, **values: object) -> Self:
        node = object.__new__(type(self))
        vars(node).update(vars(self), **values)
        return node
