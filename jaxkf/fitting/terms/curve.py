"""A parameter that changes smoothly over time."""

import dataclasses
from dataclasses import KW_ONLY
from numbers import Real

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkf.fitting.data import Data
from jaxkf.fitting.terms.knots import even_knots, knots_at_rows
from jaxkf.fitting.terms.roughness import roughness, time_unit
from jaxkf.fitting.terms.term import Band, Detail, Future, Jump, Moments, Penalty, Reader, Term, Unknown, Window
from jaxkf.model.bounds import Bounds
from jaxkf.model.calendar import as_days, is_dated
from jaxkf.model.curves import Curve
from jaxkf.model.splines import ORDER, Basis, Pieces
from jaxkf.model.validation import as_count, as_floats, optional
from jaxkf.numerics.node import Node

_FUTURE_PIECES = 32
_REACH = 1.96  # of a 95% band, in standard deviations


@dataclasses.dataclass(frozen=True, eq=False)
class Varying(Unknown):
    """A function of time for `fit` to estimate: a cubic spline on the fitting scale, penalised for bending.

    By default it has as much detail as the data hold, and its smoothness may differ along it.

    Args:
        start, lower, upper, per_series: as for `Free`. The curve starts flat.
        prior_sd: as for `Free`, on the curve's average level.
        knots: limit its detail to this many even intervals over the times.
        timescale: it changes no faster than this: its knots are at least so far apart. In the units of `times`, or a
            duration.
        jumps: it may also change abruptly. `fit` finds where, and lists the places in `fit.jumps`.

    >>> rate = Varying(0.5, lower=0, timescale=24.0)
    """

    _: KW_ONLY
    knots: int | None = None
    timescale: float | None = None
    jumps: bool = False

    def __post_init__(self) -> None:
        if is_dated(self.timescale):
            object.__setattr__(self, "timescale", float(as_days(self.timescale, None, "timescale")))
        if not isinstance(self.jumps, bool | np.bool_):
            raise TypeError(f"jumps must be True or False, not {self.jumps!r}. For a known time, use an Event.")
        optional(as_count, self.knots, "knots", 1, 1000)
        given = self.timescale.item() if isinstance(self.timescale, np.ndarray | Array) else self.timescale
        if given is not None and not (isinstance(given, Real) and 0 < float(given) < np.inf):
            raise ValueError(f"timescale must be a positive number in the units of times, not {self.timescale!r}.")

    def term(self, name: str, first: int, data: Data, detail: Detail) -> Term:
        if not np.ptp(data.times) > 0:
            raise ValueError(f"{name!r} is Varying, but the times do not advance. Make it Free.")
        timescale = None if detail.unlimited or self.timescale is None else float(self.timescale)
        if self.knots and not detail.unlimited:
            basis = even_knots(data, self.knots, timescale)
        else:
            basis = knots_at_rows(data, detail, timescale)
        jumps = tuple(jump for jump in detail.jumps if basis.span[0] < jump.time < basis.span[1])
        for jump in jumps:
            basis = basis.broken_at(jump.time)
        positions = self.positions(name, first, basis.size, data)
        return Spline(name, self.checked(name).bounds, self.per_series, positions, basis, bool(self.jumps), jumps)

    def limit(self) -> str | None:
        given = {"knots": self.knots, "timescale": self.timescale}
        return " and ".join(f"{name}={value:.4g}" for name, value in given.items() if value is not None) or None


