"""Choosing the curves' smoothness by marginal likelihood, on the quadratic model of the objective.

A penalty row with precision w has the share e = 1 - w Var(row) of a degree of freedom, and bends by b = w row^2. The
log marginal likelihood rises by (e - b) / 2 per unit of log w. Holding e and the row as they are gives the update of
Wood and Fasiolo (Biometrics 73:1071, 2017), which here moves all the hyperparameters of `Smoothing` at once.
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.objectives.objective import Objective, Quadratic
from jaxkf.fitting.optimize.minimizer import Tuned
from jaxkf.fitting.optimize.newton import Newton
from jaxkf.fitting.prior import Prior
from jaxkf.fitting.quadratic.gaussian import Gaussian
from jaxkf.fitting.terms.term import Smoothing

_SETTLED = 0.01  # gain in log marginal likelihood, on average over the curves
_STRAIGHT = 0.02  # degrees of freedom, below which a curve need not get stiffer
_SATURATED = 0.95  # of all its coefficients: the most freedom that a curve may have
_INTERPOLATING = 0.7  # of the measurements: the most that it may have if the rest must show the noise level
_LARGEST_UPDATE = 3.0  # of any log precision
_ROWS_PER_FREEDOM = 30  # while the search is far from the optimum
_PROBES = 8
_GAIN_PROBES = 32
_NEAR_TARGET = 0.3  # in the log odds of a curve's share of freedom


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """The optimum of the quadratic model under one smoothness. Noise levels, being far from linear, are held."""

    objective: Objective
    local: Quadratic
    prior: Prior
    free: np.ndarray

    @cached_property
    def newton(self) -> Newton:
        parameters = self.objective.problem.parameters
        held = self.objective.problem.only_noise & parameters.constant & ~self.prior.pooled
        return Newton(self.local, self.prior, self.free & ~held)

    @cached_property
    def gaussian(self) -> Gaussian:
        """The covariance. Only constants are damped, and those of a population only by a tiny ridge."""
        damping = ~self.prior.pooled * self.newton.capped(1.0) + 1e-12 * self.local.jacobian.norms**2
        return self.newton.gaussian(self.objective.problem.parameters.constant * damping)

    @cached_property
    def step(self) -> np.ndarray:
        return -self.gaussian.solve(self.newton.gradient)

    @cached_property
    def _leverages(self) -> list[np.ndarray]:
        variances = self.gaussian.penalty_variances(self.local.jacobian.tree)
        return [weights * each for weights, each in zip(self.prior.weights, variances, strict=True)]

    def shares(self, block: int) -> np.ndarray:
        """(B, R, E), by the block's groups: each penalty row's share e of a degree of freedom."""
        return self.prior.blocks[block].grouped(np.clip(1 - self._leverages[block], 1e-12, 1))

    def bends(self, block: int) -> np.ndarray:
        """(B, R, E), by the block's groups: each penalty row's weighted square b, at the optimum."""
        rows = self.prior.blocks[block].times(self.local.point.vector + self.step - self.prior.start)
        return self.prior.blocks[block].grouped(self.prior.weights[block] * rows**2)

    @cached_property
    def freedom(self) -> float:
        """The effective number of parameters."""
        return float(self.newton.free.sum() - sum(each.sum() for each in self._leverages))

    @cached_property
    def dispersion(self) -> float:
        """The objective's dispersion, which is at least 1 under a stated noise.

        Errors smaller than a stated noise are no reason for a rougher curve. A fitted noise will follow them.
        """
        is_stated = self.objective.is_likelihood and not self.objective.problem.only_noise.any()
        least = 1.0 if is_stated else 1e-4
        return max(self.objective.dispersion(self.local, self.step, self.freedom, self._curve_probes), least)

    def probes(self, count: int = _PROBES) -> np.ndarray:
        """(size, k): typical errors of the estimate."""
        return self.gaussian.colour(np.random.default_rng(0).choice([-1.0, 1.0], (len(self.step), count)))

    def _curve_probes(self) -> np.ndarray:
        return self.probes() * ~self.objective.problem.parameters.constant[:, None]

    def under(self, prior: Prior) -> "Solution":
        return dataclasses.replace(self, prior=prior)

    def moving(self) -> dict[int, Smoothing]:
        """The blocks whose smoothness is open to choice."""
        is_free = lambda block: self.free[self.prior.blocks[block].term.positions].all()
        return {block: smoothing for block, smoothing in self.prior.smoothed.items() if is_free(block)}


def with_freedom(solution: Solution, targets: dict[int, float], passes: int) -> Solution:
    """Scale each curve's penalty until it leaves about so many degrees of freedom."""
    for _ in range(passes):
        changes, worst = {}, 0.0
        for block, smoothing in solution.moving().items():
            shares, rho = solution.shares(block), solution.prior.rho[block]
            miss = _log_odds(shares.mean(1)) - _log_odds(targets[block] / shares.shape[1])
            # A cubic spline's freedom goes with the fourth root of the weight, until it is nearly none or all.
            own = solution.prior.blocks[block]
            power = np.where(own.term.over_time & (shares.sum(1) > 0.5) & (shares.mean(1) < 0.8), 3.0, 1.0)
            informed = own.grouped(solution.local.jacobian.norms[own.term.grid]).any(1)
            changes[block] = rho + (informed * power * miss)[:, None] * smoothing.level[:, None]
            worst = max(worst, np.abs(informed * miss).max())
        if worst < _NEAR_TARGET:
            break
        solution = solution.under(solution.prior.with_rho(changes))
    return solution


