"""The solution with its derivatives, and the noise gained on the way: all that an extended Kalman filter needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkf.numerics.linalg import diagonal, matvec, product, stored, symmetrize
from jaxkf.numerics.node import Node, static
from jaxkf.numerics.tracing import Closure
from jaxkf.ode import adjoint
from jaxkf.ode.runge_kutta import STABLE, RungeKutta, Stages, fastest_rate
from jaxkf.ode.scheme import Scheme, counted, excess, larger
from jaxkf.ode.solver import Solver
from jaxkf.ode.stepping import Moving, Step, Trial
from jaxkf.ode.variational import (
    Coefficients,
    Derivatives,
    Field,
    Varied,
    at_stage,
    explicit_step,
    implicit_step,
    joined,
    parted,
)

COVARIANCE_SLACK = 100  # derivatives and covariances are integrated to this many times the tolerance of the mean
_PATIENCE = 300  # see `Solver.run`
_STANDING_STILL = 0.01  # the mean's error over what is allowed, below which the mean is not what sets the step
_FAST_DECAY = -0.2  # the Jacobian's trace times the step, below which a decay counts as fast


class Linearization(NamedTuple):
    mean: Array  # (n,)
    jacobian: Array  # (n, n + p): in the first state and in theta
    noise: Array | None  # (n, n)


def linearize(
    solver: Solver, field: Field, x: Array, theta: Array, variances: Array, probe: bool = False
) -> Linearization:
    """Integrate to s = 1. The result is NaN after a failure.

    Errors count against each state's size and against the spread that `variances` (n,) lead to. With `probe`, the
    Jacobian is accurate also in directions without variance.
    """
    n = len(x)
    closure = Closure.of(field, x, solver.tolerance, theta)
    _, noise_shape = jax.eval_shape(closure, x, solver.tolerance, theta)
    noise = None if noise_shape is None else jnp.zeros((n, n), x.dtype)
    fields = closure, theta, lax.stop_gradient(variances), solver.tolerance
    start = Linearization(x, jnp.eye(n, n + len(theta), dtype=x.dtype), noise)
    end = solver.run(lambda scheme: _Linearizing(*fields, scheme, probe), start, _PATIENCE)
    return end._replace(noise=None if noise is None else symmetrize(end.noise))


class _Memo(NamedTuple):
    stage: Stages | None  # at the state, from the attempt before
    peak: Array | None  # each state's largest size so far


class _Linearizing(Node):
    field: Closure
    theta: Array
    variances: Array
    tolerance: Array
    scheme: Scheme = static()
    probe: bool = static()

    @property
    def order(self) -> int:
        return self.scheme.order

    def first_memo(self, total: Linearization) -> _Memo:
        if not isinstance(self.scheme, RungeKutta):
            return _Memo(None, jnp.abs(total.mean))
        _, noise = jax.eval_shape(self.field, total.mean, self.tolerance, self.theta)
        jacobian = jnp.zeros_like(total.jacobian)
        extras = Coefficients(jacobian, None if noise is None else jnp.zeros(noise.shape, noise.dtype))
        return _Memo(Stages(jnp.zeros_like(total.mean), extras), None)

    def repeat(self, total: Linearization, step: Step) -> Linearization:
        scheme, x = self.scheme, total.mean
        if not isinstance(scheme, RungeKutta):
            return _composed(total, implicit_step(scheme, self.field, self.theta, x, step, jnp.full_like(x, jnp.nan)))
        return self._at_known_size(scheme, total, step).value

    def undo(
        self, total: Linearization, step: Step, record: adjoint.Record, cotangent: Linearization, moving: Moving
    ) -> tuple[Linearization, list]:
        assert isinstance(self.scheme, RungeKutta)
        of_step = parted(record.stage_values[self.scheme.needed - 1], total.jacobian.shape).jacobian
        earlier, of_derivatives = _composed_in_reverse(total, of_step, cotangent)

        def evaluate(leaves: list, x: Array, s: Array) -> Stages:
            moved = moving.stepper_with(leaves)
            return at_stage(moved.field, moved.theta)(x, s)

        of_mean, of_leaves = adjoint.pull_back(
            self.scheme, evaluate, moving.leaves, total.mean, step, record, cotangent.mean, of_derivatives
        )
        return earlier._replace(mean=of_mean), of_leaves

    def _at_known_size(self, scheme: RungeKutta, total: Linearization, step: Step) -> Trial:
        x = total.mean
        stages = scheme.stages(at_stage(self.field, self.theta), x, step, scheme.needed)
        varied = explicit_step(scheme, stages, x, step)
        after = _composed(total, varied)
        if scheme.error_weights is None:
            after = after._replace(mean=scheme.if_stable(after.mean, stages.extras.jacobian[0, :, : len(x)], step))
        assert varied.stage_values is not None
        return Trial(after, None, record=adjoint.Record(stages.slopes, varied.stage_values))

    def attempt(self, total: Linearization, memo: _Memo, step: Step, is_first: Array) -> Trial:
        if not isinstance(self.scheme, RungeKutta):
            return self._implicit_attempt(total, memo, step)
        if self.scheme.error_weights is None:
            return self._at_known_size(self.scheme, total, step)
        return self._explicit_attempt(self.scheme, total, memo, step, is_first)

    def _explicit_attempt(
        self, scheme: RungeKutta, total: Linearization, memo: _Memo, step: Step, is_first: Array
    ) -> Trial:
        x, n = total.mean, len(total.mean)
        assert memo.stage is not None
        stages = scheme.stages_after(at_stage(self.field, self.theta), x, step, memo.stage, ~is_first)
        first, last = (jax.tree.map(lambda values, i=i: values[i], stages) for i in (0, -1))
        jacobian = step.size * first.extras.jacobian[:, :n]
        noise = first.extras.noise
        before = self._variances_so_far(total, None if noise is None else step.size * noise)
        outcome = scheme.outcome(x, step, stages.slopes)
        scale = larger(x, outcome.after) + jnp.sqrt(before)
        # The error of a state at rest is nothing but rounding in the drift.
        rounding = jnp.finfo(x.dtype).eps * matvec(jnp.abs(jacobian), jnp.abs(x))
        of_mean = excess(counted(outcome.error, x, step), self.tolerance * scale + rounding)  # type: ignore[arg-type]
        # A fast mode that is at rest and certain shows no error, but its derivative would blow up.
        ratio = _worse(of_mean, (fastest_rate(jacobian) / STABLE) ** scheme.order)

        def complete() -> tuple[Linearization, Array, Array | None]:
            varied = explicit_step(scheme, stages, x, step)
            overall = _worse(ratio, self._excess_of_derivatives(varied, before, scale))
            return _composed(total, varied), overall, varied.stage_values

        # A step that the mean rejects skips the matrices, unless it is so short that it may be accepted anyway.
        is_hopeless = ~(ratio <= 1) & (step.size > 64 * jnp.finfo(x.dtype).eps)
        blank = jnp.zeros((len(scheme.sums(len(stages.slopes))), joined(total.jacobian, total.noise).size), x.dtype)
        after, overall, stage_values = lax.cond(is_hopeless, lambda: (total, ratio, blank), complete)
        looks_stiff = scheme.looks_stiff(stages.slopes, scale)
        # Where the mean stands still, only the Jacobian shows that a fast decay sets the step.
        looks_stiff = looks_stiff | ((of_mean < _STANDING_STILL) & (diagonal(jacobian).sum() < _FAST_DECAY))
        record = adjoint.Record(stages.slopes, stage_values)
        return Trial(after, overall, _Memo(last, None), _Memo(first, None), looks_stiff, record)

    def _implicit_attempt(self, total: Linearization, memo: _Memo, step: Step) -> Trial:
        assert memo.peak is not None
        x, n = total.mean, len(total.mean)
        floor = self.scheme.floor * memo.peak
        varied = implicit_step(self.scheme, self.field, self.theta, x, step, self.tolerance * (jnp.abs(x) + floor))
        outcome = varied.outcome
        before = self._variances_so_far(total, varied.derivatives.added)
        size = larger(x, outcome.after)
        scale = size + floor + jnp.sqrt(before)
        allowed = self.tolerance * scale + (0 if outcome.rounding is None else outcome.rounding)
        of_mean = excess(counted(outcome.error, x, step), allowed)  # type: ignore[arg-type]
        # The Jacobian's error counts only in directions that have not died out, or the fastest rate would set the step.
        errors = varied.errors._replace(jacobian=product(varied.errors.jacobian[:, :n], total.jacobian[:, :n]))  # type: ignore[union-attr]
        ratio = _worse(of_mean, self._excess_of_derivatives(varied._replace(errors=errors), before, scale))
        return Trial(_composed(total, varied), ratio, _Memo(None, jnp.maximum(memo.peak, size)), memo)

    def _variances_so_far(self, total: Linearization, source: Array | None) -> Array:
        """Each state's variance, including the covariance `source` that this step's noise is about to add."""
        variances = matvec(total.jacobian[:, : len(total.mean)] ** 2, self.variances)
        if source is None or total.noise is None:
            return stored(variances)
        return stored(variances + jnp.abs(diagonal(total.noise)) + jnp.abs(diagonal(source)))

    def _excess_of_derivatives(self, varied: Varied, before: Array, scale: Array) -> Array:
        n, errors = len(before), varied.errors
        assert errors is not None
        jacobian = jnp.abs(varied.derivatives.jacobian[:, :n])
        error = stored(jnp.abs(errors.jacobian[:, :n]))
        if self.probe:  # a state at rest has no error of its own, so its own derivative must set the step too
            mixed = jnp.where(scale > 0, matvec(error, scale) / (scale + matvec(jacobian, scale)), 0)
            ratios = jnp.maximum(mixed, diagonal(error) / (1 + diagonal(jacobian)))
        else:
            variance = stored(before + matvec(jacobian**2, before))
            is_uncertain = variance > 0
            relative = matvec(error, stored(jnp.sqrt(before))) / jnp.sqrt(variance)
            ratios = jnp.where(is_uncertain, relative, 0 * variance)  # the product keeps a NaN
            if errors.added is not None:  # a variance that starts from nothing has no scale yet
                ratios = jnp.maximum(ratios, jnp.where(before > 0, jnp.abs(diagonal(errors.added)) / variance, 0))
        return excess(ratios, COVARIANCE_SLACK * self.tolerance)


def _worse(a: Array, b: Array) -> Array:
    return jnp.where(jnp.isnan(a + b), jnp.nan, jnp.maximum(a, b))


def _composed(total: Linearization, varied: Varied) -> Linearization:
    """The linearisation so far, followed by one more step."""
    n = len(total.mean)
    of_step, added = varied.derivatives
    jacobian = product(of_step[:, :n], total.jacobian)
    if of_step.shape[1] > n:
        jacobian += jnp.pad(of_step[:, n:], ((0, 0), (n, 0)))
    if total.noise is None or added is None:
        return Linearization(varied.outcome.after, jacobian, None)
    noise = product(of_step[:, :n], stored(stored(product(of_step[:, :n], total.noise)).T)) + added
    return Linearization(varied.outcome.after, jacobian, noise)


def _composed_in_reverse(
    total: Linearization, of_step: Array, cotangent: Linearization
) -> tuple[Linearization, Derivatives]:
    """From the cotangent of `_composed`, those of the matrices so far and of the step's S and Q.

    Only the symmetric part of the noise's cotangent counts, as `linearize` returns only that of the noise.
    """
    n = len(total.mean)
    back = stored(of_step[:, :n].T)
    of_jacobian = product(back, cotangent.jacobian)
    of_square = product(cotangent.jacobian, stored(total.jacobian.T))
    of_noise = of_added = None
    if total.noise is not None and cotangent.noise is not None:
        of_added = stored(symmetrize(cotangent.noise))
        moved = stored(product(of_added, of_step[:, :n]))
        of_noise = product(back, moved)
        of_square += 2 * product(moved, total.noise)
    of_sensitivity = jnp.hstack([of_square, cotangent.jacobian[:, n:]])
    return Linearization(cotangent.mean, of_jacobian, of_noise), Derivatives(of_sensitivity, of_added)
