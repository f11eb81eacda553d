"""The hand-written pieces against the library routines that they stand in for."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxkf.numerics import linalg
from jaxkf.numerics.fusion import fused
from jaxkf.numerics.jaxpr.structure import is_affine
from jaxkf.numerics.row_update import with_row
from tests.oracle import random_covariance


@pytest.mark.parametrize("n", [1, 4, 5, 16])
def test_factors_multiply_back_in_any_units_and_at_any_rank(n):
    run = jax.jit(
        lambda cov, root: (linalg.ldl(cov), linalg.triangularize(root, jnp.ones(n)), linalg.is_covariance(cov))
    )
    rng = np.random.default_rng(n)
    for rank in sorted({0, 1, n // 2, n}):
        units = 10.0 ** rng.uniform(-8, 8, n)
        root = units[:, None] * rng.normal(size=(n, n)) * (np.arange(n) < rank)
        *factors, valid = jax.device_get(run(root @ root.T, root))
        assert valid
        for lower, pivots in factors:
            assert_allclose((lower * pivots @ lower.T - root @ root.T) / np.outer(units, units), 0, atol=1e-9)
            assert (pivots >= 0).all()
            assert (pivots > 1e-9 * units**2).sum() == rank
    cov = random_covariance(rng, n)
    assert not run(cov - 1.01 * np.linalg.eigvalsh(cov)[0] * np.eye(n), cov)[2]


@pytest.mark.parametrize("n", [31, 32, 75, 249])
def test_the_inverse_root_whole_and_in_blocks(n):
    cov = random_covariance(np.random.default_rng(n), n)
    assert_allclose(jax.jit(linalg.inverse_root)(cov), np.linalg.inv(np.linalg.cholesky(cov)), atol=1e-12)


@pytest.mark.core
def test_products_and_indexed_updates_inside_a_kernel():
    def operations(a, b, index):
        products = jnp.einsum("ijk,kli->jil", a, b), jnp.einsum("ijk,kji", a, b), jnp.einsum("i,j", a[0, 0], b[0, 0])
        updates = a.at[:, index].add(a), a.at[1, index[1:], 1:3].set(b[0, :2]), a.at[index, 1].add(1.5, mode="clip")
        each = jax.vmap(lambda row, i: row.at[i].set(7.0))(a[0], index)
        whole = a.at[:, index].set(2 * a), b.at[index, :, index[0]].add(b[1:, :, 0]), a.at[:, :, index].set(a[..., 1:])
        return *products, *updates, *whole, each, (a > 0).at[0, index[0]].set(True), index @ index

    rng = np.random.default_rng(0)
    args = rng.normal(size=(2, 3, 4)), rng.normal(size=(4, 3, 2)), np.array([-1, 2, 5])
    kernel = jax.jit(lambda *args: fused(lambda: operations(*args)))
    assert "xla_cpu_small_call" in kernel.lower(*args).as_text()
    for found, expected in zip(kernel(*args), jax.jit(operations)(*args), strict=True):
        assert_allclose(found, expected, rtol=1e-13, strict=True)


def test_a_row_update_in_batches_and_derivatives():
    rng = np.random.default_rng(0)

    def results(update):
        found = []
        for axes in [(0, 0, 0), (1, None, None), (2, 0, None), (None, 1, None), (None, None, 0), (2, 1, 0)]:
            args = [batched(x, axis) for x, axis in zip((rows, row, index), axes, strict=True)]
            of_batch = lambda rows, row: jax.vmap(update, axes)(rows, row, args[2])  # noqa: B023
            found += [of_batch(*args[:2]), jax.jacfwd(of_batch, (0, 1))(*args[:2]), jax.jacrev(of_batch, 1)(*args[:2])]
        return found

    rows, row, index = rng.normal(size=(5, 4, 3)), rng.normal(size=(5, 3)), np.array([3, 0, 2, 2, 1], np.int32)
    batched = lambda x, axis: jnp.asarray(x[0] if axis is None else np.moveaxis(x, 0, axis))
    expected = jax.jit(lambda: results(lambda rows, row, index: rows.at[index].set(row)))()
    chex.assert_trees_all_equal(jax.jit(lambda: results(with_row))(), expected)


@pytest.mark.parametrize(
    ("fn", "affine"),
    [
        (lambda x: np.ones((2, 3)) @ jnp.roll(x, 1) / 2 + jnp.sin(1.0), True),
        (lambda x: jnp.where(np.arange(3) > 0, x, 1).at[0].add(x[1]), True),
        (lambda x: x * x[0], False),
        (lambda x: 1 / x, False),
        (lambda x: jnp.where(x > 0, x, 0), False),
        (lambda x: x.astype(int) * 1.0, False),
        (lambda x: x[x.argmax()], False),
    ],
)
def test_is_affine(fn, affine):
    assert is_affine(fn, jnp.ones(3)) == affine
