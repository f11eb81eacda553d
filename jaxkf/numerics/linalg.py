"""Linear algebra that fuses when small, calls BLAS when large, and accepts singular covariances.

A covariance is a matrix, or a vector of variances when it is diagonal.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxkf.numerics.fusion.barrier import stored

SMALL = 15  # largest dimension at which multiply-and-sum in a fused loop beats BLAS
_WRITTEN_OUT = 8  # sums of products are written term by term up to this length
_UNROLLED = 4  # loops over rows or columns are written out up to this length
_ONE_THREAD = 31  # beyond this OpenBLAS wakes its threads, which then spin on the cores that XLA's products need


class Factor(NamedTuple):
    """The covariance `lower @ diag(pivots) @ lower.T`, with `lower` unit lower triangular."""

    lower: Array
    pivots: Array


@jax.custom_batching.custom_vmap
def throughout(condition: Array) -> Array:
    """Under `vmap`, whether it holds for the whole batch. A `cond` on it then runs one branch, not both."""
    return condition


throughout.def_vmap(lambda size, batched, condition: (throughout(condition.all()), False))


def matmul(a: Array, b: Array) -> Array:
    """(i, k) times (k, j)."""
    if a.size * b.shape[1] > SMALL**3:
        return jnp.matmul(a, b, precision="highest")
    if not 0 < len(b) <= _WRITTEN_OUT:
        return (a[:, :, None] * b[None]).sum(1)
    return reduce(operator.add, map(operator.mul, jnp.split(a, len(b), 1), jnp.split(b, len(b))))


def product(a: Array, b: Array) -> Array:
    """`matmul` as one operation, which is written out only when a kernel is lowered, so its derivatives are too."""
    return lax.dot_general(a, b, (((1,), (0,)), ((), ())), precision="highest")


def matvec(a: Array, v: Array) -> Array:
    """(i, k) times (k,)."""
    return (a * v[None]).sum(1) if a.size <= SMALL**3 else jnp.matmul(a, v, precision="highest")


def outer(a: Array, b: Array) -> Array:
    """The matrix a b'."""
    return a[:, None] * b[None]


def flattened(a: Array) -> Array:
    """The entries as a vector that is read many times.

    If the rows' length is a power of two, LLVM no longer sees that they follow each other, and gathers at every read.
    """
    return stored(a.ravel()) if a.ndim > 1 and a.shape[-1] > 2 and a.shape[-1].bit_count() == 1 else a.ravel()


def symmetrize(a: Array) -> Array:
    """Remove the asymmetry that rounding leaves, which unstable dynamics would amplify."""
    return (a + a.T) / 2


def diagonal(cov: Array) -> Array:
    """The variances. A strided slice, because `jnp.diag` gathers."""
    return cov if cov.ndim == 1 else lax.slice(cov.ravel(), (0,), (cov.size,), (len(cov) + 1,))


def dense(cov: Array) -> Array:
    """The covariance as a matrix."""
    return jnp.where(np.eye(len(cov), dtype=bool), cov[None], 0) if cov.ndim == 1 else cov


def add(a: Array, b: Array) -> Array:
    """The sum of two covariances."""
    return a + b if a.ndim == b.ndim else dense(a) + dense(b)


def congruence(a: Array, cov: Array) -> Array:
    """A cov A'."""
    return matmul(a * cov[None] if cov.ndim == 1 else stored(matmul(a, cov)), a.T)


def reciprocal(x: Array) -> Array:
    """1 / x where x is positive and 0 elsewhere, with a finite derivative."""
    return jnp.where(x > 0, 1 / jnp.where(x > 0, x, 1), 0)


