"""The unknowns of an explanation, as columns of a regression: each constant, and the shapes of those that vary."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.prior import Prior
from jaxkf.fitting.quadratic.triangles import triangle
from jaxkf.fitting.rivals.linear_model import LinearModel, Path, Values
from jaxkf.fitting.rivals.regression import Regression, best_size
from jaxkf.fitting.rivals.shapes import Shapes
from jaxkf.fitting.terms.curve import Spline
from jaxkf.fitting.terms.term import Term

_LOG_SD = 2.0  # of the prior that stands in for none, on a logarithmic scale
_SDS = 3.0  # the same without bounds, relative to the constant's size and to its error
_FARTHEST = 3.0  # on a logarithmic scale, to which a value that has run off towards a bound is brought back


class Scalar(NamedTuple):
    """One entry of a parameter, in all series."""

    name: str
    entry: int


Curves = Mapping[Scalar, Shapes]


class Effect(NamedTuple):
    """K coefficients, and what they add to the columns of a term."""

    name: str
    per_series: bool
    design: np.ndarray  # (N, L, K)
    spectra: np.ndarray  # (P, K): choices of their priors' sds
    curve: Scalar | None = None  # if the size of those sds is to be fitted


@dataclasses.dataclass(frozen=True, eq=False)
class Effects:
    """What all explanations of one fit share. Their constants have the same priors, which cancel in a comparison."""

    model: LinearModel
    prior: Prior
    errors: np.ndarray  # (size,): the fit's standard errors on the fitting scale
    held: frozenset[str] = frozenset()  # curves with more detail than shapes can follow, which keep that detail

    @cached_property
    def _terms(self) -> list[Term]:
        problem = self.model.problem
        return [term for term in problem.parameters.terms if term.name in problem.roles.means]

    @cached_property
    def _revived(self) -> np.ndarray:
        """The fit's vector, without constants that have vanished. Those have no derivative by which to return."""
        problem, vector, start = self.model.problem, self.model.vector, self.prior.start
        vanished = problem.parameters.constant & ~(self.errors < problem.parameters.scale(vector))
        nearer = np.clip(vector, start - _FARTHEST, start + _FARTHEST)
        vector = np.where(vanished & problem.parameters.bounded, nearer, vector)
        return np.where(vanished & problem.only_noise, start, vector)

    @cached_property
    def start(self) -> Path:
        if np.array_equal(self._revived, self.model.vector):
            return self.model.start
        return self.model.start._replace(values=self.model.values_of(self._revived))

    @cached_property
    def centres(self) -> Values:
        """The means of the priors: the user's, or else the fit's constants and the middles of its curves."""
        centres = self._revived.copy()
        for term in self._terms:
            if term.name not in self.held:
                middle = _middle(term, centres[term.positions])
                has_prior = self.prior.precision[term.positions] > 0
                centres[term.positions] = np.where(has_prior, self.prior.start[term.positions], middle)
        for block in self.prior.blocks:
            if block.centre is not None:
                centres[block.term.grid] = centres[block.centre.grid]
        values = self.model.values_of(centres)
        return {term.name: values[term.name] for term in self._terms}

    @cached_property
    def _constants(self) -> list[Effect]:
        populations = {
            block.term.name: (block.centre, weights.mean((0, 1)) ** -0.5)
            for block, weights in zip(self.prior.blocks, self.prior.weights, strict=True)
            if block.centre is not None
        }
        found = []
        for term in self._terms:
            design = np.eye(term.grid.shape[2])[self.model.entries_read(term)]
            shared, spread = populations.get(term.name, (term, None))
            found.append(Effect(term.name, shared.per_series, design, self._prior_sds(shared)[None]))
            if spread is not None:
                found.append(Effect(term.name, True, design, spread[None]))
        return found

    def _prior_sds(self, term: Term) -> np.ndarray:
        """(E,): the user's prior where there is one. A weak one elsewhere keeps what the data leave open in range."""
        vector, grid = self._revived, term.grid
        errors = np.nan_to_num(self.errors[grid], posinf=0)
        sizes = np.abs(vector[grid]).max((0, 1)) + np.abs(self.prior.start[grid[0, 0]]) + np.median(errors, (0, 1))
        weak = np.where(self.model.problem.parameters.bounded[grid[0, 0]], _LOG_SD, _SDS * sizes)
        precision = self.prior.precision[grid[0, 0]]
        for density, root in zip(self.prior.densities, self.prior(self.model.vector).roots, strict=True):
            if density.term is term:
                return (weak**-2.0 + (root**2).sum(1).mean(0)) ** -0.5
        return np.where(precision > 0, np.maximum(precision, 1e-300) ** -0.5, weak)

    def without_dives(self, values: Values, curves: Curves) -> Values:
        """These values, with what is to be constant kept from its bound. From there, steps would take too long."""
        found = dict(values)
        for term in self._terms:
            entries, own = self.model.entries_read(term), values[term.name]
            is_curve = np.isin(entries, [scalar.entry for scalar in curves if scalar.name == term.name])
            has_lower, has_upper = (np.isfinite(limit).ravel()[entries] & ~is_curve for limit in term.bounds.limits)
            centre = self.centres[term.name]
            low, high = (
                np.where(has_lower, centre - _FARTHEST, -np.inf),
                np.where(has_upper, centre + _FARTHEST, np.inf),
            )
            if ((own < low) | (own > high)).any():
                found[term.name] = np.clip(own, low, high)
        return found

    def of(self, curves: Curves) -> list[Effect]:
        """The effects if these vary. Those of single series come first."""
        found = list(self._constants)
        for scalar, shapes in curves.items():
            term = self.model.problem.parameters[scalar.name]
            is_entry = self.model.entries_read(term)[..., None] == scalar.entry
            for family in shapes.families:
                design = is_entry * self._read(term, shapes, family.shapes)
                found.append(Effect(term.name, term.per_series, design, family.spectra, scalar))
        return sorted(found, key=lambda effect: not effect.per_series)

    def _read(self, term: Term, shapes: Shapes, coefficients: np.ndarray) -> np.ndarray:
        """(N, L or 1, K): the shapes as the term's columns stand for them."""
        problem, data = self.model.problem, self.model.data
        if isinstance(term, Spline):
            own = coefficients
            if term.basis is not shapes.basis:
                own = shapes.basis.combine(coefficients, term.basis.origin + term.basis.centres)
            return own[problem.windows[term.name].columns // term.grid.shape[2]]
        # A constant holds through a row's step, so it stands for the curve's value halfway.
        times = (data.times + data.times[data.before]) / 2 if term.name in problem.roles.dynamics else data.times
        return shapes.basis.combine(coefficients, times)[:, None]


def _middle(term: Term, coefficients: np.ndarray) -> np.ndarray:
    """The mean over the first axis, on the parameter's own scale, where a dive towards a bound counts for little."""
    middle = term.bounds.unconstrain(term.bounds.constrain(coefficients).mean(0))
    return np.where(np.isfinite(middle), middle, coefficients.mean(0))


Sds = dict[tuple, np.ndarray]  # of the coefficients of each family of each curve's shapes


class Regressed(NamedTuple):
    regression: Regression
    sds: Sds
    evidence: float  # averaged over the curves' spectra


def places_of(columns: list[Effect]) -> list[slice]:
    ends = np.cumsum([0, *(effect.design.shape[2] for effect in columns)])
    return list(map(slice, ends[:-1], ends[1:]))


def regress(rows: np.ndarray, columns: list[Effect], start: Sds) -> Regressed:
    """Regress the last column of `rows` (S, R, C + 1) on the effects, choosing each curve's size in turn."""
    keys = [(effect.curve, effect.spectra.shape) for effect in columns]
    first_sds = [
        start.get(key, 0 * effect.spectra[0]) if effect.curve else effect.spectra[0]
        for key, effect in zip(keys, columns, strict=True)
    ]
    own = sum(effect.design.shape[2] for effect in columns if effect.per_series)
    regression = Regression(triangle(rows), own, np.concatenate(first_sds))
    sds, luck = {}, 0.0
    for key, effect, place in zip(keys, columns, places_of(columns), strict=True):
        if effect.curve:
            sized = best_size(regression.about(place), effect.spectra)
            regression = regression.with_sds(place, sized.sds)
            sds[key] = sized.sds
            luck += sized.luck
    return Regressed(regression, sds, regression.evidence - luck)
