"""Does the model fit? Tests on the innovations, and on the errors where the truth is known."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.filters.ekf import EKF
from jaxkf.filters.method import Evidence, Method, Row
from jaxkf.inference import driver
from jaxkf.inference.problem import Problem
from jaxkf.inference.results import Moments, normal_quantile
from jaxkf.inference.rows import Rows
from jaxkf.inference.status import Status, announce
from jaxkf.inference.verbs import compiled, prepare
from jaxkf.model.pieces import Model
from jaxkf.numerics import linalg
from jaxkf.numerics.angles import wrap
from jaxkf.numerics.fusion import fused
from jaxkf.types import InputRows, Measurements, MethodState, Numbers, Seed, Times, UserParams

_MOST_LAGS = 10
_DOUBTFUL = 0.01  # a p-value above it is too weak to blame the model
_DIFFUSE = 30  # an early innovation with this many times the variance of those that follow shows a vague first state


@dataclasses.dataclass(frozen=True)
class Checks:
    """How well the filter predicted each row. `print` gives a few plain sentences.

    Attributes:
        innovations: (T, m) one-step errors over their predicted standard deviations, NaN where missing. Each
            channel is also conditioned on those before it, so under the model all are independent N(0, 1).
            For noise that is not Gaussian they are scores, which have that mean and variance.
        nis: (T,) normalised innovations squared, summed over each row's channels.
        mean_nis, nis_bounds: their mean per measured value, which should be near 1, and its chi-square bounds.
        whiteness: (m,) Ljung-Box p-values. A small one means that a channel's errors follow a pattern in time.
        level: the probability that each of the two tests passes under the model.

    Both tests leave out the first values if a diffuse first state, and not the model, set their variance.
    """

    innovations: np.ndarray = dataclasses.field(repr=False)
    nis: np.ndarray = dataclasses.field(repr=False)
    mean_nis: float
    nis_bounds: tuple[float, float]
    whiteness: np.ndarray
    level: float

    @property
    def consistent(self) -> bool:
        """Whether the errors are as large as the filter says."""
        return self.nis_bounds[0] <= self.mean_nis <= self.nis_bounds[1]

    @property
    def white(self) -> bool:
        """Whether no channel's errors follow a pattern, allowing for the number of channels."""
        return not (self.whiteness < (1 - self.level) / len(self.whiteness)).any()

    def __str__(self) -> str:
        return f"{self._size} They {self._pattern}"

    @property
    def _size(self) -> str:
        verdict = "which is consistent" if self.consistent else "so the noise levels are wrong"
        return f"The one-step errors are {self.mean_nis**0.5:.2f} times the size that the model predicts, {verdict}."

    @property
    def _pattern(self) -> str:
        if np.isnan(self.whiteness).all():
            return "are too few, or too alike, to be tested for a pattern in time."
        if self.white:
            return "show no pattern in time."
        if (p := np.nanmin(self.whiteness)) > _DOUBTFUL:
            return f"may follow a pattern in time ({p_value(p)})."
        return f"follow a pattern in time ({p_value(p)}): the model misses something."


def p_value(p: float) -> str:
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"


def check(
    model: Model,
    params: UserParams,
    ys: Measurements,
    *,
    times: Times = None,
    inputs: InputRows = None,
    method: Method = EKF(),
    key: Seed = None,
    level: float = 0.95,
) -> Checks:
    """Test the filter's one-step predictions for size and whiteness. The arguments are those of `filter`.

    >>> import jaxkf
    >>> too_sure = jaxkf.linear(0.0, 1.0, Q=0.1, R=0.1, initial=jaxkf.Gaussian(0.0, cov=0.1))
    >>> check(too_sure, {}, np.random.default_rng(0).normal(size=200)).consistent
    False
    """
    (innovations, variances, states), status = _standardized(*prepare(model, params, ys, times, inputs, method, key))
    announce(status)
    if np.isnan(innovations).all():
        raise ValueError("ys holds no measurement to check the model against.")
    innovations = np.asarray(innovations)
    tested = np.where(diffuse(innovations, np.asarray(variances), states.shape[1]), np.nan, innovations)
    return checks_of([tested], level, shown=innovations, normal=has_normal_errors(model))


@compiled
def _standardized(problem: Problem, rows: Rows) -> tuple[tuple[Array, Array, Array], Status]:
    """The standardised innovations, their variances and the filtered means."""

    def keep(state: MethodState, evidence: Evidence, row: Row) -> tuple[Array, Array, Array]:
        telling = True if evidence.working is None else evidence.working.telling
        usable = row.seen & telling & (evidence.variances > 0)
        errors = jnp.where(usable, evidence.innovations / evidence.variances**0.5, jnp.nan)
        return errors, evidence.variances, problem.method.summarize(state, row.angles)["mean"]

    progress, kept = driver.forward(problem, rows, keep)
    return kept, progress.status


def has_normal_errors(model: Model) -> bool:
    """Whether a Gaussian filter's standardised innovations are normal under the model."""
    return model.observation.noise is None or model.observation.noise.is_gaussian


