"""A model that has more to say of its own fit than a table of parameters does."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxkf.fitting.checks.concern import Concern
from jaxkf.fitting.data import Data
from jaxkf.fitting.findings import Findings
from jaxkf.model.pieces import Model

if TYPE_CHECKING:
    from jaxkf.fitting.summary import Line
    from jaxkf.fitting.view import View


class Account(NamedTuple):
    """What the users of a model want to know of one series."""

    measures: Sequence["Line"] = ()
    sentences: Sequence[str] = ()
    # At the series' times: each one's estimate, and the lower and upper edge of its 95% band.
    curves: Mapping[str, tuple[np.ndarray, np.ndarray, np.ndarray]] = MappingProxyType({})


class LogAmounts(NamedTuple):
    names: tuple[str, ...]  # one for each state
    fn: Callable  # (x, p, t, u): their logarithms


class Interpreted(Model):
    """The base of such models. It adds nothing by itself."""

    def concerns(self, fit: Findings, data: Data) -> Iterable[Concern]:
        """For every fit's verdict, converged or not. They compile nothing."""
        return ()

    def account(self, view: "View", series: int) -> Account:
        """For the report on a fit that has converged."""
        return Account()

    def log_amounts(self) -> LogAmounts | None:
        """What reports give in place of the states."""
        return None


def account_of(view: "View", series: int) -> Account:
    model = view.problem.model
    return model.account(view, series) if isinstance(model, Interpreted) and view.fit.converged else Account()
