"""The Kalman prediction and update for a linearised function. Every Gaussian method uses these two."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkf.filters import sequential
from jaxkf.filters.density import log_density, residual
from jaxkf.filters.method import Working
from jaxkf.model.bound import Linear
from jaxkf.numerics import linalg
from jaxkf.numerics.fusion import fused
from jaxkf.numerics.jaxpr.interpreter import with_shortcut
from jaxkf.numerics.linalg import Factor, matmul, matvec
from jaxkf.numerics.tracing import is_zero


class Normal(NamedTuple):
    """A Gaussian state. The square-root form keeps its covariance factored."""

    mean: Array
    cov: Array | Factor

    @property
    def variances(self) -> Array:
        return linalg.diagonal(linalg.multiply_out(self.cov))


class Correction(NamedTuple):
    """An update in terms of independent innovations: the mean moves by `gains.T @ innovations`."""

    cov: Array | Factor  # of the state afterwards
    innovations: Array  # (m,)
    variances: Array  # (m,)
    gains: Array  # (m, n)
    jacobian: Array  # (m, n): how each innovation depends on the error of the prior mean
    shift: Array  # (n,)
    rounded: Array | None = None  # see `Evidence`
    working: Working | None = None


class JointFactor(NamedTuple):
    """The factored covariance of a measurement and the state together."""

    measurement: Factor
    gains: Array  # (n, m): how the state moves with each independent innovation
    conditional: Factor  # of the state, given the measurement


def propagate(cov: Array | Factor, linear: Linear) -> Array | Factor:
    """F P F' + Q."""
    if isinstance(cov, Factor):
        noise = linalg.ldl(linear.noise)
        rows = jnp.hstack([matmul(linear.jacobian, cov.lower), noise.lower])
        return linalg.triangularize(rows, jnp.concatenate([cov.pivots, noise.pivots]))
    if len(cov) > linalg.SMALL:  # where a transpose costs as much as a product
        return linalg.add(linear.apply(linalg.stored(linear.times(cov))), linear.noise)
    if linear.push is None:
        return linalg.add(_moved(cov, linear.jacobian), linear.noise)
    return linalg.add(linear.apply(linalg.stored(linear.apply(cov).T)), linear.noise)


@jax.custom_jvp
def _moved(cov: Array, jacobian: Array) -> Array:
    """F P F'."""
    return with_shortcut(matmul(linalg.stored(matmul(cov, jacobian.T).T), jacobian.T))


@partial(_moved.defjvp, symbolic_zeros=True)
def _moved_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """M + M', with M = (F dP / 2 + dF P) F': three products, where JAX's own takes four and keeps a fifth."""
    (cov, jacobian), (d_cov, d_jacobian) = primals, tangents
    half = jnp.zeros_like(jacobian)
    if not is_zero(d_cov):
        half += linalg.product(jacobian, d_cov) / 2
    if not is_zero(d_jacobian):
        half += linalg.product(d_jacobian, cov)
    half = linalg.stored(linalg.product(linalg.stored(half), jacobian.T))
    return _moved(cov, jacobian), half + half.T


def condition(
    cov: Array | Factor, linear: Linear, y: Array, angles: tuple[int, ...], floor: Array | None = None
) -> tuple[Correction, Array]:
    """Condition on y = H x + v, skipping the channels that are NaN. Also return the log-likelihood of y.

    `floor`, if given, holds positive variances that the covariance of v exceeds in every direction. No channel can
    then be exact.
    """
    seen = ~jnp.isnan(y)
    difference = residual(y, linear.mean, angles)
    in_block = not isinstance(cov, Factor) and len(cov) > linalg.SMALL
    if in_block and floor is not None:  # the block's own factorisation then takes care of any correlation
        jacobian = jnp.where(seen[:, None], linear.jacobian, 0)
        masked = Linear(difference, jacobian, linalg.restrict(linear.noise, seen), linear.push)
        correction = _by_block(cov, masked, seen, floor)  # type: ignore[arg-type]
        correction = correction._replace(rounded=_is_rounded(cov, correction.cov, jacobian))  # type: ignore[arg-type]
        return correction, log_density(correction.innovations, correction.variances, y, linear.mean)

    whiten = lambda: linalg.decorrelate(linear.noise, seen, difference, linear.jacobian)
    noise, innovations, jacobian = fused(whiten) if in_block and linear.noise.ndim == 2 else whiten()
    push = linear.push if linear.noise.ndim == 1 else None  # decorrelating mixes the channels, and `push` does not
    whitened = Linear(innovations, jacobian, noise, push)
    if isinstance(cov, Factor):
        correction = _factored(cov, jacobian, noise, innovations)
    elif in_block:
        correction = _by_block(cov, whitened, seen, noise)
    else:
        correction = _by_channel(cov, whitened, seen, noisy=floor is not None)

    if not isinstance(cov, Factor):
        rounded = _is_rounded(cov, correction.cov, linear.jacobian)  # type: ignore[arg-type]
        if floor is None:
            rounded = rounded & (noise > 0).all()  # an exact channel rightly leaves no variance
        correction = correction._replace(rounded=rounded)
    variances = jnp.where(noise < 0, jnp.nan, correction.variances) if floor is None else correction.variances
    return correction, log_density(correction.innovations, variances, y, linear.mean)


