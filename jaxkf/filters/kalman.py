"""The Kalman prediction and update for a linearised function. Every Gaussian method uses these two."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxkf.filters.density import residual, score
from jaxkf.filters.method import Working
from jaxkf.model.bound import Linear
from jaxkf.numerics import linalg
from jaxkf.numerics.fusion import fused
from jaxkf.numerics.linalg import Factor, matmul, matvec, outer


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
    slopes: Array  # (m, n): how each innovation depends on the error of the prior mean
    shift: Array  # (n,)
    rounded: Array | None = None  # see `Evidence`
    working: Working | None = None


def propagate(cov: Array | Factor, linear: Linear) -> Array | Factor:
    """F P F' + Q."""
    if isinstance(cov, Factor):
        noise = linalg.ldl(linear.noise)
        rows = jnp.hstack([matmul(linear.jacobian, cov.lower), noise.lower])
        return linalg.triangularize(rows, jnp.concatenate([cov.pivots, noise.pivots]))
    if len(cov) > linalg.SMALL:  # where a transpose costs as much as a product
        return linalg.add(linear.apply(linalg.stored(linear.times(cov))), linear.noise)
    return linalg.add(linear.apply(linalg.stored(linear.apply(cov).T)), linear.noise)


def condition(
    cov: Array | Factor, linear: Linear, y: Array, angles: tuple[int, ...], floor: Array | None = None
) -> tuple[Correction, Array]:
    """Condition on y = H x + v, skipping the channels that are NaN. Also return the log-likelihood of y.

    `floor` promises positive variances that those of v exceed in every direction, so that no channel can be exact.
    """
    seen, difference = ~jnp.isnan(y), residual(y, linear.mean, angles)
    in_block = not isinstance(cov, Factor) and len(cov) > linalg.SMALL
    if in_block and floor is not None:  # the block's own factorisation then takes care of any correlation
        slopes = jnp.where(seen[:, None], linear.jacobian, 0)
        masked = Linear(difference, slopes, linalg.restrict(linear.noise, seen), linear.push)
        correction = _by_block(cov, masked, seen, floor)  # type: ignore[arg-type]
        correction = correction._replace(rounded=_is_rounded(cov, correction.cov, slopes))  # type: ignore[arg-type]
        return correction, score(correction.innovations, correction.variances, y, linear.mean)
    whiten = lambda: linalg.decorrelate(linear.noise, seen, difference, linear.jacobian)
    noise, innovations, slopes = fused(whiten) if in_block and linear.noise.ndim == 2 else whiten()
    whitened = Linear(innovations, slopes, noise, linear.push if linear.noise.ndim == 1 else None)
    if isinstance(cov, Factor):
        correction = _factored(cov, slopes, noise, innovations)
    elif in_block:
        correction = _by_block(cov, whitened, seen, noise)
    else:
        correction = _by_channel(cov, whitened, seen, floor is not None)
    if not isinstance(cov, Factor):
        rounded = _is_rounded(cov, correction.cov, linear.jacobian)  # type: ignore[arg-type]
        correction = correction._replace(rounded=rounded & (noise > 0).all() if floor is None else rounded)
    variances = jnp.where(noise < 0, jnp.nan, correction.variances) if floor is None else correction.variances
    return correction, score(correction.innovations, variances, y, linear.mean)


def _is_rounded(before: Array, after: Array, slopes: Array) -> Array:
    """Whether a variance is a small difference of large numbers, as after a very wide prior.

    Joseph's form keeps all digits of a state that some channel measures alone. Any other keeps the rounding error of
    its variance before, which is let grow to eps^0.2 of what is left: 0.07% in float64, and 4% in float32.
    """
    reads = slopes != 0
    alone = (reads & (reads.sum(1, keepdims=True) == 1)).any(0)
    least = jnp.where(alone, 0, float(jnp.finfo(before.dtype).eps) ** 0.8).astype(before.dtype)
    return (linalg.diagonal(after) < least * linalg.diagonal(before)).any()


