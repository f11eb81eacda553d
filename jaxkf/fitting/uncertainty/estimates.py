"""Values, standard errors, intervals and draws, from what a fit found. This needs neither the model nor the data."""

import dataclasses
import enum
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxkf.fitting.parameters import Parameters
from jaxkf.fitting.quadratic.gaussian import Gaussian, unit_vectors
from jaxkf.fitting.terms.term import Band, Moments, Term
from jaxkf.inference.results import normal_quantile
from jaxkf.model.bounds import Bounds

FAR = 100.0  # standard errors, beyond any level
_COLUMNS_AT_ONCE = 32
_MOST_EXACT_COLUMNS = 640


class Method(enum.StrEnum):
    """What gave an interval; see docs/fitting-method.md."""

    INFORMATION = "Fisher information"
    HESSIAN = "Hessian"
    SANDWICH = "sandwich"
    PROFILE = "profile likelihood"
    RESCALED = "rescaled normal"
    CUT_OFF = "cut-off normal"
    NONE = "none"


class Profile(NamedTuple):
    """A constant's value at so many standard errors from its estimate. Beyond the table it is at its bounds."""

    distances: np.ndarray
    values: np.ndarray

    @staticmethod
    def straight(bounds: Bounds, free: float, sd: float, side: int) -> "Profile":
        """Even steps on the parameter's own scale, for where the fitting scale is endless."""
        value, error = bounds.constrain(np.asarray(free)), bounds.derivative(np.asarray(free)) * sd
        distances = np.array([-FAR * (side >= 0), FAR * (side <= 0)])
        return Profile(distances, value + distances * error)

    def at(self, distances: ArrayLike, bounds: Bounds) -> np.ndarray:
        lower, upper = map(float, bounds.limits)
        return np.clip(np.interp(np.asarray(distances), self.distances, self.values, lower, upper), lower, upper)


class FewRows(NamedTuple):
    """For each position, what it costs that the noise level was itself estimated."""

    freedom: np.ndarray  # of Student's t; infinite if the noise is known
    stretch: np.ndarray  # of the standard deviation
    bias: np.ndarray  # to be added to the estimate

    @staticmethod
    def none(size: int) -> "FewRows":
        return FewRows(np.full(size, np.inf), np.ones(size), np.zeros(size))


