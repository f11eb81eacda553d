"""The Jacobian of standardised predictions in the unknowns, stored level by level."""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.quadratic.tree import FIRST_SEGMENT, PER_SERIES, Tree, table
from jaxkf.fitting.quadratic.triangles import triangle


class Part(NamedTuple):
    """The rows at one level."""

    numbers: np.ndarray  # (B, R): among all rows; -1 for filling
    matrix: np.ndarray  # (B, R, width), on the level's local vector
    link: np.ndarray  # (B or 1, width - own, the width above)


@dataclasses.dataclass(frozen=True, eq=False)
class Jacobian:
    """J, with J' J as the information. Each row belongs to one series."""

    tree: Tree
    parts: list[Part]
    series: np.ndarray  # (rows,)

    @staticmethod
    def dense(tree: Tree, matrix: np.ndarray, series: np.ndarray) -> "Jacobian":
        """Build it from rows (rows, p) on the tree's dense columns."""
        return Jacobian.chained(tree, np.zeros((len(tree.data.times), 0, tree.rows.width)), None, matrix, series)

    @staticmethod
    def chained(
        tree: Tree, by_row: np.ndarray, states: np.ndarray | None, dense: np.ndarray, series: np.ndarray
    ) -> "Jacobian":
        """Build it from the data's rows along the chain, followed by any further rows.

        Args:
            by_row: (N, m, width), m rows for each data row, on the columns of `tree.rows`.
            states: (N, n, width), the state's derivatives after each data row, on the same columns.
            dense: (rows, p), the further rows, on the dense columns alone.
            series: (rows,), the series of each further row.
        """
        count, channels, width = by_row.shape
        batch, parts = len(tree.data.lengths), []
        for level, (front, members, gather) in enumerate(zip(tree.fronts, tree.members, tree.gathers, strict=True)):
            members = members[: len(front.positions)]
            numbers = np.where(members[..., None] < 0, -1, members[..., None] * channels + np.arange(channels))
            numbers = numbers.reshape(len(members), -1)
            matrix = _take(by_row.reshape(-1, width), numbers, gather)
            if level == PER_SERIES and len(dense):
                order = np.argsort(series, kind="stable")
                further = table(series[order], order, batch)
                numbers = np.hstack([numbers, np.where(further < 0, -1, further + count * channels)])
                matrix = np.hstack([matrix, _take(dense, further, gather)])
            link = front.link[None]
            if level > FIRST_SEGMENT and states is not None:
                size = tree.states
                last = tree.members[level - 1].max(1, initial=-1)  # each series' last row in the segment before
                link = np.repeat(link, batch, 0)
                ends = states[last][..., tree.gathers[level - 1]] * (tree.gathers[level - 1] >= 0)
                untouched = np.eye(size, link.shape[2], link.shape[2] - size)  # a series without rows in the segment
                link[:, -size:] = np.where(last[:, None, None] < 0, untouched, ends)
            parts.append(Part(numbers, matrix, link))
        return Jacobian(tree, parts, np.r_[np.repeat(tree.data.series, channels), series].astype(int))

    @cached_property
    def is_finite(self) -> bool:
        return all(np.isfinite(part.matrix).all() and np.isfinite(part.link).all() for part in self.parts)

    @cached_property
    def roots(self) -> list[np.ndarray]:
        """For each level, few rows with the same products."""
        tall = lambda matrix: matrix.shape[1] > matrix.shape[2] > 0
        return [triangle(part.matrix) if tall(part.matrix) else part.matrix for part in self.parts]

    @cached_property
    def norms(self) -> np.ndarray:
        """(size,): the columns' lengths, without what reaches later segments through the state."""
        fronts = self.tree.fronts[PER_SERIES:]
        roots = self.roots[PER_SERIES:]
        squares = [(root**2).sum(1)[:, : len(front.columns)] for root, front in zip(roots, fronts, strict=True)]
        positions = np.concatenate([front.positions.ravel() for front in fronts])
        values = np.concatenate([each.ravel() for each in squares])
        return np.sqrt(np.bincount(positions, values, self.tree.parameters.size))

    def scaled(self, factors: np.ndarray) -> "Jacobian":
        """With each column multiplied by its factor, from (size,)."""
        parts, above = [], np.ones((1, 1, 0))
        for level, (front, part) in enumerate(zip(self.tree.fronts, self.parts, strict=True)):
            own = np.ones((len(front.positions), 1, front.width))
            own[:, 0, : len(front.columns)] = factors[front.positions]
            link = part.link
            if level > FIRST_SEGMENT:  # the columns above also act through the state
                link = link * np.ones_like(above)
                link[:, -self.tree.states :] *= above
            parts.append(Part(part.numbers, part.matrix * own, link))
            above = own
        return Jacobian(self.tree, parts, self.series)

    def times(self, directions: np.ndarray) -> np.ndarray:
        """J d, for d (size, k)."""
        result = np.zeros((len(self.series) + 1, directions.shape[1]))  # the filling, row -1, lands in a spare last row
        local = np.zeros((1, 0, directions.shape[1]))
        for front, part in zip(self.tree.fronts, self.parts, strict=True):
            local = stacked(directions[front.positions[:, : front.own]], part.link @ local)
            result[part.numbers] = part.matrix @ local
        return result[:-1]

    def pull(self, residuals: np.ndarray) -> np.ndarray:
        """J' r, for r (rows, k)."""
        result = np.zeros((self.tree.parameters.size, residuals.shape[1]))
        below = np.zeros(())
        filled = np.concatenate([residuals, np.zeros_like(residuals[:1])])  # the filling, row -1, reads zeros
        for front, part in zip(self.tree.fronts[::-1], self.parts[::-1], strict=True):
            local = part.matrix.mT @ filled[part.numbers] + gathered(below, len(front.positions))
            result[front.positions[:, : front.own]] = local[:, : front.own]
            below = part.link.mT @ local[:, front.own :]
        return result

    def leverages(self, spreads: list[np.ndarray]) -> np.ndarray:
        """(rows,): the diagonal of J C J', given a root of each level's local covariance."""
        result = np.zeros(len(self.series) + 1)
        for part, spread in zip(self.parts, spreads, strict=True):
            result[part.numbers] = ((part.matrix @ spread) ** 2).sum(2)
        return result[:-1]


def stacked(own: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """A level's local vectors (B, width, k). The second part may be shared by all series."""
    return np.concatenate([own, rest if len(rest) == len(own) else np.repeat(rest, len(own), 0)], 1)


def gathered(below: np.ndarray, batch: int) -> np.ndarray:
    """What a level gets from below: the shared level sums over the series."""
    return below.sum(0, keepdims=True) if below.ndim and len(below) > batch else below


def _take(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`matrix[rows, columns]`, with zeros for -1."""
    if not rows.size or not len(columns):
        return np.zeros((*rows.shape, len(columns)))
    taken = matrix[rows][..., columns]
    taken[rows < 0] = 0
    taken[..., columns < 0] = 0
    return taken
