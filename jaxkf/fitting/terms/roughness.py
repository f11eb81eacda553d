"""A curve's prior: its slope is a random walk, whose intensity may change along the curve.

The penalty is the sum of w_j (change of slope at j)^2 / (time that the change had), which approximates the integral of
w(t) f''(t)^2. log w is linear between a few nodes, plus a multiple of the log spacing of the knots: with none of that
the curve is equally smooth per unit of time, and with three times it, equally smooth per row.
"""

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxkf.fitting.terms.term import Penalty, Smoothing
from jaxkf.model.splines import Basis

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU

_NODES = (6, 16)  # at least and at most
_KNOTS_PER_NODE = 150
_NODE_STEP_SD = 2.0  # of log w from one node to the next
# The multiple of the log spacing in log w:
_SPACING_POWER_MEAN, _SPACING_POWER_SD = 1.5, 1.5  # its normal prior
_PER_ROW = 3.0  # the value that makes the curve equally smooth per row


def roughness(basis: Basis) -> Penalty:
    """The penalty, with a row for each change of slope and for each coefficient inside a pause."""
    from scipy.sparse import csr_array

    centres, inside = basis.centres, _inside_pauses(basis)
    path = np.setdiff1d(np.arange(basis.size), inside)
    gaps = np.diff(centres[path])
    slopes = np.flatnonzero(~np.isin(path[:-1], basis.breaks))  # a jump is free, and the slope carries on across it
    earlier, later = slopes[:-1], slopes[1:]
    columns = path[np.column_stack([earlier, earlier + 1, later, later + 1])]
    values = np.column_stack([1 / gaps[earlier], -1 / gaps[earlier], -1 / gaps[later], 1 / gaps[later]])
    values /= np.sqrt((gaps[earlier] + gaps[later]) / 2)[:, None]
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(gaps[slopes], (3, 4), mode="symmetric"), 9)
    spacing = np.median(nearby, axis=1)
    place = later.astype(float)

    # Within a pause the curve strays from the straight line as far as it would in one campaign.
    after = np.searchsorted(path, inside)
    left, right = path[after - 1], path[after]
    share = (centres[inside] - centres[left]) / (centres[right] - centres[left])
    campaign = np.delete(gaps, after - 1).sum() / (len(inside) / 2 + 1)
    columns = np.vstack([columns, np.column_stack([left, inside, inside, right])])
    strays = np.column_stack([share - 1, np.ones_like(share), np.zeros_like(share), -share])
    values = np.vstack([values, strays / np.sqrt(campaign**3 / 24)])
    spacing = np.r_[spacing, spacing[np.minimum(after, len(spacing)) - 1]]
    place = np.r_[place, after]

    unit = time_unit(basis)
    order = np.argsort(place, kind="stable")
    row_starts = 4 * np.arange(len(order) + 1)  # each row has four entries
    entries = values[order].ravel() * unit**1.5, columns[order].ravel(), row_starts
    smoothing = _smoothing(place[order] / (len(path) - 1), np.log(spacing[order] / unit))
    matrix = csr_array(entries, (len(order), basis.size))
    matrix.sum_duplicates()
    return Penalty(matrix, smoothing)


@dataclasses.dataclass(frozen=True, eq=False)
class Unbending:
    """The inverse of the penalty's matrix, which is square once the level, the first slope and the jumps are fixed."""

    basis: Basis
    penalty: Penalty

    @cached_property
    def free(self) -> np.ndarray:
        """(K, 2 + jumps): the curves that have no penalty. They are 1, a line, and a step at each jump."""
        steps = np.arange(self.basis.size)[:, None] > self.basis.breaks
        return np.column_stack([np.ones(self.basis.size), self.basis.centres, steps])

    @cached_property
    def times(self) -> np.ndarray:
        """(R,): about when each of the penalty's rows acts."""
        pattern = abs(self.penalty.matrix.sign())
        return self.basis.origin + pattern @ self.basis.centres / pattern.sum(1)

    @cached_property
    def _factors(self) -> "SuperLU":
        """Below the penalty's rows stand those that read how much of each `free` curve there is."""
        from scipy.sparse import csr_array, vstack
        from scipy.sparse.linalg import splu

        basis, jumps = self.basis, np.arange(len(self.basis.breaks))
        fixed = np.zeros((2 + len(jumps), basis.size))
        fixed[0, 0] = 1
        fixed[1, :2] = np.array([-1, 1]) / (self.free[1, 1] - self.free[0, 1])
        fixed[2 + jumps, basis.breaks] = -1
        fixed[2 + jumps, basis.breaks + 1] = 1
        return splu(vstack([self.penalty.matrix, csr_array(fixed)], format="csc"))

    def solve(self, bends: np.ndarray) -> np.ndarray:
        """Curves (K, k) whose penalty rows have these values (R, k)."""
        return self._factors.solve(np.pad(bends, ((0, self.free.shape[1]), (0, 0))))

    @property
    def log_volume(self) -> float:
        """The log determinant of the map from the coefficients to the penalty's rows and the amounts of `free`."""
        return float(np.log(np.abs(self._factors.U.diagonal())).sum())


def time_unit(basis: Basis) -> float:
    """The unit in which the penalty counts time, so that its weights do not depend on the user's."""
    return float(np.median(basis.pieces.widths))


def _inside_pauses(basis: Basis) -> np.ndarray:
    """The two inner coefficients of each piece with no smooth joint to a neighbour, unless it is the only piece."""
    first = basis.pieces.first
    apart = np.r_[True, np.diff(first) == 3, True]
    alone = apart[:-1] & apart[1:] & (basis.pieces.widths > np.median(basis.pieces.widths))
    return np.sort(np.r_[first[alone] + 1, first[alone] + 2])


def _smoothing(place: np.ndarray, log_spacing: np.ndarray) -> Smoothing:
    count = int(np.clip(len(place) / _KNOTS_PER_NODE, *_NODES))
    hats = np.maximum(1 - np.abs(place[:, None] * (count - 1) - np.arange(count)), 0)
    steps = np.diff(np.eye(count), axis=0) / _NODE_STEP_SD
    precision = np.zeros((count + 1, count + 1))
    precision[:-1, :-1] = steps.T @ steps
    precision[-1, -1] = _SPACING_POWER_SD**-2
    nodes = np.zeros(count)
    return Smoothing(
        design=np.column_stack([hats, log_spacing]),
        level=np.r_[nodes + 1, 0.0],
        even=np.r_[nodes, _PER_ROW],
        mean=np.r_[nodes, _SPACING_POWER_MEAN],
        precision=precision,
    )
