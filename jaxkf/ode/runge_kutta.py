"""Explicit Runge-Kutta methods."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxkf.numerics.linalg import diagonal, stored
from jaxkf.numerics.row_update import with_row
from jaxkf.ode.scheme import Outcome, Rate, combine, square
from jaxkf.ode.stepping import Step

STABLE = 3.0  # rate times step, up to which the adaptive methods still decay
_STIFF = 2.0  # rate times step; a step that accuracy limits stays well below it


class Stages(NamedTuple):
    """What is evaluated at a stage. For several stages, the arrays gain a first axis."""

    slopes: Array
    extras: PyTree = None  # what else was evaluated there


@dataclasses.dataclass(frozen=True, eq=False)
class RungeKutta:
    """A Butcher tableau."""

    matrix: np.ndarray
    weights: np.ndarray
    error_weights: np.ndarray | None  # None for fixed steps
    order: int
    stability: float | None = None  # for fixed steps, the largest rate times step that still decays
    floor = 0.0

    @cached_property
    def reuses_last(self) -> bool:
        """Whether the last stage is at the step's result, and so is the next step's first."""
        return len(self.weights) > 1 and np.allclose(self.matrix[-1], self.weights, rtol=0, atol=1e-15)

    @cached_property
    def needed(self) -> int:
        """How many stages the result takes, without its error."""
        return len(self.weights) - 1 if self.reuses_last else len(self.weights)

    def sums(self, count: int) -> np.ndarray:
        """The weights (.., count) of the first stages in each later one, then in the result, then in its error."""
        rows = [self.matrix[1 : self.needed], self.weights]
        if self.error_weights is not None and count == len(self.weights):
            rows.append(self.error_weights)
        return np.vstack(rows)[:, :count]

    def step(self, rate: Rate, x: Array, step: Step, allowed: Array) -> Outcome:
        stages = self.stages(lambda *at: Stages(rate(*at)), x, step, len(self.weights))
        return self.outcome(x, step, stages.slopes)

    def outcome(self, x: Array, step: Step, slopes: Array) -> Outcome:
        has_error = self.error_weights is not None and len(slopes) == len(self.weights)
        error = step.size * combine(self.error_weights, slopes) if has_error else None  # type: ignore[arg-type]
        return Outcome(x + step.size * combine(self.weights[: len(slopes)], slopes), error, slopes)

    def stages(self, evaluate: Callable[[Array, Array], Stages], x: Array, step: Step, count: int) -> Stages:
        """The first `count` stages. A loop, not unrolled code, so that the drift is compiled once."""
        if count == 1:
            return jax.tree.map(lambda value: value[None], evaluate(x, step.start))

        def stage(slopes: Array, row: tuple) -> tuple[Array, PyTree]:
            index, weights, node = row
            found = evaluate(stored(x + step.size * combine(weights, slopes)), step.start + node * step.size)
            return with_row(slopes, found.slopes, index), found.extras

        matrix = self.matrix[:count, :count].astype(x.dtype)
        rows = np.arange(count, dtype=np.int32), matrix, self.matrix.sum(1)[:count].astype(x.dtype)
        return Stages(*lax.scan(stage, jnp.zeros((count, len(x)), x.dtype), rows))

    def stages_after(
        self, evaluate: Callable[[Array, Array], Stages], x: Array, step: Step, first: Stages, is_known: Array
    ) -> Stages:
        """All stages, without evaluating the first if it is known. This has no reverse mode."""
        table = jnp.asarray(np.c_[self.matrix.sum(1), self.matrix], x.dtype)  # each stage's node, then its weights

        def stage(index: Array, found: Stages) -> Stages:
            row = lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
            here = evaluate(stored(x + step.size * combine(row[1:], found.slopes)), step.start + row[0] * step.size)
            return jax.tree.map(lambda rows, row: with_row(rows, row, index), found, here)

        # Zeros and one row are written faster than a broadcast.
        only_first = lambda row: with_row(jnp.zeros((len(table), *row.shape), row.dtype), row, jnp.int32(0))
        blank = jax.tree.map(only_first, first)
        first_missing = (is_known & self.reuses_last).astype(jnp.int32)
        return lax.fori_loop(first_missing, jnp.int32(len(table)), stage, blank)

    def looks_stiff(self, slopes: Array, scale: Array) -> Array:
        """Judge stiffness by the last two stages, which are at the same time (Hairer and Wanner, 1996, IV.2)."""
        size = lambda change: jnp.where(scale > 0, jnp.abs(change) / scale, 0).max()
        return size(slopes[-1] - slopes[-2]) > _STIFF * size(combine(self.matrix[-1] - self.matrix[-2], slopes))

    def if_stable(self, after: Array, jacobian: Array, step: Step) -> Array:
        """NaN when a fixed step is certainly too long; the filter's corrections could otherwise hide that."""
        assert self.stability is not None
        per_step = lax.stop_gradient(jacobian * step.size)
        # `fastest_rate` can exceed the largest eigenvalue by a factor of sqrt(n).
        too_fast = fastest_rate(per_step) > len(after) ** 0.5 * self.stability
        return jnp.where(too_fast & (diagonal(per_step).sum() <= 0), jnp.nan, after)


def fastest_rate(jacobian: Array) -> Array:
    """Roughly the largest eigenvalue's size: the root of the sum of their squares, which has no units of the states."""
    return jnp.sqrt(jnp.abs((jacobian * jacobian.T).sum()))


EULER = RungeKutta(square([]), np.ones(1), None, 1, stability=2.0)
RK4 = RungeKutta(square([[1 / 2], [0, 1 / 2], [0, 0, 1]]), np.array([1, 2, 2, 1]) / 6, None, 4, stability=2.83)

# Tsitouras' 5(4) pair (Comput. Math. Appl. 62:770, 2011) takes about a fifth fewer steps than Dormand and Prince's.
# fmt: off
_TSITOURAS = square([
    [0.161],
    [-0.008480655492356989, 0.335480655492357],
    [2.8971530571054935, -6.359448489975075, 4.3622954328695815],
    [5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525],
    [5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383],
    [0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774],
])
_TSITOURAS_ERROR = np.array(
    [0.0017800110522257773, 0.0008164344596567463, -0.007880878010261994, 0.1447110071732629, -0.5823571654525552,
     0.45808210592918686, -0.015151515151515152]
)
# fmt: on
TSITOURAS = RungeKutta(_TSITOURAS, _TSITOURAS[-1], _TSITOURAS_ERROR, 5)
