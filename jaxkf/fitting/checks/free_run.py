"""Does the model make sense by itself? These checks need a simulation, so only a report runs them."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxkf.fitting.checks.concern import Advice, Concern, Severity, concern, number
from jaxkf.fitting.checks.in_use import InUse
from jaxkf.inference.results import Estimate, labels


def fails(times: np.ndarray, free_run: np.ndarray, in_use: InUse) -> Iterator[Concern]:
    """`free_run` (T, m) is NaN once it has failed."""
    if np.isnan(free_run).any():
        time = times[np.isnan(free_run).any(1).argmax()]
        problem = f"Run by itself, the model fails at time {time:.6g}."
        yield concern("free-run-fails", Severity.CAUTION, problem, _advice(in_use))


def strays(free_run: np.ndarray, ys: np.ndarray, titles: Sequence[str], in_use: InUse) -> Iterator[Concern]:
    """The first channel whose free run leaves the data's range by more than that range."""
    for title, measured, free in zip(titles, ys.T, free_run.T, strict=True):
        is_both = ~np.isnan(measured + free)
        if is_both.sum() < 2 or not (span := np.ptp(measured[is_both])):
            continue
        low, high = measured[is_both].min(), measured[is_both].max()
        run = free[is_both]
        if run.max() > high + span or run.min() < low - span:
            far, seen = (run.max(), high) if run.max() - high > low - run.min() else (run.min(), low)
            problem = f"Run by itself, the model takes {title} to {number(far)}, where the data reach {number(seen)}."
            yield concern("free-run-strays", Severity.CAUTION, problem, _advice(in_use))
            return


def signs(states: Estimate, free_states: np.ndarray, ys: np.ndarray, in_use: InUse) -> Iterator[Concern]:
    """A state that starts positive and sinks below zero, under data that never do, is likely an impossible amount."""
    if np.nanmin(ys) < 0:
        return
    mean, sd = np.asarray(states.mean), np.asarray(states.std)
    for i, name in enumerate(labels(states.names, mean.shape[1])):
        # An estimate counts as negative only where it is more than one standard deviation below zero.
        paths = {"estimate": mean[:, i] + sd[:, i], "free run": free_states[:, i]}
        for what, path in paths.items():
            path = path[~np.isnan(path)]
            crossings = np.count_nonzero(np.diff(path < 0))
            if len(path) and path[0] > 0 and crossings <= 2 and path.min() < -0.01 * path.max():
                lowest = mean[:, i].min() if what == "estimate" else path.min()
                problem = f"The {what} of {name} falls below zero, to {number(lowest)}."
                remedies = "model its logarithm" if in_use.bounds else "model its logarithm, or bound the parameters"
                advice = f"If it is an amount, that is impossible: {remedies}."
                yield Concern("negative-state", Severity.CAUTION if states.names else Severity.REMARK, problem, advice)
                return


def _advice(in_use: InUse) -> Advice:
    options = []
    if not in_use.horizon:
        options.append(Advice("fit forecasts with horizon=ROWS", "fit forecasts with --horizon ROWS"))
    if in_use.process_noise:
        options.append(Advice("lower the process noise"))
    lead = "The filter's corrections are doing the model's work, so do not use it for long forecasts."
    return Advice.any_of([*options, Advice("revise the model")], lead)
