"""Noise that a model may lack. Each source adds to a linear system, and has logarithmic levels to be fitted."""

import dataclasses
from typing import ClassVar, Protocol

import numpy as np

from jaxkf.fitting.rivals.kalman import Slope, System
from jaxkf.fitting.rivals.linear_model import LinearModel, Local

_SLOW = 20.0  # rows: the timescale with which correlated errors start, if the series allows
_FIRST_SHARE = 0.05  # of the innovations' variance, with which each form of process noise starts
_FEWEST_TIMESCALES = 10  # in a series; an error that lasts longer is a drift of the sensor, which is a curve


class Source(Protocol):
    name: ClassVar[str]

    @property
    def start(self) -> np.ndarray:
        """(h,): the levels to start from."""

    @property
    def highest(self) -> np.ndarray | float: ...

    def add(self, local: Local, levels: np.ndarray) -> tuple[System, list[Slope]]:
        """The system with this noise, and its derivative in each level."""


class NoFurtherNoise:
    name: ClassVar[str] = ""
    start = np.zeros(0)
    highest = np.inf

    def add(self, local: Local, levels: np.ndarray) -> tuple[System, list[Slope]]:
        return local.system, []


AS_STATED = NoFurtherNoise()


@dataclasses.dataclass(frozen=True, eq=False)
class ProcessNoise:
    """White noise on the states, as a sum of a few forms."""

    name: ClassVar[str] = "process noise"
    highest: ClassVar[float] = np.inf

    forms: list[np.ndarray]  # each (N, n, n), of a size that adds as much as the innovations' own variance

    @staticmethod
    def of(model: LinearModel, names: list[str]) -> "ProcessNoise":
        """Noise in proportion to each state's spread, to its size, and to its size's root; and in these parameters."""
        local, states = model.at_fit, model.start.states * model.is_own_state
        spread = np.where(states.std(0) > 0, states.std(0), np.abs(states.mean(0)))
        rates = [spread**2 + 0 * states, spread * np.abs(states), states**2]
        forms = [model.over_steps(local.linear.transition, rate[..., None] * np.eye(len(spread))) for rate in rates]
        forms += [model.jitter(name) for name in names]
        forms = [form * (model.data.index > 0)[:, None, None] for form in forms]
        sizes = [model.share_of_innovations(form) for form in forms]
        return ProcessNoise([form / size for form, size in zip(forms, sizes, strict=True) if size > 0])

    @property
    def start(self) -> np.ndarray:
        return np.full(len(self.forms), np.log(_FIRST_SHARE))

    def add(self, local: Local, levels: np.ndarray) -> tuple[System, list[Slope]]:
        parts = [np.exp(level) * form for level, form in zip(levels, self.forms, strict=True)]
        system = local.system._replace(state_noise=local.system.state_noise + sum(parts))
        return system, [Slope(slice(None), state_noise=part) for part in parts]


@dataclasses.dataclass(frozen=True, eq=False)
class CorrelatedErrors:
    """An Ornstein-Uhlenbeck error in each channel. The levels are their variances, and one timescale."""

    name: ClassVar[str] = "correlated errors"

    sizes: np.ndarray  # (N, m): what an error of variance 1 stands for
    gaps: np.ndarray  # (N,): since the row before, in usual spacings; infinite at a series' first row
    longest: float  # timescale
    first_variance: float

    @staticmethod
    def of(model: LinearModel, excess: float) -> "CorrelatedErrors":
        """They start slow, and large enough for this `excess` of variance. Too small, they would turn white."""
        data, gaps = model.data, model.gaps
        spacing = np.median(gaps[gaps > 0]) if gaps.any() else 1.0
        longest = max(data.lengths.max() / _FEWEST_TIMESCALES, 1.0)
        gaps = np.where(data.index > 0, gaps / spacing, np.inf)
        return CorrelatedErrors(model.typical_errors, gaps, longest, max(excess, 1.0))

    @property
    def start(self) -> np.ndarray:
        return np.log([*[self.first_variance] * self.sizes.shape[1], min(_SLOW, self.longest)])

    @property
    def highest(self) -> np.ndarray:
        return np.log([*[np.inf] * self.sizes.shape[1], self.longest])

    def add(self, local: Local, levels: np.ndarray) -> tuple[System, list[Slope]]:
        system, channels = local.system, np.eye(self.sizes.shape[1])
        variances, timescale = np.diag(np.exp(levels[:-1])), np.exp(levels[-1])
        lapses = self.gaps[:, None, None] / timescale
        kept = np.exp(-lapses)
        renewed = (1 - kept**2) * variances
        more_kept = kept * np.where(kept > 0, lapses, 0)  # per unit of the timescale's logarithm
        errors = slice(system.transition.shape[1], None)
        slopes = [Slope(errors, state_noise=renewed * channel) for channel in channels]
        slopes.append(Slope(errors, state_noise=-2 * kept * more_kept * variances, transition=more_kept * channels))
        widened = system._replace(
            transition=_beside(system.transition, kept * channels),
            state_noise=_beside(system.state_noise, renewed),
            sensor=np.dstack([system.sensor, self.sizes[..., None] * channels]),
        )
        return widened, slopes


def _beside(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Block-diagonal matrices."""
    size = first.shape[1]
    joined = np.zeros((len(first), *(size + second.shape[1],) * 2))
    joined[:, :size, :size] = first
    joined[:, size:, size:] = second
    return joined
