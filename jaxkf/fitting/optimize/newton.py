"""Steps on the quadratic model of an objective plus its prior."""

import dataclasses
from functools import cached_property

import numpy as np

from jaxkf.fitting.objectives.objective import Quadratic
from jaxkf.fitting.prior import Expansion, Prior
from jaxkf.fitting.quadratic.gaussian import Gaussian, factor

STEP_CAP = 0.5  # on a logarithmic scale; it grows while the quadratic model holds
WALL = 150.0  # how far from its start a parameter may go on that scale, well short of overflow


@dataclasses.dataclass(frozen=True, eq=False)
class Newton:
    """The quadratic model about one point, of an objective plus a prior."""

    local: Quadratic
    prior: Prior
    free: np.ndarray  # which positions move
    tilt: np.ndarray | float = 0.0  # added to the gradient; see `smoothness.restriction`

    @cached_property
    def at(self) -> Expansion:
        """The prior's expansion at this point."""
        return self.prior(self.local.point.vector)

    @property
    def value(self) -> float:
        return self.local.point.value + self.at.value

    @cached_property
    def gradient(self) -> np.ndarray:
        return np.where(self.free, self.local.gradient + self.at.gradient + self.tilt, 0)

    def gaussian(self, damping: np.ndarray | float = 0.0) -> Gaussian:
        return factor(self.local.jacobian, self.prior, self.at, free=self.free, damping=damping)

    def capped(self, cap: float) -> np.ndarray:
        """Damping that keeps each logarithmic entry's own step within `cap`, and that vanishes at an optimum."""
        pull = np.minimum(np.abs(self.gradient), np.abs(self.local.gradient) + self.local.jacobian.norms**2 * cap)
        return self.local.jacobian.tree.parameters.bounded * pull / cap

    def within_bounds(self) -> np.ndarray:
        """Damping that stops a step at the bound that it heads for, and leaves alone one that heads away.

        Near a bound the logarithmic scale is flat either way. Only this tells an optimum there from a stall. No noise
        at all is such a bound too, also where it lies at infinity, as for a number of molecules.
        """
        towards = self.local.jacobian.tree.parameters.nearer_bound(self.local.point.vector) * self.gradient < 0
        towards |= self.local.to_silence * self.gradient < 0
        return towards * self.capped(1.0)

    @cached_property
    def gain(self) -> float:
        """What an undamped step within the bounds would gain."""
        return float((self.gaussian(self.within_bounds()).whiten(self.gradient[:, None]) ** 2).sum() / 2)

    def promise(self, step: np.ndarray) -> float:
        """What the quadratic model expects this step to gain."""
        change = self.local.jacobian.times(step[:, None])
        bend = self.prior.curvature_times(self.at, step[:, None])
        return float(-self.gradient @ step - ((change**2).sum() + step @ bend[:, 0]) / 2)

    def longest(self, step: np.ndarray) -> float:
        """The step's largest entry among those on a logarithmic scale."""
        return float(np.abs(step[self.local.jacobian.tree.parameters.bounded]).max(initial=0))

    def limited(self, step: np.ndarray, cap: float) -> np.ndarray:
        """The step, shortened to the cap and stopped at the wall."""
        step = step / max(self.longest(step) / cap, 1)
        moved = self.local.point.vector - self.prior.start
        inside = np.clip(step, np.minimum(-WALL - moved, 0), np.maximum(WALL - moved, 0))
        return np.where(self.local.jacobian.tree.parameters.bounded, inside, step)

    def step(self) -> np.ndarray:
        """A cautious step, for searches that cannot check the value."""
        damping = self.capped(STEP_CAP) + 1e-10 * self.local.jacobian.norms**2
        return self.limited(-self.gaussian(damping).solve(self.gradient), STEP_CAP)
