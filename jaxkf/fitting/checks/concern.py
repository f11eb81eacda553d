"""What a check yields."""

import dataclasses
import enum
from collections.abc import Sequence
from typing import NamedTuple


class Severity(enum.StrEnum):
    """How far a concern bears on the user's question, from the least to the most."""

    REMARK = "remark"
    CAUTION = "caution"
    UNUSABLE = "unusable"

    @property
    def rank(self) -> int:
        return list(Severity).index(self)


class Advice(NamedTuple):
    """What to do, in Python's terms and, where they differ, in the command line's."""

    python: str
    flags: str = ""

    @property
    def command_line(self) -> str:
        return self.flags or self.python

    @staticmethod
    def any_of(options: Sequence["Advice"], lead: str = "") -> "Advice":
        """The sentence `lead`, then one that offers the options. Those are clauses, such as "measure more"."""
        python = _offer([each.python for each in options])
        flags = _offer([each.command_line for each in options])
        return Advice(f"{lead} {python}".strip(), f"{lead} {flags}".strip())


def _offer(clauses: list[str]) -> str:
    if not clauses:
        return ""
    text = clauses[-1]
    if len(clauses) > 1:
        text = f"{', '.join(clauses[:-1])}, or {text}"
    return f"{text[0].upper()}{text[1:]}."


@dataclasses.dataclass(frozen=True)
class Concern:
    """One reason for a fit's verdict.

    Attributes:
        code: a short name for the kind of problem. Programs can rely on it, whereas the wording may change.
        severity: "remark", "caution" or "unusable".
        problem, advice: what was found, and what to do about it.
    """

    code: str
    severity: Severity
    problem: str
    advice: str = ""
    _flags: str = dataclasses.field(default="", repr=False)  # the advice for the command line, if it differs

    def __str__(self) -> str:
        return f"{self.problem} {self.advice}".rstrip()


def concern(code: str, severity: Severity, problem: str, advice: Advice) -> Concern:
    """A concern whose advice has two wordings."""
    return Concern(code, severity, problem, advice.python, advice.flags)


def for_command_line(found: Concern) -> Concern:
    return Concern(found.code, found.severity, found.problem, found._flags or found.advice)


def number(value: float) -> str:
    """A value as a concern quotes it."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"
