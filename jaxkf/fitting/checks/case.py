"""What the checks of a fit look at."""

from typing import NamedTuple

from jaxkf.fitting.checks.in_use import InUse
from jaxkf.fitting.data import Data
from jaxkf.fitting.findings import Findings
from jaxkf.fitting.optimize.smoothness import Solution
from jaxkf.model.pieces import Model


class Case(NamedTuple):
    """A fit that has no concerns and no message yet. One from PEtab or from a file has only the first two fields."""

    fit: Findings
    in_use: InUse
    data: Data | None = None
    solution: Solution | None = None  # the quadratic model at the optimum, if one was reached
    unread: tuple[str, ...] = ()  # the unknowns on which no prediction depends
    limits: tuple[tuple[str, str | None], ...] = ()  # the curves that want more detail, each with the user's limit
    notes: tuple[str, ...] = ()  # on the parts of the model that the method leaves out
    model: Model | None = None
