"""What a kind of unknown provides to the rest of the fit.

A fit moves one vector, on a scale without bounds. A `Term` owns some positions of it, turns them into a parameter,
and states a Gaussian prior over them. An `Unknown` is what the user writes; it lays out a term for given data.
"""

import dataclasses
import enum
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxkf.fitting.data import Data
from jaxkf.model.bounds import Bounds
from jaxkf.model.curves import Curve
from jaxkf.model.params import Leaf, is_container, map_leaves
from jaxkf.model.splines import Pieces
from jaxkf.model.validation import as_floats
from jaxkf.types import Numbers, UserParams

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_INSIDE = 1e-6  # how far a start on a bound moves in; the search leaves a bound quickly if the data say so


class Grain(enum.Enum):
    COARSE = enum.auto()  # while the search is far from the optimum
    USUAL = enum.auto()
    FINEST = enum.auto()  # once the data have asked for more


class Jump(NamedTuple):
    """The `time` at which a curve jumps, with a 95% interval from the row at `earliest` to the row at `latest`."""

    time: float
    earliest: float
    latest: float


class Detail(NamedTuple):
    """How finely a term may follow time."""

    chained: bool = True  # whether its columns are eliminated along time, so that their number costs little
    horizon: int = 1
    grain: Grain = Grain.USUAL
    unlimited: bool = False  # set aside the user's own limit
    jumps: tuple[Jump, ...] = ()


class Smoothing(NamedTuple):
    """Penalty rows whose precisions are chosen from the data: exp(design @ rho), with a normal prior on rho."""

    design: np.ndarray  # (R, h)
    level: np.ndarray  # (h,): the change of rho that multiplies every precision by e
    even: np.ndarray  # (h,): a rho that leaves every coefficient about as free as any other
    mean: np.ndarray  # (h,)
    precision: np.ndarray  # (h, h)


class Penalty(NamedTuple):
    """Independent normal priors on `matrix @ (coefficients - start)`, for each of a term's E scalar entries."""

    matrix: "csr_array"  # (R, K), over an entry's K coefficients
    precision: np.ndarray | Smoothing  # (E,) for all rows, or how to choose it
    centre: str | None = None  # a shared term to count from in place of the start; the series then share one precision

    @property
    def spans_time(self) -> bool:
        """Whether it is one row that reads the coefficients from end to end."""
        return self.matrix.shape[0] == 1 and self.matrix.nnz == self.matrix.shape[1]


class Reader(Protocol):
    """The compiled half of a term. It is a pytree."""

    def __call__(self, free: Array, pieces: Pieces | None) -> Array | Curve:
        """The parameter for one row, from the values of that row's columns."""


class Window(NamedTuple):
    """What each row reads of a term."""

    columns: np.ndarray  # into one series' part of the term: (L,) if all rows read the same, else (N, L)
    pieces: Pieces | None = None  # with a leading axis over the rows


class Entry(NamedTuple):
    """One scalar constant or curve."""

    label: str
    where: tuple  # its index into values over time
    positions: np.ndarray  # (K,)


class Reach(NamedTuple):
    """What reshapes the curves' bands; see `uncertainty/reach.py`. Each part is (2, size): downwards, then upwards."""

    room: np.ndarray  # the largest sd that keeps a band within reach of the rest of its curve
    skew: np.ndarray  # factors on the sd, for a curve that nears a bound


class Moments(NamedTuple):
    """The estimate of the whole vector, with as much of its uncertainty as pointwise bands need."""

    vector: np.ndarray
    covariances: np.ndarray  # (size, 4): of each position with itself and with its curve's 3 coefficients before
    intensities: np.ndarray  # (size,): at a curve's end coefficients, its slope's variance gained per unit time; or NaN
    reach: Reach | None = None


class Future(NamedTuple):
    """A term carried on past the data."""

    term: "Term"  # whose positions repeat where it holds its last value
    unknown: np.ndarray  # (K, E, k): a root of the covariance of what it may do there


