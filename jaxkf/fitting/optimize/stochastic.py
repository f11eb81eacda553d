"""The minimiser for likelihoods that are random: half scoring steps with fresh random numbers, averaged at the end."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxkf.fitting.optimize.minimizer import Descent, Minimizer, State, Status
from jaxkf.fitting.optimize.newton import Newton

DRAWS = 15  # of a random method, averaged because noise in derivatives would pass for information
CLOSE_ENOUGH = 0.05  # predicted gain: about a third of a standard error from the optimum
_MOST_TUNINGS = 3


def by_stochastic_scoring(descent: Descent, state: State) -> Iterator[State]:
    """Step in batches of `DRAWS`, until a batch's mean gradient is small at its mean position."""
    for batch, first in enumerate(range(0, descent.iterations, DRAWS)):
        visited: list[Newton] = []
        for number in range(first, first + DRAWS):
            objective = descent.objective.under(
                dataclasses.replace(descent.objective.setting, draw=1 + state.iterations)
            )
            point = objective(state.vector)
            if point.value == np.inf or not (local := objective.expand(point)).is_finite:
                last = visited[-1].local.point.vector if visited else state.vector
                yield dataclasses.replace(state, vector=last, status=Status.RANDOM_FAILURE)
                return
            if number == first and batch < _MOST_TUNINGS:
                state = state.under(descent.tune(local, state.prior).prior)
            visited.append(newton := Newton(local, state.prior, descent.free))
            yield (state := state.moved(state.vector + newton.step() / 2, newton.value))
        centre = np.mean([each.local.point.vector for each in visited], 0)
        gradient = np.mean([each.local.gradient for each in visited], 0)
        mean = local._replace(point=point._replace(vector=centre), gradient=gradient)
        tuning = descent.tuner is not None and bool(state.prior.smoothed) and batch < _MOST_TUNINGS
        tolerance = CLOSE_ENOUGH * descent.free.sum() ** 0.5
        if batch > 0 and not tuning and Newton(mean, state.prior, descent.free).gain < tolerance:
            yield dataclasses.replace(state, vector=centre, status=Status.CONVERGED)
            return
    yield state.ended(Status.DRIFTING)


STOCHASTIC_SCORING = Minimizer(by_stochastic_scoring, iterations=200, precision=1e-3, is_quick=False)
