"""Does the fit forecast rows that it did not see? This needs a second fit, so only a report checks it."""

from collections.abc import Iterator

from jaxkf.fitting.checks.concern import Concern, Severity
from jaxkf.fitting.holdout import HeldOut

_MUCH_WORSE = 2.0  # times the error of the best simple forecast


def poor(held_out: HeldOut) -> Iterator[Concern]:
    rival, ratio = max(held_out._ratios.items(), key=lambda pair: pair[1], default=("", 0.0))
    if ratio > _MUCH_WORSE:
        ratio = float(f"{ratio:.2g}")  # rounded first, so that 120 does not print as 1.2e+02
        problem = f"On held-out rows, forecasts have {ratio:g} times the error of {rival}."
        advice = "The fit describes these rows, but do not forecast with it."
        yield Concern("poor-forecasts", Severity.REMARK, problem, advice)