class Band(NamedTuple):
    """An estimate and its standard deviation on the fitting scale."""

    centre: np.ndarray
    sd: np.ndarray
    below: np.ndarray  # the sd that gives the band's lower end
    above: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """One estimated parameter. This is all that a saved fit keeps of it."""

    kind: ClassVar[str]  # its name in a saved fit
    over_time: ClassVar[bool] = False

    name: str
    bounds: Bounds
    per_series: bool
    positions: np.ndarray  # in the vector: (K, *shape), where shape starts with an axis of series if `per_series`
    labels: tuple | None = dataclasses.field(default=None, kw_only=True)  # of the series, if the user gave any

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the value at one time."""
        return self.positions.shape[1:]

    @cached_property
    def grid(self) -> np.ndarray:
        """The positions as (B, K, E): for each series if `per_series`, each coefficient and each scalar entry."""
        series = self.shape[0] if self.per_series else 1
        return self.positions.reshape(len(self.positions), series, -1).swapaxes(0, 1)

    def entries(self) -> Iterator[Entry]:
        for index in np.ndindex(self.shape):
            shown = (self.labels[index[0]], *index[1:]) if self.per_series and self.labels else index
            label = f"{self.name}[{','.join(map(str, shown))}]" if index else self.name
            yield Entry(label, (..., *index), self.positions[:, *index])

    def value(self, free: np.ndarray, dtype: np.dtype) -> np.ndarray | Curve:
        """The parameter as users get it, from coefficients (K, *shape) with or without the axis of series."""
        raise NotImplementedError

    def band(self, moments: Moments, times: ArrayLike | None) -> Band:
        """The estimate and its standard deviation at these times, each of shape `times.shape + shape`."""
        raise NotImplementedError

    def of_series(self, series: int) -> Self:
        """This term as if that series were the only one."""
        if not self.per_series:
            return self
        return dataclasses.replace(self, per_series=False, positions=self.positions[:, series])

    def future(self, moments: Moments, times: np.ndarray) -> Future:
        """Carry one series' term on, up to the last of these increasing times."""
        return Future(self, np.zeros((*self.grid.shape[1:], 0)))

    def intensities(self, variances: np.ndarray) -> np.ndarray:
        """Its part of `Moments.intensities` (B, K, E), from the prior variances (B, R, E) of its penalty's rows."""
        return np.full(self.grid.shape, np.nan)

    def reader(self) -> Reader:
        raise NotImplementedError

    def window(self, data: Data, least: int = 0) -> Window:
        """What each row reads. It is at least `least` columns wide, so that a program compiled for that serves."""
        raise NotImplementedError

    def penalties(self) -> list[Penalty]:
        """The penalties that belong to the kind itself, apart from the user's prior."""
        return []

    def onsets(self) -> np.ndarray:
        """(K,): the time from which each coefficient acts."""
        return np.full(len(self.positions), -np.inf)

    def imitate(self, other: "Term", vector: np.ndarray) -> np.ndarray:
        """The coefficients that come closest to the same parameter laid out differently."""
        return vector[other.positions]

    def record(self) -> dict[str, ArrayLike]:
        """What to save beside the fields of this class, as `restore` takes it."""
        return {}

    @classmethod
    def restore(cls, name: str, bounds: Bounds, per_series: bool, positions: np.ndarray, record: dict) -> "Term":
        return cls(name, bounds, per_series, positions)


class Start(NamedTuple):
    """An unknown's start and normal prior, checked and of one shape."""

    start: np.ndarray  # on the fitting scale
    precision: np.ndarray  # 0 for no prior
    bounds: Bounds


