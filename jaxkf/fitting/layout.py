"""The unknowns, laid out in one vector for some data."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np

from jaxkf.fitting.data import Data
from jaxkf.fitting.parameters import Parameters, with_estimates
from jaxkf.fitting.passes.setup import Roles
from jaxkf.fitting.prior import Prior
from jaxkf.fitting.quadratic.tree import Tree
from jaxkf.fitting.terms.term import Detail, Unknown, Window
from jaxkf.model.params import leaves_of
from jaxkf.types import UserParams

MOST_DENSE = 5000  # unknowns that act on all the rows of a series


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    params: UserParams  # as the user gave them, with an `Unknown` for each leaf to estimate
    data: Data
    roles: Roles
    details: Mapping[str, Detail]  # how finely each unknown may follow time
    _: dataclasses.KW_ONLY
    laid_out: Parameters | None = None  # from other data, in place of a layout for these
    widths: Mapping[str, int] = dataclasses.field(default_factory=dict)  # of windows that are already compiled for

    def changed(self, **changes: object) -> Self:
        """A variant that reuses the compiled programs where it can."""
        widths = {name: window.columns.shape[-1] for name, window in self.windows.items()}
        return dataclasses.replace(self, widths=widths, **changes)  # type: ignore[arg-type]

    def with_details(self, details: Mapping[str, Detail]) -> Self:
        return self.changed(details={**self.details, **details})

    @cached_property
    def unknowns(self) -> dict[str, Unknown]:
        return unknowns_of(self.params)

    def params_with(self, values: Mapping) -> UserParams:
        """The user's parameters with these estimates in place."""
        return with_estimates(self.params, values, self.data.calendar)

    @cached_property
    def parameters(self) -> Parameters:
        return self.laid_out or Parameters.lay_out(self.unknowns, self.data, self.details)

    @cached_property
    def prior(self) -> Prior:
        """The prior before its smoothness has been chosen."""
        return Prior.of(self.parameters, self.unknowns)

    @cached_property
    def windows(self) -> dict[str, Window]:
        return {term.name: term.window(self.data, self.widths.get(term.name, 0)) for term in self.parameters.terms}

    @cached_property
    def chained(self) -> frozenset[str]:
        return frozenset(term.name for term in self.parameters.curves if self.details[term.name].chained)

    @cached_property
    def tree(self) -> Tree:
        tree = Tree(self.parameters, self.prior, self.data, self.windows, self.chained, self.roles.states)
        if len(tree.dense) > MOST_DENSE:
            raise ValueError(
                f"{len(tree.dense):,} unknowns are over fit's limit of {MOST_DENSE:,}. Use optax on log_likelihood."
            )
        return tree

    @cached_property
    def only_noise(self) -> np.ndarray:
        """Which positions enter covariances and no mean."""
        return self.parameters.spread(lambda term: term.name in self.roles.noise - self.roles.means)

    @cached_property
    def in_forecasts(self) -> np.ndarray:
        """Which positions enter the model's functions, and not only its noise or its initial state."""
        return self.parameters.spread(lambda term: term.name in self.roles.dynamics | self.roles.sensor)

    @cached_property
    def positions_read(self) -> dict[str, np.ndarray]:
        """For each term, the positions that each series (S, L) or each row (N, L) reads."""
        found = {}
        for term in self.parameters.terms:
            own = term.grid.reshape(len(term.grid), -1)
            columns = self.windows[term.name].columns
            series = self.data.series if columns.ndim == 2 else np.arange(len(self.data.lengths))
            owner = series if term.per_series else np.zeros_like(series)
            found[term.name] = own[owner[:, None], columns]
        return found


def unknowns_of(params: UserParams) -> dict[str, Unknown]:
    given = leaves_of(params, Unknown)
    found = {part: each for name, unknown in given.items() for part, each in unknown.parts(name).items()}
    if not found:
        raise ValueError("params has nothing to estimate. Wrap a value in jaxkf.Free(start) or jaxkf.Varying(start).")
    return found