@dataclasses.dataclass(frozen=True, eq=False)
class Spline(Term):
    """The term of a `Varying`. Its coefficients are those of a B-spline basis."""

    kind = "curve"
    over_time = True

    basis: Basis
    may_jump: bool = False
    jumps: tuple[Jump, ...] = ()

    def value(self, free: np.ndarray, dtype: np.dtype) -> Curve:
        return Curve.of(self.basis, free.astype(dtype), self.bounds)

    def band(self, moments: Moments, times: ArrayLike | None) -> Band:
        times = np.asarray(as_floats(times, "times"), float)
        indices, weights = self.basis.at(times)
        weights = weights.reshape(weights.shape + (1,) * len(self.shape))
        weights = np.moveaxis(weights, times.ndim, 0)
        variance = np.zeros(times.shape + self.shape)
        for later in range(ORDER):
            own = moments.covariances[self.positions[indices[..., later]]]
            for lag in range(later + 1):
                variance += (2 if lag else 1) * weights[later] * weights[later - lag] * own[..., lag]
        added = np.zeros_like(variance)
        first, last = self.basis.span
        for end, beyond in ((0, first - times), (-1, times - last)):
            lapse = np.maximum(beyond, 0).reshape(times.shape + (1,) * len(self.shape))
            added += self._straying(moments, end, lapse, lapse)
        for jump, size in zip(self.jumps, self.jump_sizes(moments.vector), strict=True):
            in_doubt = (jump.earliest < times) & (times < jump.latest)  # so the band spans both sides
            added += np.multiply.outer(in_doubt, (size / _REACH) ** 2)
        return self._within_reach(moments, times, np.abs(variance), added)

    @np.errstate(all="ignore")  # a room or a skew that is NaN stands for none
    def _within_reach(self, moments: Moments, times: np.ndarray, variance: np.ndarray, added: np.ndarray) -> Band:
        """The band, from the coefficients' variance, confined, and what is added beyond the data or at jumps."""
        at_times = lambda values: self.basis.combine(values[self.positions], times)
        centre = at_times(moments.vector)
        if moments.reach is None:
            sd = np.sqrt(variance + added)
            return Band(centre, sd, sd, sd)
        sds = np.sqrt(np.abs(moments.covariances[:, 0]))
        skews = [np.nan_to_num(at_times(sds * skew) / at_times(sds), nan=1) for skew in moments.reach.skew]
        rooms = np.array([at_times(room) for room in moments.reach.room])
        below, above = np.sqrt(np.fmin(variance * np.square(skews), rooms**2) + added)
        return Band(centre, np.sqrt(np.fmin(variance, rooms.max(0) ** 2) + added), below, above)

    def jump_sizes(self, vector: np.ndarray) -> np.ndarray:
        """(jumps, *shape), on the fitting scale."""
        return vector[self.positions[self.basis.breaks + 1]] - vector[self.positions[self.basis.breaks]]

    def _steps(self, sizes: np.ndarray) -> np.ndarray:
        """The coefficients of a staircase with these jumps."""
        return np.tensordot(np.arange(self.basis.size)[:, None] > self.basis.breaks, sizes, 1)

    def _straying(self, moments: Moments, end: int, shorter: np.ndarray, longer: np.ndarray) -> np.ndarray:
        """The mean product of how far the truth has left the value held at an end, after these two lapses of time.

        It sets off with the slope that it had there, and that slope goes on as a random walk.
        """
        pair = slice(0, 2) if end == 0 else slice(-2, None)
        earlier, later = self.positions[pair]
        gap = np.ptp(self.basis.centres[pair])
        covariances = moments.covariances
        intensity = moments.intensities[self.positions[end]]
        doubt = np.abs(covariances[earlier, 0] + covariances[later, 0] - 2 * covariances[later, 1])
        slope_squared = ((moments.vector[later] - moments.vector[earlier]) ** 2 + doubt) / gap**2
        return np.nan_to_num(slope_squared * shorter * longer + intensity * shorter**2 * (3 * longer - shorter) / 6)

    def future(self, moments: Moments, times: np.ndarray) -> Future:
        knots = self.basis.knots
        ahead = np.unique(times[times > self.basis.span[1]]) - self.basis.origin
        if not len(ahead):
            return super().future(moments, times)
        stride = max(1, len(ahead) // _FUTURE_PIECES)
        ahead = ahead[::-stride][::-1]  # thinned from the end, so that the last time stays
        basis = Basis(self.basis.origin, np.r_[knots[:-1], ahead, [ahead[-1]] * 3])
        held = self.positions[np.minimum(np.arange(basis.size), self.basis.size - 1)]
        lapses = (basis.centres[self.basis.size :] - knots[-1]).reshape(-1, *(1,) * len(self.shape))
        pairs = np.minimum(lapses[:, None], lapses), np.maximum(lapses[:, None], lapses)
        products = self._straying(moments, -1, *pairs).reshape(len(lapses), len(lapses), -1)
        sizes, shapes = np.linalg.eigh(products.T)
        roots = np.einsum("eik,ef->iefk", shapes * np.sqrt(np.maximum(sizes, 0))[:, None], np.eye(len(sizes)))
        unknown = np.pad(roots.reshape(len(lapses), len(sizes), -1), ((self.basis.size, 0), (0, 0), (0, 0)))
        return Future(dataclasses.replace(self, positions=held, basis=basis), unknown)

    def intensities(self, variances: np.ndarray) -> np.ndarray:
        found = super().intensities(variances)
        found[:, [0, -1]] = variances[:, [0, -1]] / time_unit(self.basis) ** 3
        return found

    def reader(self) -> Reader:
        return _SplineReader(self.bounds)

    def window(self, data: Data, least: int = 0) -> Window:
        """Each row gets the pieces from the row before up to itself, so no program depends on the number of knots."""
        basis, entries = self.basis, self.grid.shape[2]
        low = basis.piece_at(data.times[data.before])
        high = np.maximum(basis.piece_at(data.times, ending=True), low)
        first = basis.pieces.first
        spare = ORDER if self.may_jump and not self.jumps else 0  # so that the first jump compiles nothing
        width = max((first[high] - first[low]).max() + ORDER, ORDER + spare, least // entries)
        chosen = np.minimum(low[:, None] + np.arange(width - ORDER + 1), high[:, None])
        pieces = jax.tree.map(lambda x: x[chosen], basis.pieces)
        coefficients = np.minimum(first[low, None] + np.arange(width), first[high, None] + ORDER - 1)
        columns = (entries * coefficients[..., None] + np.arange(entries)).reshape(len(low), -1)
        return Window(columns, pieces._replace(first=pieces.first - first[low, None]))

    def penalties(self) -> list[Penalty]:
        return [roughness(self.basis)]

    def onsets(self) -> np.ndarray:
        return self.basis.origin + self.basis.knots[:-ORDER]

    def imitate(self, other: Term, vector: np.ndarray) -> np.ndarray:
        if not isinstance(other, Spline):  # a constant
            return vector[other.positions]
        if np.array_equal(self.basis.knots, other.basis.knots):
            return vector[other.positions]
        if not np.ptp(own := vector[other.positions], axis=0).any():  # flat, as at the start
            return own[:1]
        if self.jumps and len(self.jumps) == len(other.jumps):  # the same jumps, perhaps elsewhere
            sizes = other.jump_sizes(vector)
            return self.basis.imitate(other.basis, own - other._steps(sizes)) + self._steps(sizes)
        return self.basis.imitate(other.basis, own)

    def record(self) -> dict[str, ArrayLike]:
        jumps: dict[str, ArrayLike] = {"jumps": np.reshape(self.jumps, (-1, 3))} if self.may_jump else {}
        return {"origin": self.basis.origin, "knots": self.basis.knots, **jumps}

    @classmethod
    def restore(cls, name: str, bounds: Bounds, per_series: bool, positions: np.ndarray, record: dict) -> Term:
        basis = Basis(float(record["origin"]), record["knots"])
        jumps = tuple(map(Jump._make, record.get("jumps", ())))
        return cls(name, bounds, per_series, positions, basis, may_jump="jumps" in record, jumps=jumps)


class _SplineReader(Node):
    bounds: Bounds

    def __call__(self, free: Array, pieces: Pieces | None) -> Curve:
        assert pieces is not None
        return Curve(free.reshape(-1, *self.bounds.lower.shape), pieces, self.bounds)