def safe_sqrt(x: Array) -> Array:
    """The root of a variance: 0, with derivative 0, at and below zero. NaN stays NaN."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def rounding(like: Array) -> float:
    """The relative size below which a difference of variances is taken to be rounding error."""
    return 4 * len(like) * float(jnp.finfo(like.dtype).eps)


def flush(x: Array, negligible: Array) -> Array:
    """Set negligible values to zero but keep their derivative."""
    return x - lax.stop_gradient(jnp.where(negligible, x, 0))


def multiply_out(cov: Array | Factor) -> Array:
    """The covariance itself, whether or not it is factored."""
    return symmetrize(congruence(*cov)) if isinstance(cov, Factor) else cov


def ldl(cov: Array | Factor) -> Factor:
    """Factor a covariance. A direction without variance gets a zero pivot; an invalid one, a negative pivot."""
    if isinstance(cov, Factor):
        return cov
    if cov.ndim == 1:
        return Factor(jnp.eye(len(cov), dtype=cov.dtype), cov)
    if len(cov) <= SMALL:
        return _eliminate(cov)
    trial = diagonal(jnp.linalg.cholesky(lax.stop_gradient(cov))) ** 2
    definite = jnp.all(trial > rounding(cov) * diagonal(cov))

    def by_lapack(cov: Array) -> Factor:
        root = jnp.linalg.cholesky(cov)
        return Factor(root / diagonal(root)[None], diagonal(root) ** 2)

    return lax.cond(throughout(definite), by_lapack, _eliminate, cov)


def _eliminate(cov: Array) -> Factor:
    pivots, upper = _row_reduce(cov)
    below = np.tri(len(cov), k=-1, dtype=bool)
    return Factor(jnp.where(below, upper.T * reciprocal(pivots)[None], np.eye(len(cov), dtype=cov.dtype)), pivots)


def _row_reduce(cov: Array, *right: Array) -> tuple[Array, ...]:
    """With cov = L D L': the diagonal of D; a matrix that above its diagonal is D L'; and L^-1 times each matrix."""
    size, eps = len(cov), float(jnp.finfo(cov.dtype).eps)
    variances = diagonal(cov)

    def column(parts: tuple, j: Array | int) -> tuple[tuple, None]:
        row = entry(parts[0], j)  # the first part is what is left of `cov`
        pivot = entry(row, j)
        usable = (pivot > rounding(cov) * entry(variances, j)) & (pivot > 0)
        below = stored(jnp.where(np.arange(size, dtype=np.int32) > j, row, 0) / jnp.where(usable, pivot, jnp.inf))
        return stored(tuple(part - outer(below, entry(part, j)) for part in parts)), None

    parts = over_indices(column, (cov, *right), size - 1)[0] if size > 1 else (cov, *right)
    pivots = diagonal(parts[0])
    # Earlier small pivots magnify rounding, so a negative pivot gets more slack than a positive one.
    is_rounding = (pivots <= rounding(cov) * variances) & (pivots >= -(eps**0.5) * variances)
    return flush(pivots, is_rounding), *parts


def over_indices(step: Callable, carry: PyTree, count: int) -> tuple:
    """`lax.scan` over 0 .. count - 1. A short loop is written out, and `step` then gets plain integers."""
    if count > _UNROLLED:
        return lax.scan(step, carry, np.arange(count, dtype=np.int32))
    outputs = []
    for index in range(count):
        carry, output = step(carry, index)
        outputs.append(output)
    return carry, jax.tree.map(lambda *parts: jnp.stack(parts), *outputs)


def entry(x: Array, index: Array | int) -> Array:
    """`x[index]` for an index from `over_indices`, which needs no check for being negative."""
    if isinstance(index, int):
        return lax.index_in_dim(x, index, keepdims=False)
    return lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)


def solve_lower(lower: Array, right: Array) -> Array:
    """Solve `lower @ x = right` for a vector or matrix. Only the part below the unit diagonal is read."""
    if right.ndim == 1:
        return solve_lower(lower, right[:, None])[:, 0]
    if len(lower) > SMALL:
        return jax.scipy.linalg.solve_triangular(lower, right, lower=True, unit_diagonal=True)
    strict = jnp.tril(lower, -1).T

    def eliminate(rest: Array, j: Array) -> tuple[Array, None]:
        return rest - outer(entry(strict, j), entry(rest, j)), None

    return over_indices(eliminate, right, len(lower) - 1)[0] if len(lower) > 1 else right


def inverse_root(cov: Array) -> Array:
    """The inverse of a positive definite matrix's Cholesky factor."""
    if not _ONE_THREAD < len(cov) <= 8 * _ONE_THREAD:  # more blocks would compile slowly
        root = lax.linalg.cholesky(cov, symmetrize_input=False)
        return lax.linalg.triangular_solve(root, jnp.eye(len(cov), dtype=cov.dtype), left_side=True, lower=True)
    half = len(cov) // 2
    first = inverse_root(cov[:half, :half])
    below = matmul(cov[half:, :half], first.T)
    second = inverse_root(cov[half:, half:] - matmul(below, below.T))
    return jnp.block([[first, jnp.zeros_like(below.T)], [-matmul(second, matmul(below, first)), second]])


