"""How a filter's errors respond to small changes, with the model's Jacobians held as they are.

Left out is that the unknowns also change those Jacobians, and so the gains. Following that would take every column
through the covariance equations. The gradient without it still has mean zero at the true values, since each row's term
is its innovation times something known before it. The one exception is a correlated error, whose size and timescale
act mostly through the Jacobians: those changes are followed.
"""

import dataclasses
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.data import Data
from jaxkf.fitting.passes.filtering import Run
from jaxkf.fitting.passes.linearizing import Linearized
from jaxkf.fitting.quadratic.gains import Gains
from jaxkf.fitting.quadratic.recurrence import accumulate, accumulate_covariances, congruence
from jaxkf.fitting.quadratic.tree import Tree

_ROWS_AT_ONCE = 256

ByColumn = Callable[[Mapping[str, np.ndarray], np.ndarray], np.ndarray]  # see `_by_column`


class Response(NamedTuple):
    """How the filter responds to k changes, which stand on the last axis."""

    predicted: np.ndarray  # (N, n, k): of the mean before the update
    errors: np.ndarray  # (N, m, k): of the predicted measurement, standardised


class Slopes(NamedTuple):
    """Derivatives on the columns of `tree.rows`."""

    means: np.ndarray  # (N, m, width): of each channel's prediction, over its standard deviation
    states: np.ndarray | None  # (N, n, width): of the filtered mean
    log_variances: np.ndarray | None  # (N, m, dense columns); None if no unknown enters a covariance


class _GainSlopes(NamedTuple):
    """Derivatives of the filter itself, in the c dense columns that enter its covariances."""

    columns: np.ndarray
    by_column: ByColumn
    gains: np.ndarray  # (N, c, n, m): on standardised innovations
    innovations: np.ndarray  # (N, c, m, m): of their covariance, standardised


class _NoiseSlopes(NamedTuple):
    """Derivatives through the covariances, in the c dense columns that enter them."""

    columns: np.ndarray
    updates: np.ndarray  # (N, n, c): of the filtered mean, through the gain
    means: np.ndarray  # (N, m, c): of a channel's prediction from the channels before it
    log_variances: np.ndarray  # (N, m, c)


def standardized(run: Run, seen: np.ndarray) -> np.ndarray:
    """(N, m): the innovations over their standard deviations, NaN where missing or certain."""
    variances = run.errors.variances
    return run.errors.innovations / np.sqrt(np.where(seen & (variances > 0), variances, np.nan))


