"""A curve with a level to return to, for the built-in models."""

import dataclasses
from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxkf.fitting.terms.curve import Spline, Varying
from jaxkf.fitting.terms.term import Term

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Outline(NamedTuple):
    """Rough values of a curve."""

    times: np.ndarray
    values: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Anchored(Varying):
    """A curve whose `prior_sd` holds at every time, so that it stays near its start where the data are silent.

    The search sets out from the `outline`, if there is one. The prior does not depend on it.
    """

    _: KW_ONLY
    outline: Outline | None = dataclasses.field(default=None, repr=False)

    def prior_rows(self, count: int) -> "csr_array":
        from scipy.sparse import eye_array

        return eye_array(count, format="csr")

    def limit(self) -> None:
        """Its timescale is part of what it means, and no limit to loosen."""

    def guess(self, term: Term) -> np.ndarray:
        if self.outline is None or not isinstance(term, Spline):
            return super().guess(term)
        values = np.interp(term.basis.origin + term.basis.centres, *self.outline)
        with np.errstate(all="ignore"):
            free = term.bounds.unconstrain(values.reshape(-1, *(1,) * len(term.shape)))
        return np.where(np.isfinite(free), free, super().guess(term))  # bounds may have been added since
