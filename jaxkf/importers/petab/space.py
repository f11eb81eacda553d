"""The coordinates in which a problem's parameters are searched for."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.importers.petab.specification import Parameter, Scale

_WIDTHS = 8  # into which a linear parameter's range is cut, to match a decade of a logarithmic one


class Space:
    """The estimated parameters, each on its scale and in units of a notable change."""

    def __init__(self, parameters: list[Parameter]) -> None:
        self.places = np.flatnonzero([each.is_estimated for each in parameters])
        self.parameters = [parameters[i] for i in self.places]
        self._fixed = np.array([each.nominal for each in parameters])
        self.is_log = np.array([each.scale is not Scale.LIN for each in self.parameters])
        self.limits = np.array([each.support for each in self.parameters], float).T
        width, size = np.diff(self.limits, axis=0)[0], np.abs(np.nan_to_num(self._fixed[self.places]))
        self.units = np.where(
            self.is_log, np.log(10), np.where(np.isfinite(width), width / _WIDTHS, size + (size == 0))
        )
        self.lower, self.upper = self.point_of(self.limits)

    def point_of(self, estimates: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.where(self.is_log, np.log(estimates), estimates) / self.units

    def estimates(self, point: Array | np.ndarray) -> Array:
        return jnp.where(self.is_log, jnp.exp(jnp.where(self.is_log, point, 0) * self.units), point * self.units)

    def values(self, point: Array | np.ndarray) -> Array:
        """Of all parameters, on their own scale."""
        return jnp.asarray(self._fixed).at[self.places].set(self.estimates(point))

    def log_priors(self, point: Array | np.ndarray) -> Array:
        pairs = zip(self.parameters, self.estimates(point), strict=True)
        return jnp.stack([each.prior.log_density(value) if each.prior else 0.0 for each, value in pairs])

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """From each parameter's prior; else evenly between its bounds; or, without them, about its nominal value."""
        shares, nominal = (
            rng.uniform(size=len(self.places)),
            np.nan_to_num(self.point_of(self._fixed[self.places]), posinf=0, neginf=0),
        )
        lower = np.where(np.isfinite(self.lower), self.lower, np.minimum(nominal, self.upper) - 2)
        upper = np.where(np.isfinite(self.upper), self.upper, np.maximum(nominal, lower) + 2)
        pairs = zip(self.parameters, shares, strict=True)
        drawn = np.array([each.start_prior.quantile(share) if each.start_prior else np.nan for each, share in pairs])
        point = np.where(np.isnan(drawn), lower + shares * (upper - lower), self.point_of(drawn))
        return np.clip(point, self.lower, self.upper)
