"""The Kalman filter and smoother as associative scans, whose depth is the logarithm of the number of rows."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxkf.filters import smoother
from jaxkf.filters.density import is_linear
from jaxkf.filters.ekf import EKF
from jaxkf.filters.kalman import Normal
from jaxkf.filters.method import Fault, Row
from jaxkf.inference.driver import Keep, following, place_of, places_of, preceding, row_at
from jaxkf.inference.problem import Place, Problem, Progress
from jaxkf.inference.rows import Rows
from jaxkf.model.bound import Linear
from jaxkf.numerics.linalg import congruence, matmul, matvec, symmetrize
from jaxkf.types import MethodState


class ParallelKalman(EKF):
    """The Kalman filter for linear models, parallel in time.

    It does several times the work of `EKF`, and stores every row, so it pays only for long series on an accelerator.

    >>> import jaxkf
    >>> walk = jaxkf.linear(1.0, 1.0, Q=1.0, R=1.0, initial=jaxkf.Gaussian(0.0, cov=1.0))
    >>> jaxkf.filter(walk, {}, [2.0, 1.0], method=ParallelKalman()).mean.tolist()
    [[1.0], [1.0]]
    """

    def init(self, mean: Array, cov: Array, row: Row) -> Normal:
        if row.own_states is not None:
            raise ValueError("ParallelKalman cannot take noise.Correlated. Use EKF, which is exact on a linear model.")
        linear = all(is_linear(function, mean) and not function.angles for function in (row.dynamics, row.observation))
        if self.square_root or not linear:
            raise ValueError(
                "ParallelKalman needs a linear model with Gaussian noise and without angles or thresholds, and has no "
                "square_root. Use EKF."
            )
        return super().init(mean, cov, row)

    def follows_one_path(self) -> bool:
        return False  # it does, but `Certain` must not replace it, since it has scans of its own

    def more_precise(self) -> EKF:
        return EKF(square_root=True)


class _Span(NamedTuple):
    """A run of rows, as a function of the state x before it.

    Its last state is N(jacobian x + mean, cov), and its likelihood is proportional to
    exp(pull x - x information x / 2).
    """

    jacobian: Array
    mean: Array
    cov: Array
    pull: Array
    information: Array


def forward(problem: Problem, rows: Rows, keep: Keep | None = None) -> tuple[Progress, PyTree]:
    """As `driver.forward`."""
    here = places_of(rows)
    before = preceding(here)
    start = problem.start(place_of(0, row_at(rows, 0)), rows.ys[0])
    method, prior = problem.method, start.state
    assert isinstance(method, ParallelKalman)

    def span(before: Place, here: Place, y: Array) -> tuple[_Span, Array]:
        row = problem.row(before, here, y)
        predicted, dynamics = method.advance(jax.tree.map(jnp.zeros_like, prior), row)
        at_start = prior, jnp.zeros_like(dynamics.jacobian)
        predicted, jacobian = _choose(here.index == 0, at_start, (predicted, dynamics.jacobian))
        update, _ = method.correct(predicted, row)
        carried, pull, information = smoother.adjoint(dynamics._replace(jacobian=jacobian), update)
        # An innovation without variance that depends on the state before would give infinite information about it.
        unbounded = ((update.variances == 0) & (matmul(update.jacobian, jacobian) != 0).any(1)).any()
        return _Span(carried, predicted.mean + update.shift, update.cov, pull, information), unbounded  # type: ignore[arg-type]

    def replay(state: Normal, before: Place, here: Place, y: Array) -> tuple:
        after, evidence = problem.step(state, before, here, y)
        return evidence, None if keep is None else keep(after, evidence, problem.row(before, here, y))

    spans, unbounded = jax.vmap(span)(before, here, rows.ys)
    spans = lax.associative_scan(jax.vmap(_join), spans)
    # With every filtered state known, all rows can take an ordinary step at once, which gives their evidence.
    filtered = Normal(spans.mean, spans.cov)
    earlier = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest[:-1]]), prior, filtered)
    evidence, kept = jax.vmap(replay)(earlier, before, here, rows.ys)
    faults = jnp.where(unbounded, jnp.int32(Fault.NOISELESS), evidence.fault)
    bad = (faults != 0).argmax().astype(jnp.int32)
    status = start.status._note(bad, faults[bad])
    status = status._note_rounding(evidence.rounded.argmax().astype(jnp.int32), evidence.rounded.any())
    return Progress(Normal(spans.mean[-1], spans.cov[-1]), evidence.log_likelihood.sum(), status).closed(), kept


def _join(early: _Span, late: _Span) -> _Span:
    identity = jnp.eye(len(early.mean), dtype=early.mean.dtype)
    shrink = jnp.linalg.inv(identity + matmul(early.cov, late.information))
    onward = matmul(late.jacobian, shrink)
    back = matmul(shrink, early.jacobian).T
    return _Span(
        jacobian=matmul(onward, early.jacobian),
        mean=matvec(onward, early.mean + matvec(early.cov, late.pull)) + late.mean,
        cov=symmetrize(matmul(matmul(onward, early.cov), late.jacobian.T) + late.cov),
        pull=matvec(back, late.pull - matvec(late.information, early.mean)) + early.pull,
        information=symmetrize(matmul(matmul(back, late.information), early.jacobian) + early.information),
    )


def backward(problem: Problem, rows: Rows, filtered: MethodState, keep: Callable[[PyTree], PyTree]) -> PyTree:
    """As `driver.backward`. Both forms of the smoother make each row a linear function of the next; these compose."""
    method = problem.method
    here = places_of(rows)
    after, ys = following((here, rows.ys))
    assert isinstance(method, ParallelKalman)

    def forms(state: Normal, here: Place, after: Place, y: Array) -> tuple[Linear, Linear]:
        row = problem.row(here, after, y)
        predicted, dynamics = method.advance(state, row)
        carried, pull, information = smoother.adjoint(dynamics, method.correct(predicted, row)[0])
        gain, left = smoother.regress(state.cov, dynamics)
        adjoint = Linear(pull, carried.T, information)
        adjoint = _choose(here.index == after.index, jax.tree.map(jnp.zeros_like, adjoint), adjoint)
        return adjoint, Linear(state.mean - matvec(gain, dynamics.mean), gain, congruence(*left))

    def better(state: MethodState, adjoint: Linear, regression: Linear) -> Linear:
        shift, cov, accurate = smoother.by_adjoint(state.cov, adjoint.mean, adjoint.noise)
        return _choose(accurate, Linear(state.mean + shift, jnp.zeros_like(cov), cov), regression)

    def compose(late: Linear, early: Linear) -> Linear:
        mean, gain, noise = early.mean, early.jacobian, early.noise
        return Linear(mean + matvec(gain, late.mean), matmul(gain, late.jacobian), noise + congruence(gain, late.noise))

    from_the_end = lambda steps: lax.associative_scan(jax.vmap(compose), steps, reverse=True)
    adjoints, regressions = jax.vmap(forms)(filtered, here, after, ys)
    smoothed = from_the_end(jax.vmap(better)(filtered, from_the_end(adjoints), regressions))
    return jax.vmap(lambda linear: keep(Normal(linear.mean, symmetrize(linear.noise))))(smoothed)


def _choose(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
