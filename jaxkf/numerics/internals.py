"""The names that JAX does not promise to keep. Each is None if it is gone, and the general path needs none of them."""

import importlib
from collections.abc import Callable
from typing import Any

missing: list[str] = []


def _find(path: str) -> Any:
    module, _, name = path.rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        missing.append(path)
        return None


Primitive = _find("jax.extend.core.Primitive")
Zero = _find("jax.interpreters.ad.Zero")
is_undefined_primal = _find("jax.interpreters.ad.is_undefined_primal")
instantiate_zeros = _find("jax.interpreters.ad.instantiate_zeros")
jvp_rules = _find("jax.interpreters.ad.primitive_jvps")
transpose_rules = _find("jax.interpreters.ad.primitive_transposes")
batching_rules = _find("jax.interpreters.batching.fancy_primitive_batchers")
register_lowering = _find("jax.interpreters.mlir.register_lowering")
lower_fun = _find("jax.interpreters.mlir.lower_fun")
CAN_DEFINE_PRIMITIVES = not missing  # which takes only the names above

eval_jaxpr = _find("jax.core.eval_jaxpr")
dce_rules = _find("jax.interpreters.partial_eval.dce_rules")
dce_jaxpr_consts = _find("jax.interpreters.partial_eval.dce_jaxpr_consts")
set_xla_metadata = _find("jax.experimental.xla_metadata.set_xla_metadata")
trace_context = _find("jax._src.config.trace_context")
trace_state_clean = _find("jax._src.core.trace_state_clean")
checkify_rules = _find("jax._src.checkify.error_checks")
checkify_jaxpr = _find("jax._src.checkify.checkify_jaxpr")


def define_primitive(
    name: str, *, meaning: Callable, shapes: Callable, jvp: Callable, transpose: Callable, batch: Callable
) -> Any:
    """A primitive with several results that runs as `meaning`. `batch(args, axes, **params)` gets a mapped argument."""
    primitive = Primitive(name)
    primitive.multiple_results = True

    def batch_if_mapped(axis_data: object, args: list, axes: list, **params: object) -> tuple[list, list]:
        if any(axis is not None for axis in axes):
            return batch(args, axes, **params)
        results = primitive.bind(*args, **params)
        return results, [None] * len(results)

    primitive.def_impl(meaning)
    primitive.def_abstract_eval(shapes)
    primitive.to_lojax = meaning  # JAX 0.12 expands some operations only when it lowers
    jvp_rules[primitive], transpose_rules[primitive], batching_rules[primitive] = jvp, transpose, batch_if_mapped
    lower_as(primitive, meaning)
    return primitive


def lower_as(primitive: Any, fn: Callable, platform: str | None = None) -> None:
    """Compile a primitive as this JAX function, on one platform or by default."""
    register_lowering(primitive, lower_fun(fn, multiple_results=primitive.multiple_results), platform=platform)