def first_guess(local: Quadratic, prior: Prior) -> Prior:
    """Make each penalty about as strong as the data, which brings the weights into the user's units."""
    changes = {}
    for number, smoothing in prior.smoothed.items():
        block, even = prior.blocks[number], np.exp(smoothing.design @ smoothing.even)
        information = block.grouped(local.jacobian.norms[block.term.grid] ** 2).mean(1)
        strength = np.median(even * (block.penalty.matrix**2).sum(1))
        level = np.log(np.where(information > 0, information, 1) / strength)
        changes[number] = smoothing.even[:, None] + level[:, None] * smoothing.level[:, None]
    return prior.with_rho(changes)


def keep_stiff(objective: Objective, local: Quadratic, prior: Prior, free: np.ndarray, hold: bool) -> Tuned:
    """A `Tuner` for far from the optimum, where a curve with much freedom would trace what the constants get wrong."""
    rows = objective.problem.data.lengths.max()
    sizes = {block: prior.blocks[block].group_size for block in prior.smoothed}
    stiff = lambda block: max(rows / _ROWS_PER_FREEDOM, 1.5) if prior.blocks[block].term.over_time else np.inf
    targets = {block: min(stiff(block), size / 3) for block, size in sizes.items()}
    solution = with_freedom(Solution(objective, local, prior, free), targets, passes=0 if hold else 6)
    return Tuned(solution.prior, settled=True)


class Update(NamedTuple):
    rho: np.ndarray  # (B, h, E)
    gain: np.ndarray  # (B, E)
    information: np.ndarray  # (B, E, h, h): roughly that of rho


def update(solution: Solution, block: int, dispersion: float, lean: float = 0.0) -> Update:
    """One Fellner-Schall update of a block's hyperparameters.

    `lean` adds a log prior that falls by `lean / 2` per unit of log precision, and so favours rougher curves.
    """
    smoothing, rho = solution.prior.smoothed[block], solution.prior.rho[block]
    assert rho is not None
    shares, bends, start = (x.mT for x in (solution.shares(block), solution.bends(block) / dispersion, rho))
    bends = bends + lean * shares / shares.sum(2, keepdims=True) + 1e-3 * shares
    design, change = smoothing.design, np.zeros_like(start)
    weighted = lambda weights: (design.T * weights[..., None, :]) @ design + smoothing.precision
    cost = lambda rho: np.einsum("beh,hk,bek->be", rho - smoothing.mean, smoothing.precision, rho - smoothing.mean) / 2
    for _ in range(3):  # Newton steps, with the shares and the rows held
        scaled = bends * np.exp(change @ design.T)
        score = (shares - scaled) @ design / 2 - (start + change - smoothing.mean) @ smoothing.precision
        change = change + np.linalg.solve(weighted(np.maximum(scaled, shares) / 2), score[..., None])[..., 0]
        change /= np.maximum(np.abs(change @ design.T).max(2, keepdims=True) / _LARGEST_UPDATE, 1)
    # Limit the change of the overall level: no curve may get too free, and a straight one need get no stiffer.
    level = (shares * (change @ design.T)).sum(2) / shares.sum(2)
    allowed = np.clip(_least_stiffening(solution, block), -_LARGEST_UPDATE, _LARGEST_UPDATE)
    allowed = np.maximum(allowed, np.where(shares.sum(2) < _STRAIGHT, np.minimum(level, 0), level))
    change = change + (allowed - level)[..., None] * smoothing.level
    logs = change @ design.T
    gain = (shares * logs - bends * np.expm1(logs)).sum(2) / 2 + cost(start) - cost(start + change)
    return Update((start + change).mT, np.abs(gain), weighted(shares * 3 / 8))


def _least_stiffening(solution: Solution, block: int) -> np.ndarray:
    """(B, E): the change of log precision that takes each curve to about the most freedom that it may have."""
    problem, shares = solution.objective.problem, solution.shares(block)
    if not solution.prior.blocks[block].term.over_time:  # a series may well determine its own value
        return np.full_like(shares[:, 0], -np.inf)
    beyond = _log_odds(shares.mean(1)) - _log_odds(_SATURATED)
    if problem.only_noise.any() and solution.prior.blocks[block].term.name in problem.roles.means:
        counts = np.add.reduceat(problem.data.seen.sum(1), problem.data.starts)
        own = shares.sum(1) / np.maximum(counts[:, None] if len(shares) > 1 else counts.sum(), 1)
        together = sum(solution.shares(each).sum() for each in solution.moving())
        room = max(counts.sum() - (solution.freedom - together), 1)  # what straight lines and constants leave
        beyond = np.maximum(beyond, _log_odds(np.maximum(own, together / room)) - _log_odds(_INTERPOLATING))
    return 2 * beyond