def _by_channel(cov: Array, linear: Linear, seen: Array, noisy: bool) -> Correction:
    """One channel at a time, in Joseph's form, so that nothing is factored and the loop fuses.

    What an exact channel leaves of a variance is rounding error. It is set to zero, or a later row would divide by it.
    """
    negligible = linalg.rounding(cov)
    scales = matvec(linear.jacobian**2, linalg.diagonal(cov))

    def channel(carry: tuple, j: Array | int) -> tuple[tuple, tuple]:
        shift, cov, known = carry
        difference, h, r, used = (linalg.entry(x, j) for x in (*linear[:3], seen))

        def project(rows: Array) -> Array:
            if linear.push is None or not isinstance(j, int):
                return matvec(rows, h)
            return jnp.where(used, lax.index_in_dim(linear.apply(rows), j, 1, keepdims=False), 0)

        cross = project(cov)
        variance = project(cross[None])[0] + r
        if not noisy:
            lost = (r == 0) & (jnp.abs(variance) <= negligible * linalg.entry(scales, j))
            variance = linalg.stored(linalg.flush(variance, lost))
        gain = linalg.stored(cross / jnp.where(variance > 0, variance, jnp.inf))
        if not noisy:
            before = linalg.diagonal(cov)
            known |= (r == 0) & (before - gain**2 * variance <= negligible * before)
        innovation = difference - project(shift[None])[0]
        reduced = cov - outer(gain, cross)
        cov = linalg.stored(reduced - outer(project(reduced) - r * gain, gain))
        return (shift + gain * innovation, cov, known), (innovation, variance, gain)

    carry = jnp.zeros(len(cov), cov.dtype), cov, None if noisy else jnp.zeros(len(cov), bool)
    (shift, cov, known), (innovations, variances, gains) = linalg.over_indices(channel, carry, len(seen))
    cov, known = linalg.symmetrize(cov), linalg.stored(known)
    cov = linalg.stored(cov if noisy else linalg.flush(cov, known[:, None] | known[None]))
    slopes = linalg.solve_lower(matmul(linear.jacobian, gains.T), linear.jacobian)
    return Correction(cov, innovations, variances, gains, slopes, shift)


def _by_block(cov: Array, linear: Linear, seen: Array, floor: Array) -> Correction:
    """All channels at once, through BLAS. The noise has at least the variances `floor` in every direction."""
    difference, slopes, noise, push = linear
    linear = linear._replace(push=push and (lambda v: jnp.where(seen, push(v), 0)))
    # In this layout no large product has a transpose on its left, which JAX 0.10 runs at half the speed.
    cross = linear.apply(cov)
    explained = linear.apply(linalg.stored(cross.T))
    total = linalg.add(explained, noise)

    def plain() -> Correction:
        inverse = linalg.inverse_root(total)
        white, scores, sizes = matmul(cross, inverse.T), matvec(inverse, difference), 1 / linalg.diagonal(inverse)
        after = linalg.symmetrize(cov - matmul(white, white.T))
        gains, mixed = white.T / sizes[:, None], matmul(inverse, slopes) * sizes[:, None]
        return Correction(after, scores * sizes, sizes**2, gains, mixed, matvec(white, scores))

    def in_josephs_form() -> Correction:
        lower, variances = linalg.ldl(total)
        inverse = linalg.solve_lower(lower, jnp.eye(len(noise), dtype=cov.dtype))
        gains = matmul(inverse, cross.T) * linalg.reciprocal(variances)[:, None]
        joint = matmul(inverse.T, gains)
        reduced = cov - matmul(joint.T, cross.T)
        spread = joint.T * noise[None] if noise.ndim == 1 else matmul(joint.T, noise)
        after = reduced - matmul(linear.apply(reduced) - spread, joint)
        known = (floor == 0).any() & (jnp.abs(linalg.diagonal(after)) <= linalg.rounding(cov) * linalg.diagonal(cov))
        after = linalg.flush(linalg.symmetrize(after), known[:, None] | known[None])
        innovations = matvec(inverse, difference)
        return Correction(after, innovations, variances, gains, matmul(inverse, slopes), matvec(gains.T, innovations))

    # No variance shrinks by a larger factor than this, so it bounds the digits that the plain subtraction loses.
    shrinkage = jnp.abs(linalg.diagonal(explained) / floor).sum()
    return lax.cond(linalg.throughout(shrinkage < jnp.finfo(cov.dtype).eps ** -0.25), plain, in_josephs_form)


def _factored(cov: Factor, slopes: Array, noise: Array, difference: Array) -> Correction:
    mixing, variances, gains, after = factor_jointly(cov, slopes, linalg.ldl(noise))
    innovations, slopes = (linalg.solve_lower(mixing, x) for x in (difference, slopes))
    return Correction(after, innovations, variances, gains.T, slopes, matvec(gains, innovations))


def factor_jointly(cov: Factor, slopes: Array, noise: Factor) -> tuple[Array, Array, Array, Factor]:
    """Factor the covariance of (H x + v, x). Return the two parts of the first's factor, the gains, and x given it."""
    m = len(slopes)
    rows = jnp.block([[matmul(slopes, cov.lower), noise.lower], [cov.lower, jnp.zeros_like(slopes.T)]])
    lower, pivots = linalg.triangularize(rows, jnp.concatenate([cov.pivots, noise.pivots]))
    return lower[:m, :m], pivots[:m], lower[m:, :m], Factor(lower[m:, m:], pivots[m:])
