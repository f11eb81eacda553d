"""Outside `jit`, a run that stiffness or rounding stopped is repeated in a form that copes.

Those forms take longer to compile and to run, so no model pays for them before it needs them.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxkf.filters.method import Fault, Method
from jaxkf.inference.status import status_in
from jaxkf.model.pieces import ODE, Model
from jaxkf.numerics.tracing import is_concrete, is_top_level
from jaxkf.types import UserParams

_FIRST_BUDGET = 2000  # explicit steps between two rows


def with_effort(model: Model, changes_over: bool, budget: float | None = None) -> Model:
    """Set whether the model's `ODE` may change over to the stiff solver, and after how many steps it gives up."""
    ode = model.dynamics
    assert isinstance(ode, ODE)
    return model._replace(dynamics=ode._replace(_changes_over=changes_over, _budget=float(budget or ode.max_steps)))


def changing_over(model: Model) -> Model:
    """Let the model's `ODE` change over to the stiff solver, and use all of its `max_steps`."""
    return with_effort(model, True)


def changing_over_if_needed(program: Callable) -> Callable:
    """Repeat a failed integration with the stiff solver allowed. The program's first argument is the model."""

    def run(model: Model, *rest: PyTree) -> PyTree:
        ode = model.dynamics
        if not isinstance(ode, ODE) or ode.solver != "adaptive" or ode._changes_over:
            return program(model, *rest)
        # A budget is of use only if the outcome can be read, which any enclosing `jit` or `vmap` prevents.
        is_plain = is_top_level() or is_concrete((model, rest, jnp.zeros(())))
        result = program(with_effort(model, False, _FIRST_BUDGET if is_plain else None), *rest)
        if _fault_of(result) == Fault.INTEGRATION:
            return program(changing_over(model), *rest)
        if is_plain and _fault_of(result) is None:  # the outcome cannot be read after all, so the budget must go
            return program(with_effort(model, False), *rest)
        return result

    return run


def more_precisely_if_needed(program: Callable) -> Callable:
    """Repeat a run that rounding spoilt with a more precise method. The program's third argument is the method."""

    def run(model: Model, params: UserParams, method: Method, *rest: PyTree) -> PyTree:
        result = program(model, params, method, *rest)
        if _fault_of(result) in (Fault.ROUNDING, Fault.VARIANCE) and (better := method.more_precise()):
            return program(model, params, better, *rest)
        return result

    return run


def _fault_of(result: PyTree) -> int | None:
    """The result's fault code, or None if it has no status or is traced."""
    status = status_in(result)
    return None if status is None or not is_concrete(status.code) else int(np.asarray(status.code))
