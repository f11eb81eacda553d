"""Values that JAX is tracing, and functions that capture them."""

from collections.abc import Callable

import jax
from jaxtyping import PyTree

from jaxkf.numerics import internals
from jaxkf.numerics.jaxpr.interpreter import evaluate
from jaxkf.numerics.node import Node, static


def is_concrete(tree: PyTree) -> bool:
    """Whether the values can be read now, as opposed to being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_top_level() -> bool:
    """Whether no transformation is under way. False if JAX does not tell."""
    return internals.trace_state_clean is not None and internals.trace_state_clean()


def is_eager() -> bool:
    """Whether the user has turned compiling off, to see the values inside their functions."""
    return bool(jax.config.jax_disable_jit)  # type: ignore[attr-defined]


def is_zero(tangent: object) -> bool:
    """In a `custom_jvp` rule with symbolic zeros, whether an argument is not being differentiated."""
    return isinstance(tangent, jax.custom_derivatives.SymbolicZero)


def as_array(tangent: jax.Array) -> jax.Array:
    """Such a tangent, with its zeros written out."""
    return jax.numpy.zeros(tangent.shape, tangent.dtype) if is_zero(tangent) else tangent


class Closure(Node):
    """A function as a pytree, whose leaves are the traced values that it captures. It is traced once."""

    pure: Callable = static()
    captured: list

    @staticmethod
    def of(fn: Callable, *args: PyTree) -> "Closure":
        """Trace `fn` for arguments with the shapes and types of `args`."""
        return Closure(lambda _, *args: fn(*args), []) if is_eager() else Closure(*hoist(fn, *args))

    def __call__(self, *args: PyTree) -> PyTree:
        return self.pure(self.captured, *args)


def hoist(fn: Callable, *args: PyTree) -> tuple[Callable, list]:
    """Return `(pure, captured)` with `pure(captured, *args) == fn(*args)`, where `pure` captures nothing."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    captured = list(closed.consts)
    tree = jax.tree.structure(shapes)
    program = jax.make_jaxpr(lambda consts, leaves: evaluate(closed, leaves, consts))(captured, jax.tree.leaves(args))
    return lambda *values: jax.tree.unflatten(tree, evaluate(program, jax.tree.leaves(values))), captured