def _is_rounded(before: Array, after: Array, jacobian: Array) -> Array:
    """Whether a variance is a small difference of large numbers, as after a very wide prior.

    Joseph's form keeps all digits of a state that some channel measures alone. Any other state keeps the rounding
    error of its earlier variance. That error may reach eps^0.2 of the new variance: 0.07% in float64, 4% in float32.
    """
    reads = jacobian != 0
    alone = (reads & (reads.sum(1, keepdims=True) == 1)).any(0)
    least = jnp.where(alone, 0, float(jnp.finfo(before.dtype).eps) ** 0.8).astype(before.dtype)
    return (linalg.diagonal(after) < least * linalg.diagonal(before)).any()


def _by_channel(cov: Array, linear: Linear, seen: Array, noisy: bool) -> Correction:
    """One channel at a time. `linear.mean` holds the residuals, and `noisy` promises that no channel is exact."""
    shift, after, innovations, variances, gains = sequential.update(cov, linear, seen, noisy)
    jacobian = linalg.solve_lower(matmul(linear.jacobian, gains.T), linear.jacobian)
    return Correction(after, innovations, variances, gains, jacobian, shift)


def _by_block(cov: Array, linear: Linear, seen: Array, floor: Array) -> Correction:
    """All channels at once, through BLAS.

    `linear.mean` holds the residuals. The noise has at least the variances `floor` in every direction.
    """
    difference, jacobian, noise, push = linear
    if push is not None:
        linear = linear._replace(push=lambda v: jnp.where(seen, push(v), 0))
    # In this layout no large product has a transpose on its left, which JAX 0.10 runs at half the speed.
    cross = linear.apply(cov)
    explained = linear.apply(linalg.stored(cross.T))
    total = linalg.add(explained, noise)

    def plain() -> Correction:
        inverse = linalg.inverse_root(total)
        white_cross = matmul(cross, inverse.T)
        standardized = matvec(inverse, difference)
        sds = 1 / linalg.diagonal(inverse)  # of the innovations
        after = linalg.symmetrize(cov - matmul(white_cross, white_cross.T))
        gains = white_cross.T / sds[:, None]
        of_innovations = matmul(inverse, jacobian) * sds[:, None]
        return Correction(after, standardized * sds, sds**2, gains, of_innovations, matvec(white_cross, standardized))

    def in_josephs_form() -> Correction:
        lower, variances = linalg.ldl(total)
        inverse = linalg.solve_lower(lower, jnp.eye(len(noise), dtype=cov.dtype))
        gains = matmul(inverse, cross.T) * linalg.reciprocal(variances)[:, None]
        joint = matmul(inverse.T, gains)  # the Kalman gain, transposed
        reduced = cov - matmul(joint.T, cross.T)
        spread = joint.T * noise[None] if noise.ndim == 1 else matmul(joint.T, noise)
        after = reduced - matmul(linear.apply(reduced) - spread, joint)
        known = (floor == 0).any() & (jnp.abs(linalg.diagonal(after)) <= linalg.rounding(cov) * linalg.diagonal(cov))
        after = linalg.flush(linalg.symmetrize(after), known[:, None] | known[None])
        innovations = matvec(inverse, difference)
        return Correction(after, innovations, variances, gains, matmul(inverse, jacobian), matvec(gains.T, innovations))

    # No variance shrinks by a larger factor than this, so it bounds the digits that the plain subtraction loses.
    shrinkage = jnp.abs(linalg.diagonal(explained) / floor).sum()
    return lax.cond(linalg.throughout(shrinkage < jnp.finfo(cov.dtype).eps ** -0.25), plain, in_josephs_form)


def _factored(cov: Factor, jacobian: Array, noise: Array, difference: Array) -> Correction:
    """The update in square-root form."""
    joint = factor_jointly(cov, jacobian, linalg.ldl(noise))
    innovations = linalg.solve_lower(joint.measurement.lower, difference)
    of_innovations = linalg.solve_lower(joint.measurement.lower, jacobian)
    variances = joint.measurement.pivots
    return Correction(
        joint.conditional, innovations, variances, joint.gains.T, of_innovations, matvec(joint.gains, innovations)
    )


def factor_jointly(cov: Factor, jacobian: Array, noise: Factor) -> JointFactor:
    """Factor the covariance of (H x + v, x), from H and the covariances of x and v."""
    m = len(jacobian)
    rows = jnp.block([[matmul(jacobian, cov.lower), noise.lower], [cov.lower, jnp.zeros_like(jacobian.T)]])
    lower, pivots = linalg.triangularize(rows, jnp.concatenate([cov.pivots, noise.pivots]))
    return JointFactor(Factor(lower[:m, :m], pivots[:m]), lower[m:, :m], Factor(lower[m:, m:], pivots[m:]))
