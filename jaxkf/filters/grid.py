"""The optimal filter on a grid."""

import math
from dataclasses import KW_ONLY
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.filters import density, ensemble, transport
from jaxkf.filters.method import Evidence, Fault, Method, Row
from jaxkf.model.validation import as_count
from jaxkf.numerics import linalg
from jaxkf.numerics.node import static

MOST_POINTS = 4_000_000
MOST_DIRECT_POINTS = 100_000
_FFT_FROM = 1000  # points; below, the direct sum is quick and keeps the far tails


class Masses(NamedTuple):
    """The probability at each point, and the share that the last prediction sent off the grid."""

    mass: Array
    lost: Array


class _Geometry(NamedTuple):
    points: Array  # (N, d)
    lower: np.ndarray  # (d,): the first point
    spacing: np.ndarray  # (d,)


class Grid(Method):
    """The optimal filter for one or two states, on an even grid. Results hold `density` and `lost_mass`.

    Its only error is the grid's: the spacing must be below the standard deviations of the noise and of the result.

    Args:
        lower, upper: the first and last point on each axis; a number serves all axes.
        points: how many on each axis.
        fft: predict by FFT, in N log N, which needs process noise that does not depend on the state, or by the direct
            sum, in N^2. By default, FFT is used for linear dynamics on 1,000 points or more.

    >>> import jaxkf
    >>> squared = jaxkf.Model(
    ...     jaxkf.Map(lambda x, p, t, u: x, cov=0.1),
    ...     jaxkf.Observation(lambda x, p, t, u: x**2, cov=0.1),
    ...     jaxkf.Gaussian(0.1, cov=1.0),
    ... )
    >>> grid = Grid(-5, 5, 201)
    >>> result = jaxkf.filter(squared, {}, [4.0], method=grid)
    >>> print(f"{grid.axes[0][result.density[0].argmax()]:.1f}")
    2.0
    """

    uses_density: ClassVar[bool] = True
    lower: tuple[float, ...] = static()
    upper: tuple[float, ...] = static()
    points: tuple[int, ...] = static()
    _: KW_ONLY
    fft: bool | None = static(default=None)

    def __post_init__(self) -> None:
        given = [np.atleast_1d(x) for x in (self.lower, self.upper, self.points)]
        if any(x.shape not in ((1,), (2,)) for x in given):
            raise ValueError(
                "lower, upper and points must each be a number or a pair. Beyond two states, use Bootstrap."
            )
        lower, upper, points = (x.tolist() for x in np.broadcast_arrays(*given))
        if not all(-math.inf < low < high < math.inf for low, high in zip(lower, upper, strict=True)):
            raise ValueError(f"lower must be below upper, and both finite, not {self.lower} and {self.upper}.")
        self._assign(lower=tuple(lower), upper=tuple(upper), points=tuple(as_count(n, "points", 2) for n in points))
        self._limit(len(points), MOST_POINTS, "Use fewer points.")

    @property
    def axes(self) -> list[np.ndarray]:
        """The points along each axis."""
        return [np.linspace(*axis) for axis in zip(self.lower, self.upper, self.points, strict=True)]

    def _limit(self, states: int, most: int, advice: str) -> None:
        if (count := math.prod(self._shape(states))) > most:
            raise ValueError(f"A grid of {count:,} points is over the limit of {most:,}. {advice}")

    def _shape(self, states: int) -> tuple[int, ...]:
        """The number of points on each axis. A single number is repeated for every state."""
        return self.points * (states // len(self.points))

    def _geometry(self, like: Array) -> _Geometry:
        """The grid for masses with the shape and precision of `like`."""
        lower = np.broadcast_to(self.lower, like.ndim).astype(like.dtype)
        spacing = ((np.subtract(self.upper, self.lower)) / (np.array(like.shape) - 1)).astype(like.dtype)
        points = lower[None] + spacing[None] * jnp.asarray(transport.lattice(like.shape), like.dtype)
        return _Geometry(points, lower, spacing)

    def init(self, mean: Array, cov: Array, row: Row) -> Masses:
        if row.own_states is not None:
            raise ValueError("Grid has no axis for the error of noise.Correlated. Use EKF, ParticleEKF or Bootstrap.")
        if len(mean) > 2 or len(mean) < len(self.points):
            raise ValueError(
                f"The model has {len(mean)} states; Grid handles one or two, with one axis for each. "
                "For more, use ParticleEKF or Bootstrap."
            )
        if not density.is_gaussian(row.dynamics, mean):
            raise ValueError(
                "Grid needs process noise that meets no threshold, and is added or enters linearly. Use Bootstrap."
            )
        density.require_density(row, mean, "Grid")
        self._limit(len(mean), MOST_POINTS, "Use fewer points.")
        empty = jnp.zeros(self._shape(len(mean)), mean.dtype)
        mass = self._move(jnp.ones(1, mean.dtype), mean[None], cov[None], empty, row, fft=False)
        return Masses(mass, jnp.maximum(1 - mass.sum(), 0))

    def _uses_fft(self, row: Row, x: Array, count: int) -> bool:
        possible = density.has_constant_noise(row.dynamics, x) and not row.angles
        if self.fft and not possible:
            raise ValueError("fft=True needs process noise that is the same for every state, and no angles. Use False.")
        chosen = self.fft
        if chosen is None:
            chosen = possible and count >= _FFT_FROM and density.is_linear(row.dynamics, x)
        if not chosen:
            self._limit(len(x), MOST_DIRECT_POINTS, "Without FFT the work is its square. Use fewer points or fft=True.")
        return chosen

    def _move(self, mass: Array, means: Array, covs: Array, like: Array, row: Row, fft: bool) -> Array:
        """Spread each mass over the grid as a Gaussian with its own mean and covariance."""
        _, lower, spacing = self._geometry(like)
        centres = (means - lower[None]) / spacing[None]
        covs = jax.vmap(linalg.dense)(covs) / np.outer(spacing, spacing)[None]
        # Where the dynamics are undefined or overflow, the mass counts as lost.
        defined = jnp.isfinite(centres).all(1) & jnp.isfinite(covs).all((1, 2))
        mass, centres = jnp.where(defined, mass, 0), jnp.where(defined[:, None], centres, 0)
        covs = jnp.where(defined[:, None, None], covs, 0)
        if fft:
            return transport.by_fft(mass, centres, covs[defined.argmax()], like.shape).reshape(like.shape)
        angles = [axis % like.ndim for axis in row.angles]
        periods = [2 * np.pi / step if axis in angles else None for axis, step in enumerate(spacing.tolist())]
        return transport.direct(mass, centres, covs, like.shape, periods).reshape(like.shape)

    def _transport(self, mass: Array, row: Row) -> Array:
        points = self._geometry(mass).points
        means, covs = ensemble.each(row.dynamics.mean_and_noise, points)
        return self._move(mass.ravel(), means, covs, mass, row, self._uses_fft(row, points[0], mass.size))

    def predict(self, state: Masses, row: Row) -> Masses:
        mass = self._transport(state.mass, row)
        return Masses(mass, jnp.maximum(1 - mass.sum() * linalg.reciprocal(state.mass.sum()), 0))

    def update(self, state: Masses, row: Row) -> tuple[Masses, Evidence]:
        points, guarded = row.guard(self._geometry(state.mass).points)
        logs = jax.vmap(partial(density.log_measurement, guarded))(points).reshape(state.mass.shape)
        undefined = jnp.where(jnp.isnan(logs), state.mass, 0).sum() > state.mass.sum() / 2
        logs = jnp.where((state.mass > 0) & ~jnp.isnan(logs), logs, -jnp.inf)
        peak = jax.lax.stop_gradient(jnp.where(logs.max() > -jnp.inf, logs.max(), 0))
        product = state.mass * jnp.exp(logs - peak)
        # Lost mass stays lost until the next measurement, so that leaving the grid costs likelihood.
        total = jnp.where(row.seen.any(), product.sum(), 1)
        mass = jnp.where(total > 0, product * linalg.reciprocal(total), state.mass)
        log_likelihood = jnp.where(undefined, jnp.nan, jnp.log(total) + peak)
        found = density.evidence_from_moments(log_likelihood, *self.expect(state, row), row)
        fault = jnp.where(state.mass.sum() == 0, jnp.int32(Fault.OFF_GRID), found.fault)
        return state._replace(mass=mass), found._replace(fault=fault)

    def summarize(self, state: Masses, angles: tuple[int, ...]) -> dict[str, Array]:
        points, _, spacing = self._geometry(state.mass)
        mass = state.mass * linalg.reciprocal(state.mass.sum())
        mean, cov = ensemble.moments(points, mass.ravel(), angles)
        return {"mean": mean, "cov": cov, "density": mass / spacing.prod(), "lost_mass": state.lost}

    def expect(self, state: Masses, row: Row) -> tuple[Array, Array]:
        points = self._geometry(state.mass).points
        return ensemble.expected_measurement(points, state.mass.ravel() / state.mass.sum(), row)

    def smooth(self, filtered: Masses, later: Masses, row: Row) -> Masses:
        """p(x | all) = p(x | so far) times the transposed transport of p(x' | all) / p(x' | so far)."""
        predicted, transposed = jax.vjp(lambda mass: self._transport(mass, row), filtered.mass)
        usable = predicted > jnp.finfo(predicted.dtype).tiny ** 0.5
        ratio = jnp.where(usable, later.mass / jnp.where(usable, predicted, 1), 0)
        mass = jnp.maximum(filtered.mass * transposed(ratio)[0], 0)
        return filtered._replace(mass=mass / mass.sum())
