"""Standardised innovations regressed on the unknowns' effects, whose coefficients have independent normal priors.

Each series has its own coefficients for the first few columns, and all share the rest. So the series' own are
eliminated side by side, and the cost is linear in their number. It works on square roots, as `quadratic/` does.
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.quadratic.triangles import inverse, triangle

_SIZES = np.logspace(-3, 13, 97)  # tried for a curve: the variance that it adds along its plainest direction


@dataclasses.dataclass(frozen=True, eq=False)
class Regression:
    rows: np.ndarray  # (S, R, C + 1): the C columns and then the data, or any rows with the same products
    own: int  # how many columns have coefficients for each series
    sds: np.ndarray  # (C,): of the priors

    def with_sds(self, columns: slice, sds: np.ndarray) -> "Regression":
        changed = self.sds.copy()
        changed[columns] = sds
        return dataclasses.replace(self, sds=changed)

    @cached_property
    def _by_series(self) -> tuple[np.ndarray, np.ndarray]:
        """The triangles (S, own, C + 1) of the series' own coefficients, and the rows that they leave for the rest."""
        if not self.own:
            return np.zeros((len(self.rows), 0, self.rows.shape[2])), self.rows.reshape(1, -1, self.rows.shape[2])
        upper = _with_priors(self.rows, self.sds[: self.own])
        rest = upper[:, self.own :, self.own :]
        return upper[:, : self.own], rest.reshape(1, -1, rest.shape[2])

    @cached_property
    def _shared(self) -> np.ndarray:
        return _with_priors(self._by_series[1], self.sds[self.own :])[0]

    @property
    def evidence(self) -> float:
        """The log marginal likelihood, up to a constant."""
        pivots = np.r_[np.einsum("sii->si", self._by_series[0][..., : self.own]).ravel(), np.diag(self._shared)[:-1]]
        return float(-self.misfit / 2 - np.log(np.abs(pivots)).sum())

    @property
    def misfit(self) -> float:
        """The sum of squares that is left, with the priors' share."""
        return float(self._shared[-1, -1] ** 2)

    @cached_property
    def posterior(self) -> tuple[np.ndarray, np.ndarray]:
        """For each series the coefficients' mean (S, C), and a root (S, C, C) of their covariance."""
        own, upper, count = self.own, self._by_series[0], len(self.sds)
        shared_root = self.sds[own:, None] * inverse(self._shared[None, :-1, :-1])[0]
        own_root = self.sds[:own, None] * inverse(upper[..., :own])
        root = np.zeros((len(upper), count, count))
        root[:, :own, :own] = own_root
        root[:, :own, own:] = -own_root @ upper[..., own:-1] @ shared_root
        root[:, own:, own:] = shared_root
        white = np.hstack([upper[..., -1], np.tile(self._shared[:-1, -1], (len(upper), 1))])
        return (root @ white[..., None])[..., 0], root

    def about(self, columns: slice) -> np.ndarray:
        """(B, K, K + 1): rows that hold what the data say of these coefficients, with the others integrated out.

        For the series' own coefficients, B is S and the shared ones are held at their mean. Otherwise B is 1.
        """
        chosen = np.arange(len(self.sds))[columns]
        if chosen[0] < self.own:
            shared_effect = self.rows[..., self.own : -1] @ self.posterior[0][0, self.own :]
            rows = np.dstack([self.rows[..., : self.own], self.rows[..., -1] - shared_effect])
            sds = self.sds[: self.own]
        else:
            rows, sds, chosen = self._by_series[1], self.sds[self.own :], chosen - self.own
        others = np.setdiff1d(np.arange(len(sds)), chosen)
        upper = _with_priors(rows[..., np.r_[others, chosen, -1]], sds[others])
        return upper[:, len(others) : -1, len(others) :]


def _with_priors(rows: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """The square triangle of the rows and of priors on their first columns, which it counts in units of `sds`."""
    count, width = len(sds), rows.shape[2]
    stack = np.zeros((len(rows), width + rows.shape[1], width))
    stack[:, :count, :count] = np.eye(count)
    stack[:, width:] = rows * np.r_[sds, np.ones(width - count)]
    return triangle(stack)


class Sized(NamedTuple):
    """The prior that suits some coefficients best."""

    sds: np.ndarray  # (K,)
    luck: float  # what picking the best spectrum gains in evidence, over the average of them all


def best_size(rows: np.ndarray, spectra: np.ndarray) -> Sized:
    """Maximise the evidence over the size of each spectrum (P, K) of sds, and average over the spectra.

    `rows` are from `Regression.about`.
    """
    effects, data = rows[..., :-1], rows[..., -1:]
    scaled = effects * spectra[:, None, None]
    strengths, axes = np.linalg.eigh(scaled @ scaled.mT)
    squares = ((axes.mT @ data) ** 2).reshape(len(spectra), 1, -1)
    strengths = np.maximum(strengths, 0).reshape(len(spectra), -1)
    plainest = np.maximum(strengths.max(1), 1e-300)
    added = _SIZES[:, None] * (strengths / plainest[:, None])[:, None]
    gains = (squares * added / (1 + added) - np.log1p(added)).sum(2) / 2
    spectrum, size = np.unravel_index(gains.argmax(), gains.shape)
    best = gains[spectrum, size]
    luck = -np.log(np.exp(gains.max(1) - best).mean())
    return Sized(spectra[spectrum] * np.sqrt(_SIZES[size] / plainest[spectrum]), float(luck))
