"""The Kalman update one channel at a time, so that nothing is factored and the loop fuses, and its derivative."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxkf.model.bound import Linear
from jaxkf.numerics import linalg
from jaxkf.numerics.checkpoint import WORTH_KEEPING
from jaxkf.numerics.jaxpr.interpreter import with_shortcut
from jaxkf.numerics.linalg import entry, matvec, outer, stored
from jaxkf.numerics.tracing import as_array, is_zero


class Updated(NamedTuple):
    shift: Array  # (n,): of the mean
    cov: Array
    innovations: Array  # (m,)
    variances: Array  # (m,)
    gains: Array  # (m, n)


class _History(NamedTuple):
    """The state around each channel."""

    shifts: Array  # (m, n): before it
    covs: Array  # (m, n, n): after it


def update(cov: Array, linear: Linear, seen: Array, noisy: bool) -> Updated:
    """Condition on independent channels in turn, in Joseph's form.

    `linear.mean` holds the residuals, and `noisy` promises that no channel is exact. What an exact channel leaves of a
    variance is rounding error. It is set to zero, or a later row would divide by it.
    """
    return _update(noisy, cov, linear, seen)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _update(noisy: bool, cov: Array, linear: Linear, seen: Array) -> Updated:
    updated, _ = _sweep(noisy, cov, linear, seen)
    return updated._replace(cov=with_shortcut(updated.cov))


def _sweep(
    noisy: bool, cov: Array, linear: Linear, seen: Array, with_history: bool = False
) -> tuple[Updated, _History | None]:
    negligible = linalg.rounding(cov)
    scales = matvec(linear.jacobian**2, linalg.diagonal(cov))

    def channel(carry: tuple, j: Array | int) -> tuple[tuple, tuple]:
        shift, cov, known = carry  # `known` marks the states that exact channels have fixed
        difference, h, r, used = (entry(x, j) for x in (linear.mean, linear.jacobian, linear.noise, seen))

        def project(rows: Array) -> Array:
            """`rows @ h`."""
            if linear.push is None or not isinstance(j, int):
                return matvec(rows, h)
            return jnp.where(used, lax.index_in_dim(linear.apply(rows), j, 1, keepdims=False), 0)

        cross = project(cov)
        variance = project(cross[None])[0] + r
        if not noisy:
            lost = (r == 0) & (jnp.abs(variance) <= negligible * entry(scales, j))
            variance = stored(linalg.flush(variance, lost))
        gain = stored(cross / jnp.where(variance > 0, variance, jnp.inf))
        if not noisy:
            before = linalg.diagonal(cov)
            known |= (r == 0) & (before - gain**2 * variance <= negligible * before)
        innovation = difference - project(shift[None])[0]
        reduced = cov - outer(gain, cross)
        cov = stored(reduced - outer(project(reduced) - r * gain, gain))
        history = _History(shift, cov) if with_history else None
        return (shift + gain * innovation, cov, known), ((innovation, variance, gain), history)

    carry = jnp.zeros(len(cov), cov.dtype), cov, None if noisy else jnp.zeros(len(cov), bool)
    (shift, cov, known), (of_channels, history) = linalg.over_indices(channel, carry, len(seen))
    cov = linalg.symmetrize(cov)
    known = stored(known)
    cov = stored(cov if noisy else linalg.flush(cov, known[:, None] | known[None]))
    return Updated(shift, cov, *of_channels), history


@partial(_update.defjvp, symbolic_zeros=True)
def _derivative(noisy: bool, primals: tuple, tangents: tuple) -> tuple[Updated, Updated]:
    """Unless H moves, this needs only the update's results, where JAX's own would repeat it for its intermediates.

    For a channel h with noise r, variance s and gain k, let A = I - k h' and w = P dh, with P as after the channel:

        dP <- A dP A' + k dr k' - k w' - w k',    dk = (A dP h - k dr + w) / s - k (k' dh).

    A is applied to one side after the other, as in Joseph's form, which keeps the digits after a wide prior. The
    derivative of `linear.push` is that of `linear.jacobian`, and so is not read.
    """
    (cov, linear, seen), (d_cov, d_linear, _) = primals, tangents
    updated, history = _sweep(noisy, cov, linear, seen, with_history=not is_zero(d_linear.jacobian))
    kept = updated.innovations, updated.variances, updated.gains
    # A gradient keeps these for each row, unless it must repeat the update anyway or they outgrow the covariance.
    if history is None and len(seen) <= len(cov):
        kept = jax.tree.map(partial(checkpoint_name, name=WORTH_KEEPING), kept)
    innovations, variances, gains = kept
    d_differences, d_noise = as_array(d_linear.mean), as_array(d_linear.noise)
    precisions = linalg.reciprocal(variances)

    # One loop, even for few channels, compiles faster. Without the checkpoint a second one would gather its residuals.
    @partial(jax.checkpoint, prevent_cse=False)
    def channel(carry: tuple, j: Array) -> tuple[tuple, tuple]:
        d_shift, d_cov = carry
        h, gain, innovation, precision = (entry(x, j) for x in (linear.jacobian, gains, innovations, precisions))
        d_r = entry(d_noise, j)
        d_cross = stored(matvec(d_cov, h))
        d_variance = (h * d_cross).sum() + d_r
        d_innovation = entry(d_differences, j) - (h * d_shift).sum()
        reduced = stored(d_cov - outer(gain, d_cross))
        rest = stored(matvec(reduced, h) - d_r * gain)  # A dP h - k dr
        d_cov = reduced - outer(rest, gain)
        d_gain = rest * precision
        if history is not None:
            d_h = entry(d_linear.jacobian, j)
            turned = stored(matvec(entry(history.covs, j), d_h))  # w
            along = (gain * d_h).sum()
            d_variance += 2 * entry(variances, j) * along
            d_innovation -= (entry(history.shifts, j) * d_h).sum()
            d_cov -= outer(gain, turned) + outer(turned, gain)
            d_gain += turned * precision - along * gain
        d_shift += d_gain * innovation + gain * d_innovation
        return (d_shift, stored(d_cov)), (d_innovation, d_variance, d_gain)

    start = jnp.zeros(len(cov), cov.dtype), as_array(d_cov)
    (d_shift, d_cov), d_channels = lax.scan(channel, start, np.arange(len(seen), dtype=np.int32))
    return Updated(updated.shift, updated.cov, *kept), Updated(d_shift, stored(linalg.symmetrize(d_cov)), *d_channels)
