"""Whether the numbers can be used, what the largest problem is, and what to try next."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxkf.fitting.checks.concern import Concern, Severity, for_command_line

_LEVELS = {Severity.REMARK: "usable", Severity.CAUTION: "caution", Severity.UNUSABLE: "unusable"}
_ANSWERS = {
    Severity.REMARK: "These numbers can be used.",
    Severity.CAUTION: "Use these numbers with caution.",
    Severity.UNUSABLE: "Do not rely on these numbers.",
}


class Verdict(NamedTuple):
    concerns: tuple[Concern, ...]  # the worst first

    @staticmethod
    def of(concerns: Iterable[Concern]) -> "Verdict":
        """Concerns of one severity keep their order."""
        return Verdict(tuple(sorted(concerns, key=lambda concern: -concern.severity.rank)))

    @property
    def severity(self) -> Severity:
        return self.concerns[0].severity if self.concerns else Severity.REMARK

    @property
    def level(self) -> str:
        return _LEVELS[self.severity]

    @property
    def answer(self) -> str:
        return _ANSWERS[self.severity]

    @property
    def lines(self) -> list[str]:
        if not self.concerns:
            return [f"{self.answer} No check found a problem."]
        return [self.answer, *(f"- {each}" for each in self.concerns)]

    def for_command_line(self) -> "Verdict":
        return Verdict(tuple(map(for_command_line, self.concerns)))

    def summary(self) -> dict:
        concerns = [
            {"code": each.code, "severity": str(each.severity), "problem": each.problem, "advice": each.advice}
            for each in self.concerns
        ]
        return {"level": self.level, "answer": self.answer, "concerns": concerns}

    def __str__(self) -> str:
        return "\n".join(self.lines)
