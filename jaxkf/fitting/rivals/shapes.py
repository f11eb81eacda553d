"""The ways in which a parameter may leave a constant: the leading principal components of a curve's prior."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.terms.roughness import Unbending
from jaxkf.model.splines import ORDER, Basis

MOST_FREEDOM = 40.0  # of a curve that the shapes can follow
_SPARE = 16  # shapes, beyond two for each degree of freedom
_GENTLE = 0.1  # the size of the bends in a curve that is nearly a line, relative to their usual size
_CORNERS = (4, 12, 36)  # shapes, up to which a wavy curve has as much of each


class Family(NamedTuple):
    """Shapes that have one size between them."""

    shapes: np.ndarray  # (coefficients, K)
    spectra: np.ndarray  # (P, K): choices of their relative sds


@dataclasses.dataclass(frozen=True, eq=False)
class Shapes:
    basis: Basis
    families: tuple[Family, ...]  # the smooth shapes; and the steps, if the curve jumps
    cost: float  # in log probability, of what was chosen from the data: where it is rough, and where it jumps


def shapes_of(unbending: Unbending, weights: np.ndarray, shares: np.ndarray, until: float, cost: float) -> Shapes:
    """The shapes of a curve up to a time.

    Args:
        weights, shares: (R,), each penalty row's precision and its share of a degree of freedom.
    """
    basis = unbending.basis
    is_early = basis.origin + basis.knots[:-ORDER] < until
    rows = np.flatnonzero(unbending.times <= until)
    # The bends are waves that are shorter where the curve has more detail.
    density = shares[rows] + _SPARE / 2 / max(len(rows), 1)
    phase = (np.cumsum(density) - density / 2) / density.sum()
    count = min(round(2 * min(shares[rows].sum(), MOST_FREEDOM)) + _SPARE, len(rows))
    bends = np.zeros((len(weights), count))
    bends[rows] = np.linalg.qr(np.cos(np.pi * np.outer(phase, np.arange(count)))).Q
    bent = unbending.solve(bends / np.sqrt(weights)[:, None]) * is_early[:, None]

    _, slope, *steps = (unbending.free * is_early[:, None]).T
    level_and_slope = np.linalg.qr(np.column_stack([is_early, slope])).Q
    components, sds, _ = np.linalg.svd(bent - level_and_slope @ (level_and_slope.T @ bent), full_matrices=False)
    families = [Family(np.column_stack([level_and_slope[:, 1], components]), _spectra(sds))]
    if steps := [step - step[is_early].mean() for step in steps if step.any()]:
        families.append(Family(np.column_stack(steps), np.ones((1, len(steps)))))
    return Shapes(basis, tuple(families), cost + len(steps) * np.log(len(weights) + 1))


def _spectra(bends: np.ndarray) -> np.ndarray:
    """Relative sds of the slope and the bends: for nearly a line, the prior as it is, and ever shorter waves."""
    if not len(bends):
        return np.ones((1, 1))
    # A random walk in the slope tilts a curve three times as much as it bends it.
    usual = np.r_[1, bends / bends[0] / 3]
    nearly_straight = np.r_[1, _GENTLE * usual[1:]]
    wavy = [np.minimum(usual / usual[corner], 1) for corner in _CORNERS if corner < len(usual) - 1]
    return np.array([nearly_straight, usual, *wavy])