def solve_upper(upper: Array, right: Array) -> Array:
    """Solve `upper @ x = right`, where `upper` is unit upper triangular."""
    return solve_lower(upper[::-1, ::-1], right[::-1])[::-1]


def triangularize(rows: Array, weights: Array) -> Factor:
    """Factor `rows @ diag(weights) @ rows.T` without forming it, by weighted modified Gram-Schmidt."""

    def column(carry: tuple, j: Array) -> tuple[tuple, tuple[Array, Array]]:
        rest, sizes = carry  # `sizes` bounds what was summed into each entry, and so its rounding error
        row, size = entry(rest, j), entry(sizes, j)
        row = flush(row, jnp.abs(row) <= rounding(weights) * size)
        pivot = (row**2 * weights).sum()
        index = np.arange(len(rows), dtype=np.int32)
        below = jnp.where(index > j, matvec(rest, row * weights) * reciprocal(pivot), 0)
        bound = matvec(jnp.abs(rest), jnp.abs(row * weights)) * reciprocal(pivot)
        sizes = lax.stop_gradient(sizes + outer(bound, jnp.abs(row)))
        return stored((rest - outer(below, row), sizes)), (jnp.where(index == j, 1, below), pivot)

    _, (columns, pivots) = over_indices(column, (rows, lax.stop_gradient(jnp.abs(rows))), len(rows))
    return Factor(columns.T, pivots)


def correlate(cov: Array, normal: Array) -> Array:
    """Turn independent standard normal draws into a draw from N(0, cov); NaN if `cov` is invalid."""
    scaled_by = lambda variances: jnp.where(variances < 0, jnp.nan, safe_sqrt(variances)) * normal
    if cov.ndim == 1:
        return scaled_by(cov)
    lower, pivots = ldl(cov)
    return matvec(lower, scaled_by(pivots))


def restrict(cov: Array, kept: Array) -> Array:
    """Give the channels that are not kept unit variance and no correlation."""
    if cov.ndim == 1:
        return jnp.where(kept, cov, 1)
    return jnp.where(kept[:, None] & kept[None], cov, np.eye(len(cov), dtype=cov.dtype))


def decorrelate(cov: Array, seen: Array, *values: Array) -> tuple[Array, ...]:
    """Take from each channel what the seen channels before it explain; return the variances left, then the values.

    Values are (m,) or (m, k). A channel that is not seen gets the value 0 and the variance 1.
    """
    cov = restrict(cov, seen)
    masked = [jnp.where(seen.reshape((-1,) + (1,) * (x.ndim - 1)), x, 0) for x in values]
    if cov.ndim == 1:
        return cov, *masked
    if len(cov) > SMALL:
        lower, pivots = ldl(cov)
        return pivots, *(solve_lower(lower, x) for x in masked)
    pivots, _, *solved = _row_reduce(cov, *(x.reshape(len(x), -1) for x in masked))
    return pivots, *(x.reshape(value.shape) for x, value in zip(solved, values, strict=True))


def is_covariance(cov: Array) -> Array:
    """Whether `cov` is finite, symmetric and positive semidefinite up to rounding, in any units."""
    variances = diagonal(cov)
    valid = jnp.isfinite(cov).all() & (variances >= 0).all()
    if cov.ndim == 1:
        return valid
    slack = float(jnp.finfo(cov.dtype).eps) ** 0.5
    sds = safe_sqrt(variances)
    scale = outer(sds, sds)
    bounded = (jnp.abs(cov - cov.T) <= slack * scale) & (jnp.abs(cov) <= (1 + slack) * scale)
    return valid & bounded.all() & (ldl(cov + dense(slack * variances)).pivots >= 0).all()
