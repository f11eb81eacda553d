"""A choice of schemes and limits, which takes any stepper across the interval."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxkf.ode import from_diffrax
from jaxkf.ode.integration import integrate
from jaxkf.ode.rosenbrock import Rosenbrock
from jaxkf.ode.runge_kutta import EULER, RK4, TSITOURAS
from jaxkf.ode.scheme import Scheme
from jaxkf.ode.stepping import Limits, Step, Stepper, Value

SCHEMES: dict[str, Scheme] = {"adaptive": TSITOURAS, "rk4": RK4, "euler": EULER, "stiff": Rosenbrock()}


def scheme_for(solver: Any) -> Scheme:
    """The scheme for a name or a diffrax solver. Only the latter imports diffrax."""
    return SCHEMES[solver] if isinstance(solver, str) else from_diffrax.scheme_of(solver)


@dataclasses.dataclass(frozen=True)
class Solver:
    scheme: Scheme
    tolerance: Array
    limits: Limits | None  # None for a single step
    changes_over: bool = False  # to the Rosenbrock method, for the rest of an interval that turns out stiff

    def run(
        self, stepper_for: Callable[[Scheme], Stepper], value: Value, patience: int, stable: Array | None = None
    ) -> Value:
        """The value at 1. `patience` is how many explicit steps cost about as much as finishing with stiff ones.

        If it can change over, explicit steps are no longer than `stable`.
        """
        zero = jnp.zeros_like(self.tolerance)
        if self.limits is None:
            return stepper_for(self.scheme).repeat(value, Step(jnp.int32(0), zero, zero + 1))
        if not self.changes_over:
            value, _ = integrate(stepper_for(self.scheme), value, self.limits, zero)
            return value
        largest = self.limits.largest if stable is None else jnp.minimum(self.limits.largest, stable)
        explicit = self.limits._replace(largest=largest, patience=patience)
        value, reached = integrate(stepper_for(self.scheme), value, explicit, zero)
        value, _ = integrate(stepper_for(Rosenbrock()), value, self.limits, reached)
        return value
