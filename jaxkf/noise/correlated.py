"""A sensor's error that lingers from one measurement to the next."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxkf.model.calendar import as_days, is_dated
from jaxkf.noise import quantiles
from jaxkf.noise.channels import PerChannel, parts_of
from jaxkf.noise.family import Argument, Noise


class Correlated(Noise):
    """`noise`, plus an error of the size `sd` that fades with the time constant `timescale`.

    The error e is a stationary Ornstein-Uhlenbeck process, exact on any spacing of times, and each channel has its own:

        cov(e(s), e(t)) = sd^2 exp(-|t - s| / timescale)

    `noise` then scatters about fn + e. For `LogNormal` and for counts it scatters about fn exp(e), so that `sd` is a
    relative size. Filters carry e beside the state, and results show the model's own states only.

    Args:
        noise: one family, for the part that is new in each measurement. `Normal(0)` leaves only the lingering error.
        sd: a number, (m,), the name of a parameter, or a function (x, p, t, u).
        timescale: likewise, in the units of `times`, also for a `Map`; or a duration, which counts in days. One that
            changes is read at the start of each gap between rows.

    >>> import jaxkf
    >>> drifting = Correlated(jaxkf.noise.Normal(0), sd=1.0, timescale=5.0)
    >>> sensor = jaxkf.Observation(lambda x, p, t, u: x, noise=drifting)
    >>> level = jaxkf.Model(jaxkf.Map(lambda x, p, t, u: x), sensor, jaxkf.Gaussian(10.0))
    >>> ahead = jaxkf.forecast(level, {}, [11.0], [5.0]).observations
    >>> print(f"{ahead.mean[0, 0]:.3f} +- {ahead.std[0, 0]:.3f}")
    10.368 +- 0.930
    """

    noise: Noise
    sd: Argument
    timescale: Argument

    def __post_init__(self) -> None:
        if not isinstance(self.noise, Noise) or isinstance(self.noise, PerChannel):
            raise TypeError(
                f"Correlated's noise must be one family, such as Normal(1.0), not {self.noise!r}. "
                "For a family for each channel, put a Correlated in the list."
            )
        if self.noise.correlated is not None:
            raise TypeError("Correlated's noise is correlated already. Make a second slow error a state of the model.")
        if is_dated(self.timescale):
            self._assign(timescale=as_days(self.timescale, None, "Correlated's timescale"))
        self._check("sd", 0)
        self._check("timescale", 0, strict=True)

    @property
    def correlated(self) -> "Correlated":
        return self

    @property
    def is_gaussian(self) -> bool:  # type: ignore[override]
        return self.noise.is_gaussian

    @property
    def is_normal(self) -> bool:  # type: ignore[override]
        return self.noise.is_normal

    @property
    def is_censored(self) -> bool:  # type: ignore[override]
        return self.noise.is_censored

    @property
    def forecast_quantile(self) -> quantiles.Quantile:
        return self.noise.forecast_quantile

    def displaced(self, location: Array, error: Array) -> Array:
        return self.noise.displaced(location, error)

    def bound(self, call: Callable[[Callable], Array], location: Array, is_exponential: Callable[[], bool]) -> Noise:  # type: ignore[override]
        """The family that is left once the error is known. For counts, exp(e) makes the location an exponential."""
        return self.noise.bound(call, location, lambda: True)


def correlated_parts(noise: Noise | None, count: int) -> list[tuple[Correlated, slice]]:
    """Each `Correlated` in the noise, with its channels. `count` is how many a single family covers."""
    parts = [] if noise is None else parts_of(noise, count)
    return [(part.correlated, channels) for part, channels in parts if isinstance(part.correlated, Correlated)]


def is_correlated(noise: Noise | None) -> bool:
    return bool(correlated_parts(noise, 1))


def argument_of_errors(name: str, noise: Noise, call: Callable[[Callable], Array], like: Array) -> Array:
    """(k,): `sd` or `timescale` for each channel that has an error.

    `call` evaluates a function of (x, p, t, u). `like` has the precision, and the length that a single family covers.
    """
    parts = correlated_parts(noise, len(like))
    return jnp.concatenate([part._value(name, call, like[: own.stop - own.start]) for part, own in parts])