def on_columns(slopes: Mapping[str, np.ndarray], slots: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Add up derivatives (V, ..., L) by term into (V, ..., width), given each term's slots (V, L)."""
    if not slopes:
        return np.zeros(shape)
    values = np.concatenate(list(slopes.values()), -1)
    columns = np.hstack([slots[name] for name in slopes]).reshape(shape[0], *(1,) * (len(shape) - 2), -1)
    places = np.arange(0, np.prod(shape), shape[-1]).reshape(*shape[:-1], 1) + columns
    return np.bincount(places.ravel(), values.ravel(), np.prod(shape)).reshape(shape)


@dataclasses.dataclass(frozen=True, eq=False)
class LinearFilter(Gains):
    data: Data
    run: Run
    model: Linearized  # at every row, from the filtered mean before it
    continuous: bool
    _remembered: dict[Tree, _GainSlopes] = dataclasses.field(default_factory=dict, init=False)

    @property
    def transition(self) -> np.ndarray:
        return self.model.transition

    @property
    def predicted(self) -> np.ndarray:
        return self.run.moments["predicted"]

    @cached_property
    def sensor(self) -> np.ndarray:
        return np.where(self.data.seen[..., None], self.model.sensor, 0)

    @cached_property
    def whitening(self) -> np.ndarray:
        """(N, m, m): the lower triangular W with W S W' = I, and rows of zeros for missing and certain channels."""
        used = self.data.seen & (self.run.errors.variances > 0)
        total = self.sensor @ self.predicted @ self.sensor.mT + self.model.sensor_noise
        if "noise" in self.run.moments:
            total = total + self.run.moments["noise"][..., None] * np.eye(total.shape[1])
        total = np.where(used[:, :, None] & used[:, None], total, 0)
        whitening, variances = np.zeros_like(total), np.einsum("kii->ki", total)
        for channel in range(total.shape[1]):  # Gram-Schmidt, which unlike LAPACK's Cholesky copes with rank loss
            earlier = whitening[:, :channel]
            overlap = earlier @ total[:, :, channel, None]
            left = variances[:, channel] - (overlap**2).sum((1, 2))
            # Where rounding has eaten the variance, or the Jacobian misses it, the filter's own is the better one.
            left = np.where(left > 1e-10 * variances[:, channel], left, self.run.errors.variances[:, channel])
            row = np.eye(total.shape[1])[channel] - (overlap * earlier).sum(1)
            whitening[:, channel] = row / np.sqrt(np.where(used[:, channel], left, np.inf))[:, None]
        return whitening

    def respond(self, states: np.ndarray, measurements: np.ndarray) -> Response:
        """The response to changes in the predicted state (N, n, k) and in the predicted measurement (N, m, k)."""
        direct = self._white(measurements)
        filtered = accumulate(self.carried, self.kept @ states - self.gain @ direct)
        predicted = states + self.model.transition @ filtered[self.data.before]
        return Response(predicted, self.white_sensor @ predicted + direct)

    def _white(self, measurements: np.ndarray) -> np.ndarray:
        return self.whitening @ np.where(self.data.seen[..., None], measurements, 0)

    def smoothed(self, response: Response) -> np.ndarray:
        """(N, n, k): the change in the smoothed mean, by the adjoint recursion."""
        return response.predicted - self.predicted @ self.adjoints(response.errors)

    def slopes(self, tree: Tree) -> Slopes:
        """The response to each column of `tree.rows`.

        This is the recursion of `respond`, but products are taken before a row's few columns are spread over its
        segment's.
        """
        layout, model = tree.rows, self.model
        count, channels, size = self.sensor.shape
        on_errors = {name: self.white_sensor @ each for name, each in model.state_slopes.items()}
        for name, each in model.sensor_slopes.items():
            on_errors[name] = on_errors.get(name, 0) + self._white(each)
        on_states = {name: model.state_slopes.get(name, 0) - self.gain @ each for name, each in on_errors.items()}
        means = on_columns(on_errors, layout.slots, (count, channels, layout.width))
        filtered = on_columns(on_states, layout.slots, (count, size, layout.width))
        seen_later = self.white_sensor @ model.transition  # how a row's errors feel the filtered mean before it
        going_on = ~layout.opens[:, None, None]
        if tree.chained:
            means[layout.opens, :, -size:] = seen_later[layout.opens]
            filtered[layout.opens, :, -size:] = self.carried[layout.opens]
        noise = self._noise_slopes(tree) if model.sensor_noise_slopes else None
        if noise is not None:
            filtered[..., noise.columns] += noise.updates

        # A few segments at a time, which keeps the wide arrays in the processor's cache.
        opening = np.flatnonzero(layout.opens)
        cuts = opening[np.unique(opening // _ROWS_AT_ONCE, return_index=True)[1]]
        for rows in map(slice, cuts, [*cuts[1:], count]):
            filtered[rows] = accumulate(self.carried[rows] * going_on[rows], filtered[rows])
            means[rows][1:] += (seen_later[rows] * going_on[rows])[1:] @ filtered[rows][:-1]
        if noise is None:
            return Slopes(means, filtered, None)
        means[..., noise.columns] += noise.means
        log_variances = np.zeros((count, channels, len(tree.dense)))
        log_variances[..., noise.columns] = noise.log_variances
        return Slopes(means, filtered, log_variances)

    def absorption(self, tree: Tree, errors: np.ndarray) -> np.ndarray:
        """(N, dense columns): how fast half the mean square of some standardised errors (N, m, k) falls, row by row.

        It counts what the noise levels do to the predictions, through the gains, and not to the variances.
        """
        slopes = self._gain_slopes(tree)
        adjoints = self.adjoints(errors)
        later = np.roll(self.model.transition.mT @ adjoints, -1, axis=0)  # the pull on each filtered mean
        total = np.einsum("kcij,kij->kc", slopes.gains, later @ errors.mT)
        total += np.einsum("kcij,kij->kc", np.tril(slopes.innovations, -1), errors @ errors.mT)
        if (correlated := self.model.correlated) is not None:
            hidden = slice(-correlated.kept.shape[1], None)
            updates = self.gain[:, hidden] @ errors
            filtered = accumulate(self.model.transition[:, hidden, hidden], updates)
            kept = slopes.by_column(correlated.kept_slopes, correlated.kept)
            sensor = self.whitening[:, None] @ slopes.by_column(correlated.sensor_slopes, self.model.sensor)
            total += np.einsum("kci,ki->kc", kept, (adjoints[:, hidden] * filtered[self.data.before]).sum(2))
            weights = errors - self.gain.mT @ later  # a prediction acts on its own row, and through the update
            total += np.einsum("kcij,kij->kc", sensor[..., hidden], weights @ (filtered - updates).mT)
        found = np.zeros((len(errors), len(tree.dense)))
        found[:, slopes.columns] = total / errors.shape[2]
        return found

    def _gain_slopes(self, tree: Tree) -> _GainSlopes:
        if tree not in self._remembered:
            slots = {name: tree.rows.slots[name] for name in self.model.sensor_noise_slopes}
            columns = np.unique(np.concatenate([each.ravel() for each in slots.values()]))
            among_columns = {name: np.searchsorted(columns, each) for name, each in slots.items()}
            by_column = partial(_by_column, among_columns, len(columns))
            predicted, total, turned = self._covariance_slopes(by_column)
            gains = predicted @ self.white_sensor[:, None].mT - self.gain[:, None] @ total
            if turned is not None:
                gains += self.predicted[:, None] @ turned.mT
            self._remembered[tree] = _GainSlopes(columns, by_column, gains, total)
        return self._remembered[tree]

    def _noise_slopes(self, tree: Tree) -> _NoiseSlopes:
        columns, _, gains, total = self._gain_slopes(tree)
        errors = np.nan_to_num(standardized(self.run, self.data.seen))[:, None, :, None]
        updates, means = ((each @ errors)[..., 0].mT for each in (gains, np.tril(total, -1)))
        return _NoiseSlopes(columns, updates, means, np.einsum("kcii->kic", total))

    def _covariance_slopes(self, by_column: ByColumn) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The derivatives of the predicted covariance (N, c, n, n), W dS W' (N, c, m, m), and W dH (N, c, m, n).

        The last is None where H is held.
        """
        model, seen = self.model, self.data.seen
        added = self._added_noise(by_column(model.state_noise_slopes, model.state_noise))
        sensor_noise = by_column(model.sensor_noise_slopes, model.sensor_noise)
        white = congruence(self.whitening, np.where((seen[:, :, None] & seen[:, None])[:, None], sensor_noise, 0))
        by_update = congruence(self.gain, white)
        turned = None
        if model.correlated is not None:
            added = added + self._by_fading(by_column(model.correlated.kept_slopes, model.correlated.kept))
            sensor = by_column(model.correlated.sensor_slopes, model.sensor)
            turned = self.whitening[:, None] @ np.where(seen[:, None, :, None], sensor, 0)
            # S gains dH P H', and the filtered covariance loses K dH P (I - K H)'; each with its transpose.
            white = white + _plus_transpose(turned @ self.gain[:, None])
            left = self.predicted @ self.kept.mT
            by_update = by_update - _plus_transpose(self.gain[:, None] @ turned @ left[:, None])
        filtered = accumulate_covariances(self.carried, congruence(self.kept, added) + by_update)
        predicted = congruence(model.transition, filtered[self.data.before]) + added
        return predicted, congruence(self.white_sensor, predicted) + white, turned

    def _by_fading(self, kept: np.ndarray) -> np.ndarray:
        """(N, c, n, n): dF P F' and its transpose, where `kept` (N, c, k) is the end of dF's diagonal and all of dF."""
        carried = self.run.moments["cov"][self.data.before] @ self.model.transition.mT
        diagonal = np.pad(kept, ((0, 0), (0, 0), (carried.shape[1] - kept.shape[2], 0)))
        return _plus_transpose(diagonal[..., None] * carried[:, None])

    def _added_noise(self, slopes: np.ndarray) -> np.ndarray:
        """The derivatives of the noise that a step adds, from those of `Linearized.state_noise`."""
        if not self.continuous:
            return slopes
        own = slice(None if self.model.correlated is None else -self.model.correlated.kept.shape[1])
        block = ..., own, own
        found = slopes.copy()
        parts = slopes, self.model.state_noise, self.run.moments["added"], self.model.transition
        found[block] = _integrated(*(each[block] for each in parts))
        return found


def _by_column(
    slots: Mapping[str, np.ndarray], count: int, slopes: Mapping[str, np.ndarray], like: np.ndarray
) -> np.ndarray:
    """(N, count, ...): the derivatives of an array (N, ...), from those by term."""
    return np.moveaxis(on_columns(slopes, slots, (*like.shape, count)), -1, 1)


def _plus_transpose(matrices: np.ndarray) -> np.ndarray:
    return matrices + matrices.mT


def _integrated(slopes: np.ndarray, source: np.ndarray, added: np.ndarray, transition: np.ndarray) -> np.ndarray:
    """The derivatives of the noise `added` in a step, from the `slopes` of the noise per unit time, `source`.

    The part that scales all of it is exact. The rest goes by the trapezoid rule, scaled to the filter's variances.
    """
    ratio = lambda a, b: np.divide(a, b, out=np.zeros(np.broadcast_shapes(a.shape, b.shape)), where=b > 0)
    variances = np.einsum("kii->ki", source)[:, None]
    relative = ratio(np.einsum("kcii->kci", slopes), variances)
    common = ratio(relative.sum(2), (variances > 0).sum(2))[..., None, None]  # its mean over the noisy states
    both_ends = lambda covs: congruence(transition, covs) + covs
    crude = np.einsum("kii->ki", both_ends(source[:, None])[:, 0])
    scale = np.sqrt(ratio(np.maximum(np.einsum("kii->ki", added), 0), crude))[:, None]
    rest = both_ends(slopes - common * source[:, None]) * scale[..., None] * scale[..., None, :]
    return common * added[:, None] + rest