def diffuse(innovations: np.ndarray, variances: np.ndarray, states: int) -> np.ndarray:
    """(T, m): the values that only served to pin down a vague first state. Each channel has at most one per state."""
    flags = np.zeros(innovations.shape, bool)
    for channel, errors in enumerate(innovations.T):
        rows = np.flatnonzero(~np.isnan(errors))
        if len(rows) > states:
            first = variances[rows[:states], channel]
            following = variances[rows[states : 2 * states + 4], channel]
            flags[rows[:states], channel] = first > _DIFFUSE * np.sort(following)[len(following) // 2]
    return flags


def checks_of(
    series: Sequence[np.ndarray],
    level: float = 0.95,
    *,
    shown: np.ndarray | None = None,
    freedom: float = 0.0,
    restored: Sequence[np.ndarray] | None = None,
    normal: bool = True,
) -> Checks:
    """The tests, pooled over the standardised innovations of independent series.

    Args:
        shown: the innovations to report, if some are left out of the tests.
        freedom: how many degrees of freedom fitted curves took from them.
        restored: the series to test for a pattern, if fitting has left one of its own in them.
        normal: whether they should be normal. If not, their own tails set how much their mean square may vary.
    """
    from scipy.special import chdtrc

    joined = np.concatenate(series)
    count = int((~np.isnan(joined)).sum())
    shown = joined if shown is None else shown
    nis = np.where(np.isnan(shown).all(1), np.nan, np.nansum(shown**2, axis=1))

    # Over independent series, each channel's statistics add up, and so do their degrees of freedom.
    statistics, lags = np.array([[_ljung_box(channel) for channel in each.T] for each in restored or series]).sum(0).T
    whiteness = np.where(lags > 0, chdtrc(np.maximum(lags, 1), statistics), np.nan)

    # The square of a standard normal has the variance 2. Heavier tails act like fewer values.
    squares = joined[~np.isnan(joined)] ** 2
    tails = 1.0 if normal or not squares.any() else max(squares.var() / squares.mean() ** 2 / 2, 1)
    bounds = chi_square_bounds(max(count - freedom, 1) / tails, max(count, 1) / tails, level)
    return Checks(shown, nis, float(np.nansum(joined**2)) / max(count, 1), bounds, whiteness, level)


def _ljung_box(errors: np.ndarray) -> tuple[float, int]:
    """The statistic and its degrees of freedom. Gaps are closed up, which leaves white noise white."""
    errors = errors[~np.isnan(errors)]
    count = len(errors)
    lags = np.arange(1, min(_MOST_LAGS, count // 5) + 1)
    if not len(lags) or np.ptp(errors) == 0:
        return 0.0, 0
    correlations = autocorrelation(errors - errors.mean(), len(lags))
    return count * (count + 2) * float((correlations**2 / (count - lags)).sum()), len(lags)


def autocorrelation(values: np.ndarray, lags: int) -> np.ndarray:
    """About zero and along the first axis, at the lags 1 to `lags`. It is zero for values that are all zero."""
    products = np.array([(values[lag:] * values[: len(values) - lag]).sum(0) for lag in range(lags + 1)])
    return products[1:] / np.where(products[0] > 0, products[0], 1)


def autocorrelations(checks: Checks, most: int = 20) -> list[np.ndarray]:
    """Those of each channel's one-step errors, from lag 1, with gaps closed up. Errors that never change have none."""
    found = []
    for channel in checks.innovations.T:
        errors = channel[~np.isnan(channel)]
        if len(errors) and np.ptp(errors):
            found.append(autocorrelation(errors - errors.mean(), min(most, len(errors) // 4)))
        else:
            found.append(np.zeros(0))
    return found


def chi_square_bounds(freedom: float, divisor: float, level: float) -> tuple[float, float]:
    """The central interval of a chi-square variable over `divisor`."""
    from scipy.special import chdtri

    normal_quantile(level)  # refuses a level that is out of range
    low, high = chdtri(freedom, [(1 + level) / 2, (1 - level) / 2])
    return float(low / divisor), float(high / divisor)


def nees(estimate: Moments, states: Numbers, *, angles: Sequence[int] = ()) -> Array:
    """The normalised estimation error squared, e' P^-1 e, at each row: (T,), chi-square with n degrees if honest.

    Directions without variance are left out. `angles` lists the states that wrap.

    >>> nees(Moments(jnp.zeros((1, 1)), jnp.full((1, 1, 1), 4.0)), jnp.array([[6.0]])).tolist()
    [9.0]
    """
    if estimate.cov is None or np.shape(states) != estimate.mean.shape:
        raise ValueError(f"nees needs an estimate with cov, and states of its shape, {estimate.mean.shape}.")

    def distance(error: Array, cov: Array) -> Array:
        variances, parts = linalg.decorrelate(cov, jnp.ones(len(error), bool), error)
        return (parts**2 * linalg.reciprocal(variances)).sum()

    errors = wrap(estimate.mean - jnp.asarray(states), tuple(angles))
    return fused(lambda: jax.lax.map(lambda row: distance(*row), (errors, estimate.cov)))
