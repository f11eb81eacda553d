"""diffrax's solvers, by their tableaus. Step sizes stay with jaxkf's controller, whose tolerances have no units."""

import dataclasses
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkf.numerics.inverse import inverse
from jaxkf.numerics.linalg import matvec
from jaxkf.numerics.row_update import with_row
from jaxkf.ode.runge_kutta import RungeKutta
from jaxkf.ode.scheme import STIFF_FLOOR, Outcome, Rate, Scheme, combine, square
from jaxkf.ode.stepping import Step

_MOST_NEWTON_STEPS = 8


def scheme_of(solver: Any) -> Scheme:
    import diffrax

    kind = type(solver)  # a wrapped solver passes `isinstance` for the one inside
    if not issubclass(kind, diffrax.AbstractAdaptiveSolver):
        raise ValueError(f"solver={kind.__name__} has no error estimate. Use an adaptive diffrax solver.")
    if not issubclass(kind, diffrax.AbstractERK | diffrax.AbstractESDIRK):
        raise ValueError(
            f"solver={kind.__name__} is not supported. Use one of diffrax's explicit Runge-Kutta solvers, such as "
            "Tsit5, or its Kvaerno3, 4 or 5."
        )
    return _scheme(kind, solver.order(None))


@cache
def _scheme(kind: Any, order: int) -> Scheme:
    tableau = kind.tableau
    matrix = square(list(map(list, tableau.a_lower)))
    weights, error_weights = np.asarray(tableau.b_sol), np.asarray(tableau.b_error)
    if tableau.a_diagonal is None:
        return RungeKutta(matrix, weights, error_weights, order)
    return _Implicit(matrix, weights, error_weights, order, float(tableau.a_diagonal[-1]))


@dataclasses.dataclass(frozen=True, eq=False)
class _Implicit:
    """A diagonally implicit method with an explicit first stage.

    The stages are solved here because the derivative of diffrax's own root finder raises, through a host callback, on a
    step that diverges. This gives NaN instead, so that the step is tried again shorter.
    """

    matrix: np.ndarray  # below the diagonal
    weights: np.ndarray
    error_weights: np.ndarray
    order: int
    diagonal: float
    floor = STIFF_FLOOR

    def step(self, rate: Rate, x: Array, step: Step, allowed: Array) -> Outcome:
        def stage(carry: tuple, row: tuple) -> tuple[tuple, None]:
            guess, slopes = carry
            index, weights, node = row
            known = x + step.size * combine(weights, slopes)
            at = step.start + node * step.size
            point = _root(lambda z: z - known - self.diagonal * step.size * rate(z, at), guess, allowed)
            return (point, with_row(slopes, (point - known) / (self.diagonal * safe_size), index)), None

        count = len(self.weights)
        safe_size = jnp.where(step.size > 0, step.size, 1)
        slopes = jnp.broadcast_to(rate(x, step.start), (count, len(x)))
        lower = self.matrix[1:].astype(x.dtype)
        rows = np.arange(1, count, dtype=np.int32), lower, lower.sum(1) + x.dtype.type(self.diagonal)
        (_, slopes), _ = lax.scan(stage, (x, slopes), rows)
        after = x + step.size * combine(self.weights, slopes)
        return Outcome(after, step.size * combine(self.error_weights, slopes), slopes)


def _root(fn: Callable[[Array], Array], guess: Array, allowed: Array) -> Array:
    """Newton's method; NaN if it does not converge. Derivatives come from two last steps, which are exact at a root."""
    newton = lambda point: point - matvec(inverse(jax.jacfwd(fn)(point)), fn(point))
    root_eps = jnp.finfo(guess.dtype).eps ** 0.5

    def improve(carry: tuple) -> tuple:
        steps, point, _ = carry
        after = lax.stop_gradient(newton(point))
        return steps + 1, after, (jnp.abs(after - point) <= allowed + root_eps * jnp.abs(after)).all()

    def unfinished(carry: tuple) -> Array:
        steps, _, converged = carry
        return (steps < _MOST_NEWTON_STEPS) & ~converged

    _, point, converged = lax.while_loop(unfinished, improve, (0, lax.stop_gradient(guess), False))
    is_usable = converged | jnp.isnan(allowed).all()  # `allowed` is NaN when an accepted step is repeated
    root, _ = lax.scan(lambda point, _: (newton(point), None), point, length=2)
    return jnp.where(is_usable, root, jnp.nan)