def left_to_gain(solution: Solution, block: int) -> float:
    """What one more update would gain, on average over the curves. Those at the limit of their freedom gain nothing."""
    is_free = _least_stiffening(solution, block) < 0
    return float((is_free * update(solution, block, solution.dispersion).gain).mean())


def _log_odds(share: np.ndarray | float) -> np.ndarray:
    return np.log(share / np.maximum(1 - share, 1e-6))


class Settled(NamedTuple):
    solution: Solution
    unchanged: bool  # whether no update was made


def settled(solution: Solution, passes: int, lean: float = 0.0) -> Settled:
    """Update the smoothness until that gains nothing, at most `passes` times."""
    unchanged = True
    for _ in range(passes):
        updates = {block: update(solution, block, solution.dispersion, lean) for block in solution.moving()}
        if all(each.gain.mean() < _SETTLED and each.gain.max() < 10 * _SETTLED for each in updates.values()):
            break
        solution = solution.under(solution.prior.with_rho({block: each.rho for block, each in updates.items()}))
        unchanged = False
    return Settled(solution, unchanged)


def afresh(objective: Objective, local: Quadratic, prior: Prior) -> Solution:
    """Choose the smoothness from the rough side. From the stiff side, detail would be taken for noise and stay so."""
    start = Solution(objective, local, first_guess(local, prior), objective.sets)
    targets = {block: prior.blocks[block].group_size / 3 for block in prior.smoothed}
    return settled(with_freedom(start, targets, passes=4), passes=20).solution


def choose(objective: Objective, local: Quadratic, prior: Prior, free: np.ndarray, hold: bool) -> Tuned:
    """The `Tuner` that follows the marginal likelihood.

    To `hold` the smoothness ends any circling. A curve may then still loosen: one that is stiffer than the data want,
    because its freedom is limited, would spiral, as a larger noise stiffens it and that enlarges the noise.
    """
    before = Solution(objective, local, prior, free)
    solution, unchanged = settled(before, passes=6)
    if hold:
        looser = {
            block: rho
            for block, rho in enumerate(solution.prior.rho)
            if rho is not None and _loosens(before, solution, block)
        }
        solution, unchanged = before.under(prior.with_rho(looser)), not looser
    return Tuned(solution.prior, unchanged, restriction(solution))


def _loosens(before: Solution, after: Solution, block: int) -> bool:
    """Whether a curve gains a whole degree of freedom."""
    gained = after.shares(block).sum() - before.shares(block).sum()
    return before.prior.blocks[block].term.over_time and bool(gained > 1)


def restriction(solution: Solution) -> np.ndarray | float:
    """What integrating the curves out adds to the noise levels' gradient, as in restricted maximum likelihood.

    Without it, noise comes out too small by the share that the curves absorb, which then frees the curves further.
    """
    local, count = solution.local, len(solution.local.counted)
    if len(local.residuals) == count:  # the noise is known
        return 0.0
    if not solution.moving():  # forecasts have set the curves, which absorb about as much
        solution = dataclasses.replace(solution, free=np.ones_like(solution.free))
    leverages = local.jacobian.leverages(solution.gaussian.spreads)[:count]
    if local.of_variances is not None:
        return -local.of_variances.pull(leverages[:, None])[:, 0] / 2
    problem = solution.objective.problem
    in_noise = problem.parameters.spread(lambda term: term.name in problem.roles.noise)
    by_variances = local.jacobian.pull(np.r_[np.zeros(count), leverages][:, None])[:, 0] / 2**0.5
    return -(in_noise * by_variances + problem.only_noise * _by_gains(solution))


def _by_gains(solution: Solution) -> np.ndarray | float:
    """More process noise also lets the filter follow a curve's effect, which leaves less for the curve to absorb.

    Without this part of the restriction, a curve takes the place of process noise. It is averaged over the probes.

    The dynamics' unknowns change the gains too, and get no restriction. Where they can make up for each other, this
    part alone would drive a rate and its noise up together without end, so it is left out.
    """
    problem, local = solution.objective.problem, solution.local
    if len(problem.roles.dynamics) > 1:
        return 0.0
    if not (problem.parameters.curves and problem.is_gaussian and local.point.run.moments["predicted"].any()):
        return 0.0
    linear = problem.filtered.linear_filter(local.point.vector, solution.objective.setting)
    if not linear.model.sensor_noise_slopes:
        return 0.0
    effects = local.jacobian.times(solution.probes(_GAIN_PROBES))[: len(local.counted)]
    by_row = linear.absorption(problem.tree, effects.reshape(*problem.data.ys.shape, -1))
    places = problem.tree.places[:, problem.tree.dense]
    return np.bincount(places.ravel(), np.add.reduceat(by_row, problem.data.starts).ravel(), len(local.gradient))