@dataclasses.dataclass(frozen=True, eq=False)
class Estimates:
    """The estimate and its uncertainty, on the fitting scale.

    The vector's error is a draw of `gaussian`, plus `shifts` times standard normals.
    """

    parameters: Parameters
    moments: Moments
    gaussian: Gaussian
    shifts: np.ndarray  # (size, k): how the estimate would move with another smoothness
    few_rows: FewRows
    profiles: dict[int, Profile]  # by position, for constants whose likelihood is far from quadratic
    unidentified: np.ndarray  # by the data alone
    unlimited: np.ndarray  # unidentified, and with nothing else to give an interval
    side: np.ndarray  # -1 at the lower bound, 1 at the upper, else 0
    methods: tuple[str, ...] = ()  # for each position; formats 1 and 2 did not record them

    @property
    def vector(self) -> np.ndarray:
        return self.moments.vector

    def band(self, term: Term, times: ArrayLike | None) -> Band:
        centre, *sds = term.band(self.moments, times)
        return Band(centre, *(np.where(self.unlimited[term.positions[0]], np.inf, sd) for sd in sds))

    def value(self, term: Term, times: ArrayLike | None) -> np.ndarray:
        return term.bounds.constrain(self.band(term, times).centre)

    def stderr(self, term: Term, times: ArrayLike | None = None) -> np.ndarray:
        centre, sd, *_ = self.band(term, times)
        if term.over_time:  # a band that is not skewed is the curve plus and minus 1.96 of these
            sd = sd * self._reach(term, 0.95) / normal_quantile(0.95)
        errors = np.where(np.isinf(sd), np.inf, term.bounds.derivative(centre) * np.nan_to_num(sd, posinf=0))
        for index, position in self._profiled(term):
            if self.side[position] and not self.unlimited[position]:  # go one standard error inwards from the bound
                errors[index] = abs(np.diff(self._on_profile(position, np.array([0, -self.side[position]])))[0])
        return errors[()]

    def _reach(self, term: Term, level: float) -> np.ndarray:
        """How many standard deviations an interval reaches."""
        from scipy.special import stdtrit

        freedom = self.few_rows.freedom[term.positions[0]]
        stretch = self.few_rows.stretch[term.positions[0]]
        finite = np.isfinite(freedom)
        normal = normal_quantile(level)
        return stretch * np.where(finite, stdtrit(np.where(finite, freedom, 1), (1 + level) / 2), normal)

    def interval(self, term: Term, times: ArrayLike | None, level: float) -> tuple[np.ndarray, np.ndarray]:
        centre, _, below, above = self.band(term, times)
        reach = self._reach(term, level)
        bias = self.few_rows.bias[term.positions[0]]
        low, high = (np.array(term.bounds.constrain(np.asarray(centre + bias + reach * sd))) for sd in (-below, above))
        for index, position in self._profiled(term):
            low[index], high[index] = self._on_profile(position, np.array([-1, 1]) * reach[index])
        return low[()], high[()]

    def _profiled(self, term: Term) -> list[tuple[tuple, int]]:
        if not self.profiles or term.over_time:
            return []
        return [(entry.where, entry.positions[0]) for entry in term.entries() if entry.positions[0] in self.profiles]

    def _on_profile(self, position: int, distances: ArrayLike) -> np.ndarray:
        bounds, bias = self.parameters.bounds_at(position), self.few_rows.bias[position]
        values = self.profiles[position].at(distances, bounds)
        return bounds.constrain(bounds.unconstrain(values) + bias) if bias else values

    def covariance(self, positions: np.ndarray) -> np.ndarray:
        root = np.vstack([self.gaussian.whiten(unit_vectors(len(self.vector), positions)), self.shifts[positions].T])
        return root.T @ root

    @np.errstate(all="ignore")
    def _within_reach(self) -> tuple[np.ndarray, np.ndarray]:
        """The factors on errors that give the curves' bands: (size,) for their sds, and (2, size) for their sides."""
        if (reach := self.moments.reach) is None:
            return np.ones(len(self.vector)), np.ones((2, len(self.vector)))
        most = reach.room / np.sqrt(np.abs(self.moments.covariances[:, 0]))
        return np.fmin(most.max(0), 1), np.fmin(most, reach.skew)

    @property
    def randomness(self) -> int:
        """How many standard normals one draw takes."""
        return 1 + len(self.vector) + self.shifts.shape[1]

    def draw(self, normals: np.ndarray) -> np.ndarray:
        """Vectors (size, count) whose quantiles are the intervals, from standard normals (randomness, count)."""
        from scipy.special import chdtri, ndtr

        size = len(self.vector)
        freedom, stretch, bias = self.few_rows
        errors = self.gaussian.colour(normals[1 : size + 1]) + self.shifts @ normals[size + 1 :]
        # The first normal gives the chi-square that turns normal errors into Student's t.
        distinct, which = np.unique(freedom, return_inverse=True)
        finite = np.where(np.isfinite(distinct), distinct, 1)[:, None]
        widening = np.where(np.isfinite(distinct)[:, None], np.sqrt(finite / chdtri(finite, ndtr(normals[0]))), 1)
        errors *= stretch[:, None] * widening[which]
        errors *= np.where(errors < 0, *self._within_reach()[1][..., None])
        draws = (self.vector + bias)[:, None] + errors
        for position in self.profiles:
            distances = errors[position] / np.sqrt(self.moments.covariances[position, 0])
            draws[position] = self.parameters.bounds_at(position).unconstrain(self._on_profile(position, distances))
        return draws

    def root(self, sources: np.ndarray) -> Iterator[np.ndarray]:
        """Columns (size, k), a few at a time, whose outer products add up to the covariance among the `sources`.

        Beyond several hundred coefficients, the curves' columns are random mixtures, so that the cost stays linear.
        """
        size = len(self.vector)
        freedom, stretch, _ = self.few_rows
        # Student's t has the variance 1 / (1 - 2 / freedom), which the floor of 3 keeps finite.
        scale = (self._within_reach()[0] * stretch / np.sqrt(1 - 2 / np.maximum(freedom, 3)))[:, None]
        mixed = sources[~self.parameters.constant[sources]] if len(sources) > _MOST_EXACT_COLUMNS else sources[:0]
        exact = np.setdiff1d(sources, mixed)
        rng = np.random.default_rng(0)
        for first in range(0, len(exact), _COLUMNS_AT_ONCE):
            yield scale * self.gaussian.columns(exact[first : first + _COLUMNS_AT_ONCE])
        for _ in range(_MOST_EXACT_COLUMNS // _COLUMNS_AT_ONCE if len(mixed) else 0):
            signs = np.zeros((size, _COLUMNS_AT_ONCE))
            signs[mixed] = rng.choice([-1.0, 1.0], (len(mixed), _COLUMNS_AT_ONCE))
            yield scale * self.gaussian.colour(signs) / _MOST_EXACT_COLUMNS**0.5
        yield scale * self.shifts


def from_gaussian(
    parameters: Parameters, vector: np.ndarray, gaussian: Gaussian, lagged: np.ndarray, unlimited: np.ndarray
) -> Estimates:
    """Plain normal errors, with no correction. `lagged` is as `Moments.covariances`."""
    size = len(vector)
    return Estimates(
        parameters=parameters,
        moments=Moments(vector, lagged, intensities=np.full(size, np.nan)),
        gaussian=gaussian,
        shifts=np.zeros((size, 0)),
        few_rows=FewRows.none(size),
        profiles={},
        unidentified=unlimited,
        unlimited=unlimited,
        side=np.zeros(size, int),
    )
