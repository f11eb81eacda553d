"""The dynamics from one row to the next, whatever their kind."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxkf.model.bound import Bound, value_and_jacobian
from jaxkf.model.clock import Time
from jaxkf.model.eventful import Eventful
from jaxkf.model.fading import Fading
from jaxkf.model.flow import Flow
from jaxkf.model.params import Params
from jaxkf.model.pieces import ODE, Model
from jaxkf.ode.linearization import linearize

Transition = Bound | Flow | Eventful | Fading


def transition(
    model: Model, params: Params, start: Time, end: Time, input: Array | None, from_row: bool = True
) -> Bound | Flow | Eventful:
    bound = Bound(model.dynamics, params, start, input)
    plain = Flow(bound, end.since(start)) if isinstance(model.dynamics, ODE) else bound
    return Eventful(plain, model.events, end, from_row) if model.events else plain


def start_time(model: Model, params: Params, first: Time) -> Time:
    """When the model's `initial` holds."""
    if model.start is None:
        return first
    start = Bound(model.dynamics, params, first, None).call(model.start, None) if callable(model.start) else model.start
    if jnp.size(start) != 1:
        raise ValueError(f"The model's start has shape {jnp.shape(start)}; it must be one time.")
    start = jnp.asarray(start, first.coarse.dtype).reshape(())
    # In float32, a start at the first row's time is rounded as that time is.
    return Time(start, None if first.fine is None else jnp.where(start == first.coarse, first.fine, 0))


def sensitivities(
    transition_at: Callable[[Array], Transition], x: Array, unknowns: Array, spread: Array
) -> tuple[Array, Array]:
    """The mean (n,) of `transition_at(unknowns)` from x, and its derivatives (n, n + p) in x and in the unknowns.

    They are carried along with the state, where differentiating `mean` would solve an ODE three times. They are
    accurate relative to each state's size plus its `spread`.
    """
    flow = transition_at(unknowns)
    n = len(x)
    if not isinstance(flow, Flow) or flow.is_exact(x):
        return value_and_jacobian(lambda z: transition_at(z[n:]).mean(z[:n]), jnp.concatenate([x, unknowns]))
    field = lambda x, fraction, unknowns: (transition_at(unknowns).rate(x, fraction), None)  # type: ignore[union-attr]
    mean, jacobian, _ = linearize(flow.solver(x), field, x, unknowns, spread**2, probe=True)
    return mean, jacobian
