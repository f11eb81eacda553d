"""What the explanations of one fit are made from: its data, its curves' shapes, and the noise that it may lack."""

import dataclasses
from functools import cached_property

import numpy as np

from jaxkf.fitting.filter_problem import FilterProblem
from jaxkf.fitting.optimize.smoothness import Solution
from jaxkf.fitting.problem import FitProblem
from jaxkf.fitting.rivals.effects import Curves, Effects, Scalar
from jaxkf.fitting.rivals.explanation import Explanation, excess, explain
from jaxkf.fitting.rivals.linear_model import LinearModel
from jaxkf.fitting.rivals.noises import AS_STATED, CorrelatedErrors, ProcessNoise, Source
from jaxkf.fitting.rivals.shapes import MOST_FREEDOM, Shapes, shapes_of
from jaxkf.fitting.terms.curve import Spline, Varying
from jaxkf.fitting.terms.roughness import Unbending, roughness
from jaxkf.fitting.terms.term import Detail, Smoothing, Term
from jaxkf.fitting.uncertainty.estimates import Estimates

_SMALL_COST = 2.0  # of a smoothness that changes along a curve, in log probability
# Of a curve that has not been fitted:
_LEAST_FREEDOM = 8.0
_ROWS_PER_FREEDOM = 20


@dataclasses.dataclass(frozen=True, eq=False)
class FittedCurve:
    """One scalar curve of a fit. If each series has its own, this is their average."""

    unbending: Unbending
    smoothing: Smoothing
    rho: np.ndarray  # (h,)
    shares: np.ndarray  # (R,): of a degree of freedom, in each row of its penalty

    @property
    def followed_until(self) -> float:
        """The time up to which shapes can follow its detail."""
        beyond = self.unbending.times[np.cumsum(self.shares) > MOST_FREEDOM]
        return float(beyond.min(initial=np.inf))

    @property
    def cost(self) -> float:
        away = self.rho - self.smoothing.mean
        return float(away @ self.smoothing.precision @ away / 2)

    def evened(self) -> "FittedCurve":
        return dataclasses.replace(self, rho=self.smoothing.mean, shares=np.full_like(self.shares, self.shares.mean()))

    def shapes(self, until: float) -> Shapes:
        weights = np.exp(self.smoothing.design @ self.rho)
        return shapes_of(self.unbending, weights, self.shares, until, self.cost)


def _fitted_curves(solution: Solution) -> dict[Scalar, FittedCurve]:
    """The curves that enter the means. Those in the noise alone have no rivals."""
    found = {}
    for number, smoothing in solution.prior.smoothed.items():
        block, rho = solution.prior.blocks[number], solution.prior.rho[number]
        if isinstance(block.term, Spline) and block.term.name in solution.objective.problem.roles.means:
            assert rho is not None
            unbending, shares = Unbending(block.term.basis, block.penalty), solution.shares(number).mean(0)
            for scalar in scalars_of(block.term):
                own = rho.mean(0)[:, scalar.entry]
                found[scalar] = FittedCurve(unbending, smoothing, own, shares[:, scalar.entry])
    return found


def scalars_of(term: Term) -> list[Scalar]:
    return [Scalar(term.name, entry) for entry in range(term.grid.shape[2])]


def could_vary(problem: FitProblem) -> list[Term]:
    """The estimated parameters that act on the means all along, and that a `Varying` could replace."""
    acting = (problem.roles.dynamics | problem.roles.sensor) - problem.incidental
    terms = [term for term in problem.parameters.terms if term.name in acting]
    return [term for term in terms if not problem.prior.pooled[term.positions].any()]


@dataclasses.dataclass(frozen=True, eq=False)
class Arena:
    """The fit's rows up to a time."""

    solution: Solution
    errors: np.ndarray  # (size,): the fit's standard errors on the fitting scale
    fitted: dict[Scalar, FittedCurve]
    until: float = np.inf
    _stretches: dict[float, "Arena"] = dataclasses.field(default_factory=dict, init=False)

    @staticmethod
    def of(solution: Solution, estimates: Estimates) -> "Arena":
        return Arena(solution, np.sqrt(np.abs(estimates.moments.covariances[:, 0])), _fitted_curves(solution))

    def for_curves(self, *scalars: Scalar) -> "Arena":
        """The stretch over which shapes can follow these curves. Only a long recording of a lively one is cut."""
        until = min((self.fitted[scalar].followed_until for scalar in scalars), default=np.inf)
        if until >= self.until:
            return self
        return self._stretches.setdefault(until, dataclasses.replace(self, until=until))

    @property
    def fits_process_noise(self) -> bool:
        return bool(self.fitted and self.problem.only_noise.any()) and self.effects.model.fits_process_noise

    def label(self, scalar: Scalar) -> str:
        return str(list(self.problem.parameters[scalar.name].of_series(0).entries())[scalar.entry].label)

    def labels_by_series(self, scalar: Scalar) -> list[str]:
        term = self.problem.parameters[scalar.name]
        return [entry.label for entry in term.entries()][scalar.entry :: term.grid.shape[2]]

    @cached_property
    def own(self) -> Explanation:
        """The fit's own explanation, by the same approximations as its rivals.

        A smoothness that changes along a curve has a price. Where that is high, an even one is tried too.
        """
        found = explain(self.effects, self.curves, AS_STATED)
        dear = [scalar for scalar, curve in self.fitted.items() if curve.cost > _SMALL_COST]
        if not dear:
            return found
        even = self.curves | {scalar: self.fitted[scalar].evened().shapes(self.until) for scalar in dear}
        return max(found, explain(self.effects, even, AS_STATED, to_beat=found.merit), key=lambda each: each.merit)

    @cached_property
    def problem(self) -> FilterProblem:
        whole = self.solution.objective.problem.filtered
        is_early = (whole.data.times <= self.until) | (whole.data.index == 0)
        if is_early.all():
            return whole
        return whole.changed(data=whole.data.take(np.flatnonzero(is_early)), laid_out=whole.parameters)

    @cached_property
    def effects(self) -> Effects:
        model = LinearModel(self.problem, self.solution.local.point.vector)
        held = frozenset(scalar.name for scalar, curve in self.fitted.items() if curve.followed_until < self.until)
        return Effects(model, self.solution.prior, self.errors, held)

    @cached_property
    def curves(self) -> dict[Scalar, Shapes]:
        return {scalar: curve.shapes(self.until) for scalar, curve in self.fitted.items()}

    def shapes_like(self, template: Varying) -> Shapes:
        """The shapes of a curve that has not been fitted."""
        term = template.term("", 0, self.problem.data, Detail(horizon=self.solution.objective.horizon))
        assert isinstance(term, Spline)
        penalty = roughness(term.basis)
        assert isinstance(penalty.precision, Smoothing)
        rows, smoothing = penalty.matrix.shape[0], penalty.precision
        freedom = np.clip(self.problem.data.lengths.max() / _ROWS_PER_FREEDOM, _LEAST_FREEDOM, MOST_FREEDOM)
        shares = np.full(rows, freedom / rows)
        return FittedCurve(Unbending(term.basis, penalty), smoothing, smoothing.mean, shares).shapes(self.until)

    def sources(self, curves: Curves, jittering: list[str]) -> list[Source]:
        """The noise that the model with these curves may lack, including white noise in these parameters."""
        model = self.effects.model
        found: list[Source] = [ProcessNoise.of(model, jittering)]
        if not self.problem.roles.hidden:
            found.append(CorrelatedErrors.of(model, excess(self.effects, curves)))
        return [source for source in found if len(source.start)]
