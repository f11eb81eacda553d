"""What comparing explanations shows. A fit keeps and saves these."""

import enum
from typing import NamedTuple

SIGNIFICANT = 0.05  # the p-value below which a curve is said to vary
CLEAR_LEAD = 1.35  # in log marginal likelihood: what that p-value asks of a curve over a constant
NOTHING = "nothing"


class Kind(enum.StrEnum):
    PARAMETER = "parameter"
    PROCESS_NOISE = "process noise"
    CORRELATED_ERRORS = "correlated errors"


class Rival(NamedTuple):
    kind: Kind
    lead: float  # of the curve over it, in log marginal likelihood less Akaike's price
    parameter: str = ""  # that would vary instead
    name: str = ""  # of that parameter's entry
    leaves_curve: bool = False  # whether the curve is still needed beside it; tried only if it has beaten the curve

    def __str__(self) -> str:
        return f"a curve in {self.name}" if self.kind is Kind.PARAMETER else str(self.kind)


class Contest(NamedTuple):
    """A curve that is no constant, and its rivals from the strongest down."""

    parameter: str
    curve: str  # the name of that parameter's entry
    labels: tuple[str, ...]  # its names in `Fit.varies`, of which each series may have one
    rivals: tuple[Rival, ...]

    @property
    def unbeaten(self) -> list[Rival]:
        return [rival for rival in self.rivals if rival.lead < CLEAR_LEAD]


class Untried(enum.StrEnum):
    """Why curves met no rivals."""

    DECLINED = "declined"
    NOT_GAUSSIAN = "not gaussian"
    FAILED = "failed"


class Trial(NamedTuple):
    contests: tuple[Contest, ...] = ()
    twins: tuple[str, ...] = ()  # curves of which one varies, and any could be the one
    untried: Untried | None = None

    def contest_of(self, label: str) -> Contest | None:
        return next((contest for contest in self.contests if label in contest.labels), None)


class Ranked(NamedTuple):
    """One line of `Fit.which_varies`."""

    name: str  # of the parameter that varies, or NOTHING
    weight: float
    log_evidence: float  # the log marginal likelihood less Akaike's price, relative to NOTHING
    noise: str  # what had to be added to the model's own; empty if none