@dataclasses.dataclass(frozen=True, eq=False)
class Unknown:
    """What `Free`, `Varying` and `RandomEffect` share."""

    start: Numbers | PyTree
    lower: Numbers | None = None
    upper: Numbers | None = None
    _: KW_ONLY
    prior_sd: Numbers | None = None
    per_series: bool = False
    # A built-in model needs it, but makes no claim about it. So it is not tested, and is no rival to a curve.
    _is_incidental: bool = dataclasses.field(default=False, repr=False)
    _guess: Numbers | None = dataclasses.field(default=None, repr=False)  # for the search alone, and not for the prior

    def term(self, name: str, first: int, data: Data, detail: Detail) -> Term:
        """Lay out this unknown from position `first` of the vector."""
        raise NotImplementedError

    def parts(self, name: str) -> dict[str, "Unknown"]:
        """By name, all that is estimated for it. The model reads the part with its own name."""
        return {name: self}

    def log_density(self) -> Callable[[Array], Array] | None:
        """The user's own prior on the value, if there is one."""
        return None

    def guess(self, term: Term) -> np.ndarray:
        """The coefficients from which the first search sets out, on the fitting scale."""
        start = self.checked(term.name).start
        if self._guess is None:
            return start
        with np.errstate(all="ignore"):
            free = term.bounds.unconstrain(np.broadcast_to(self._guess, start.shape))
        return np.where(np.isfinite(free), free, start)

    def prior_rows(self, count: int) -> "csr_array":
        """(R, K): the combinations of an entry's K coefficients on which `prior_sd` holds."""
        from scipy.sparse import csr_array

        return csr_array(np.full((1, count), 1 / count))

    def limit(self) -> str | None:
        """The argument with which the user limited its detail, if any."""
        return None

    def checked(self, name: str) -> Start:
        start = np.asarray(as_floats(self.start, f"The start of {name!r}"), float)

        def filled(given: Numbers | None, default: float) -> np.ndarray:
            return np.broadcast_to(np.asarray(default if given is None else given, float), start.shape)

        try:
            lower = filled(self.lower, -np.inf)
            upper = filled(self.upper, np.inf)
            sd = filled(self.prior_sd, np.inf)
        except ValueError:
            raise ValueError(f"lower, upper and prior_sd of {name!r} must be numbers or have its shape.") from None
        if not start.size or not (np.isfinite(start) & (lower <= start) & (start <= upper) & (lower < upper)).all():
            raise ValueError(f"The start of {name!r}, {start}, must be finite and between {lower} and {upper}.")
        if not (sd > 0).all():
            raise ValueError(f"prior_sd of {name!r} must be positive, not {sd}.")
        if (((start == lower) | (start == upper)) & (sd < np.inf)).any():
            raise ValueError(f"prior_sd of {name!r} is centred on its start, so move that start off the bound.")
        margin = _INSIDE * np.where(upper - lower < np.inf, upper - lower, np.where(start == 0, 1, np.abs(start)))
        inside = np.where(start == lower, lower + margin, np.where(start == upper, upper - margin, start))
        bounds = Bounds.between(lower, upper)
        return Start(bounds.unconstrain(inside), sd**-2.0, bounds)

    def positions(self, name: str, first: int, coefficients: int, data: Data) -> np.ndarray:
        """(K, *shape): consecutive positions for a term."""
        series = (len(data.lengths),) if self.per_series else ()
        shape = (coefficients, *series, *self.checked(name).start.shape)
        return first + np.arange(np.prod(shape)).reshape(shape)


def one_per_array(params: UserParams) -> UserParams:
    """An unknown whose start is a pytree, such as a network, becomes that pytree with an unknown for each array."""

    def spread(leaf: Leaf) -> PyTree:
        unknown = leaf.value
        if not isinstance(unknown, Unknown) or type(unknown.start) in (list, tuple) or not is_container(unknown.start):
            return unknown
        is_float = lambda x: isinstance(x, float) or getattr(getattr(x, "dtype", None), "kind", "") == "f"
        each = lambda part: dataclasses.replace(unknown, start=part.value) if is_float(part.value) else part.value
        return map_leaves(each, unknown.start)

    return map_leaves(spread, params)
