"""The single-kernel path is taken where it is safe, and never changes or breaks a model."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxkf
from jaxkf.numerics.fusion import fused, output_buffers, understood
from jaxkf.numerics.linalg import stored
from tests.numerics import fusion_checks
from tests.oracle import differences

core, slow = pytest.mark.core, pytest.mark.slow
_rng = np.random.default_rng(0)
YS = _rng.normal(size=(6, 2))
WEIGHTS = _rng.normal(size=(2, 1400, 3))
KNOTS, TABLE = np.linspace(-9, 9, 20_000), _rng.normal(size=20_000).cumsum() / 500


def network(width):
    return lambda x, a: jax.nn.gelu(a * WEIGHTS[0, :width] @ x) @ WEIGHTS[1, :width] / width


def halving(x, a):
    return lax.while_loop(lambda z: jnp.abs(z).max() > 0.7, lambda z: z / 2, 3 * a * x)


FUSED = {
    "indexed": lambda x, a: x.at[np.array([0, 2, 0])].add(a * jnp.sin(x)).at[x.argmax()].set(x[x.argmin()]),
    "cond": lambda x, a: lax.cond(x[0] > 0, lambda: a * jnp.sin(x), lambda: jnp.tanh(a * x[::-1])),
    "interp": lambda x, a: jnp.interp(a * x, np.linspace(-3, 3, 7), TABLE[::3000]),
    "network": network(8),
    "constants": lambda x, a: a * x * jnp.asarray(TABLE)[(1000 * jnp.abs(x)).astype(int)],
}
OTHERS = {
    "solve": lambda x, a: jnp.linalg.solve(2 * jnp.eye(3) + jnp.outer(x, x), a * x),
    "sort": lambda x, a: jnp.sort(a * x),
    "while": halving,
    "large_interp": lambda x, a: jnp.interp(a * x, KNOTS, TABLE),
    "widest_fused_network": network(450),
    "wider_network": network(1400),
    "cumsum": lambda x, a: jnp.cumsum(a * jnp.sin(x)),
}
TERMS = FUSED | OTHERS | {"mixed": lambda x, a: sum(term(x, a) for term in FUSED.values()) / 3}


def likelihood_of(term, n=3):
    dynamics = jaxkf.Map(lambda x, p, t, u: x / 2 + term(x, p["a"]) / 2, 0.1)
    model = jaxkf.Model(dynamics, jaxkf.Observation(lambda x, *_: x[:2], 0.5), jaxkf.Gaussian(np.linspace(-1, 2, n), 1))
    return lambda a: jaxkf.log_likelihood(model, {"a": a}, YS)


def textbook(term, n=3):
    step = lambda x, a: x / 2 + term(x, a) / 2
    expand = jax.jit(lambda x, a: (step(x, a), jax.jacfwd(step)(x, a)))

    def likelihood(a):
        mean, cov, total = np.linspace(-1, 2, n), np.eye(n), 0.0
        for y in YS:
            error, S = y - mean[:2], cov[:2, :2] + 0.5 * np.eye(2)
            gain = cov[:, :2] @ np.linalg.inv(S)
            total -= (error @ np.linalg.solve(S, error) + np.log(np.linalg.det(2 * np.pi * S))) / 2
            mean, F = jax.device_get(expand(mean + gain @ error, np.ravel(a)[0]))
            cov = F @ (cov - gain @ S @ gain.T) @ F.T + 0.1 * np.eye(n)
        return total

    return likelihood


def loops_outside_kernels(fn, *args):
    return fusion_checks.loops_outside_kernels(jax.jit(fn).lower(*args).compile())


def cases(names, marked):
    return [pytest.param(name, marks=marked.get(name, slow)) for name in names]


@pytest.mark.parametrize("name", cases(TERMS, {"mixed": core, "sort": (), "solve": (), "widest_fused_network": core}))
def test_values_and_gradients(name):
    if name == "while":  # JAX has no reverse mode for it
        value, slope = jax.jit(lambda a: jax.jvp(likelihood_of(halving), (a,), (1.0,)))(0.8)
    else:
        value, slope = jax.jit(jax.value_and_grad(likelihood_of(TERMS[name])))(0.8)
    exact = textbook(TERMS[name])
    assert_allclose(value, exact(0.8), rtol=1e-10)
    assert_allclose(slope, differences(exact, [0.8], 1e-7)[0], atol=1e-6)


@pytest.mark.parametrize("name", cases(["mixed", "cond", *OTHERS], {"cond": core, "while": core}))
def test_hessians(name):
    second = (
        jax.jacfwd(jax.jacfwd(likelihood_of(halving))) if name == "while" else jax.hessian(likelihood_of(TERMS[name]))
    )
    step, exact = 1e-4, textbook(TERMS[name])
    if name == "large_interp":  # its kinks lie closer than any usable step
        step, exact = 1e-7, jax.jit(jax.grad(likelihood_of(TERMS[name])))
        return assert_allclose(jax.jit(second)(0.8), (exact(0.8 + step) - exact(0.8 - step)) / (2 * step), atol=1e-5)
    curvature = (exact(0.8 + step) - 2 * exact(0.8) + exact(0.8 - step)) / step**2
    return assert_allclose(jax.jit(second)(0.8), curvature, atol=1e-5)


@pytest.mark.parametrize("count", [pytest.param(15, marks=slow), 103])
@pytest.mark.parametrize("name", cases(TERMS, {"indexed": core, "network": core, "while": (), "cond": ()}))
def test_batches(name, count):
    values = np.linspace(0.5, 1, count)
    found = jax.jit(jax.vmap(likelihood_of(TERMS[name])))(values)
    assert_allclose(found, list(map(textbook(TERMS[name]), values)), rtol=1e-10)


@pytest.mark.parametrize("n", cases([4, 5, 8, 9, 15, 16, 64], {15: core, 16: core}))
def test_the_gradient_of_a_batch_at_sizes_around_each_threshold(n):
    mixing = np.random.default_rng(n).normal(size=(n, n)) / n**0.5
    term, values = lambda x, a: jnp.tanh(a * mixing @ x), np.linspace(0.5, 1, 16)
    slopes = jax.jit(jax.grad(lambda values: jax.vmap(likelihood_of(term, n))(values).sum()))(values)
    exact = textbook(term, n)
    assert_allclose(slopes, [differences(exact, [a])[0] for a in values], atol=1e-7)


@core
@pytest.mark.parametrize("size", [understood.LIBRARY_SIZE - 1, understood.LIBRARY_SIZE])
def test_reductions_on_both_sides_of_the_library_size(size):
    values = np.random.default_rng(0).random(size)
    loop = lambda values: lax.fori_loop(0, 3, lambda _, total: (total * values).mean() + values @ values, 1.0)
    assert bool(understood.widest_batch(jax.make_jaxpr(loop)(values))) == (size < understood.LIBRARY_SIZE)
    expected = np.polyval([1, *[values @ values] * 3], values.mean())
    assert_allclose(jax.jit(lambda values: fused(lambda: loop(values)))(values), expected, rtol=1e-12)


@core
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int32])
def test_an_array_read_both_directly_and_as_stored_is_not_overwritten(dtype):
    def step(x, keep):
        y = x[::-1] * 3 - x * x % 7
        z = keep(y + keep(y)[::-1])
        return (z + z[::-1] * z) % 11

    start = expected = np.arange(13, dtype=dtype) ** 2
    for _ in range(4):
        expected = step(expected, lambda same: same)
    loop = lambda x: fused(lambda: lax.fori_loop(0, 4, lambda _, x: step(x, stored), x))
    assert loops_outside_kernels(loop, start) == 0
    np.testing.assert_array_equal(jax.jit(loop)(start), expected)


def repressilator(x, p, t, u):
    m, q = x[:3], x[3:]
    return jnp.concatenate([p["a"] / (1 + jnp.roll(q, 1) ** 2) + 0.5 - m, 5 * (m - q)])


def verb_on_repressilator(verb, kind=jaxkf.Map):
    fn = repressilator if kind is jaxkf.ODE else lambda x, *rest: x + 0.01 * repressilator(x, *rest)
    model = jaxkf.Model(kind(fn, 0.01), jaxkf.Observation(lambda x, *_: x[3:], 2.25), jaxkf.Gaussian(np.ones(6), 1))
    return lambda a, ys: verb(model, {"a": a}, ys)


@core
@pytest.mark.parametrize(
    "fn",
    [
        verb_on_repressilator(jaxkf.filter),
        verb_on_repressilator(jaxkf.smooth),
        jax.grad(verb_on_repressilator(jaxkf.log_likelihood)),
        verb_on_repressilator(jaxkf.filter, jaxkf.ODE),
    ],
    ids=["filter", "smoother", "gradient", "ode"],
)
def test_every_loop_is_inside_a_kernel(fn):
    assert loops_outside_kernels(fn, 500.0, np.ones((1000, 3))) == 0


@core
@pytest.mark.parametrize(("width", "depth"), [(3, 1), (3, 60), (3, 600), (17, 20), (17, 70), (256, 20), (300, 5)])
def test_a_loop_is_fused_on_both_sides_of_what_xla_fuses_unasked(width, depth):
    def step(x, _):
        for _ in range(depth):
            x = stored(x[::-1] + 1)
        return x, x[0]

    assert loops_outside_kernels(lambda x: fused(lambda: lax.scan(step, x, length=9)), np.ones(width)) == 0


@core
@pytest.mark.parametrize("reverse", [False, True])
def test_large_results_are_allocated_outside_the_kernel_and_not_copied(reverse):
    def loop(xs, scale):
        step = lambda total, x: (scale @ total + x, (total[:, None] * x, total > 3, -total[:, None] * x))
        return lax.scan(step, jnp.zeros(3), xs, reverse=reverse)

    args = np.random.default_rng(0).random((output_buffers.LARGE // 100, 3)), np.eye(3) / 2
    lowered = jax.jit(lambda *args: fused(lambda: loop(*args))).lower(*args)
    kernel = next(line for line in lowered.as_text().splitlines() if "func.func private @kernel" in line)
    assert kernel.split("->")[0].count(f"tensor<{len(args[0])}x3x3xf64>") == 2
    compiled = lowered.compile()
    assert compiled.memory_analysis().temp_size_in_bytes < output_buffers.LARGE / 100
    chex.assert_trees_all_close(compiled(*args), loop(*args), rtol=1e-14)


@core
def test_a_loop_that_calls_a_library_is_left_alone():
    assert loops_outside_kernels(likelihood_of(TERMS["solve"]), 0.8) > 0


@core
def test_an_unknown_version_or_the_switch_gives_the_safe_path(monkeypatch):
    marked = lambda: "xla_cpu_small_call" in jax.jit(likelihood_of(TERMS["network"])).lower(0.8).as_text()
    assert marked()
    with monkeypatch.context() as patch:
        patch.setattr(jax, "__version_info__", (0, 99, 0))
        with pytest.warns(RuntimeWarning, match="fast path is off"):
            assert not marked()
    monkeypatch.setenv("JAXKF_FUSE", "0")
    assert not marked()
    assert_allclose(likelihood_of(TERMS["network"])(0.8), textbook(TERMS["network"])(0.8), rtol=1e-10)


def test_a_scalar_constant_that_a_later_loop_starts_from_does_not_abort():
    def two_loops(a, first=fused):
        zero = jnp.zeros(()) + 0 * jnp.ones(())
        y = first(lambda: jax.lax.scan(lambda x, _: (jnp.sin(x) + a + zero, None), a, length=5)[0])
        return jax.lax.scan(lambda x, _: (jnp.cos(x) + y, None), zero, length=7)[0]

    assert_allclose(jax.jit(two_loops)(1.0), two_loops(1.0, lambda loop: loop()))
