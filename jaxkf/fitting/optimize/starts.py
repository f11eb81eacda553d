"""Searching from several points.

The searches that a fit makes by itself do not depend on `starts` or on the key, and those that were asked for follow
them, each from its own stream of random numbers. So a fit with more starts holds every search of one with fewer.
"""

import contextvars
import dataclasses
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np

from jaxkf.fitting import watch
from jaxkf.fitting.optimize.minimizer import State, Status
from jaxkf.fitting.optimize.search import Search, Stage
from jaxkf.fitting.problem import for_fitting

_TIED = 1e-3  # in log-likelihood: among searches this close, one that converged is preferred
_ENOUGH_AGREEING = 4  # searches, for a poor result to be blamed on the model
_STUCK = (Status.FILTER_FAILS, Status.NOT_FINITE, Status.STALLED)


@dataclasses.dataclass
class Starts:
    """The searches so far, by number. Each is listed before it runs, so that a stop loses none."""

    template: Search  # at the user's guess
    count: int
    rng: np.random.Generator
    devices: Sequence[jax.Device | None] = ()  # with any, there is no guess, and each runs a share of the starts
    searches: dict[int, Search] = dataclasses.field(default_factory=dict)
    criteria: dict[int, float] = dataclasses.field(default_factory=dict)  # of those that have ended

    def run(self) -> None:
        watch.current().starts = self.count
        if not self.devices:
            self._from_the_guess()
        streams = list(enumerate(self.rng.spawn(self.count), 1))[len(self.searches) :]
        if not self.devices:
            for number, stream in streams:
                self._from_a_draw(number, stream)
            return
        # Most of the time is spent in compiled code, so threads run side by side and share one compilation.
        with ThreadPoolExecutor(len(self.devices)) as pool:
            try:
                jobs = [partial(self._on_device, *each) for each in streams]
                for future in [pool.submit(contextvars.copy_context().run, job) for job in jobs]:
                    future.result()
            except BaseException:
                watch.current().is_interrupted = True
                pool.shutdown(cancel_futures=True)
                raise

    def rate_unfinished(self) -> None:
        """After a stop, let the searches that were under way compete too."""
        for number in self.searches.keys() - self.criteria.keys() if len(self.searches) > 1 else ():
            self._rate(number)

    @property
    def best(self) -> Search:
        """Of those at the best optimum, the first that converged."""
        near = self._within(_TIED) or [*self.searches.values(), self.template]
        return next((each for each in near if each.state.status is Status.CONVERGED), near[0])

    @property
    def agreeing(self) -> int:
        return max(len(self._within(self.template.objective.same_optimum)), 1)

    def _within(self, distance: float) -> list[Search]:
        """The searches this near the best, in order. One whose filter fails is near none."""
        least = min(self.criteria.values(), default=np.inf)
        return [self.searches[number] for number, value in sorted(self.criteria.items()) if value < least + distance]

    def _from_the_guess(self) -> None:
        """While the result is poor, try the guess again by the second approach, and then points scattered about it."""
        objective, point = self.template.objective, self.template.state.vector
        plan, rng = objective.plan(), np.random.default_rng(0)
        self._search(1, point, plan.approach)
        for number in range(2, 2 + plan.second_tries * self.template.minimizer.is_quick):
            if self.agreeing >= _ENOUGH_AGREEING or not self._is_poor():
                return
            self._search(number, point, plan.second_approach)
            point = objective.draw(rng)

    def _is_poor(self) -> bool:
        objective, state = self.best.objective, self.best.state
        if state.status is Status.CONVERGED:
            return objective.likelihood.predicts_poorly(state.vector)
        return state.status in _STUCK

    def _on_device(self, number: int, stream: np.random.Generator) -> None:
        with for_fitting(), jax.default_device(self.devices[number % len(self.devices)]):
            self._from_a_draw(number, stream)

    def _from_a_draw(self, number: int, stream: np.random.Generator) -> None:
        objective = self.template.objective
        with watch.stage("draw", "more starts were asked for", number):
            point = objective.draw(stream)
        self._search(number, point, objective.plan().approach)

    def _search(self, number: int, point: np.ndarray, approach: Sequence[Stage]) -> None:
        search = dataclasses.replace(self.template, state=State(point, self.template.state.prior), start=number)
        self.searches[number] = search
        search.from_afar(approach)
        self._rate(number)

    def _rate(self, number: int) -> None:
        first = self.searches.get(1, self.template)
        self.criteria[number] = float(np.fmin(_criterion(self.searches[number], first.objective.redundancy), np.inf))


def _criterion(search: Search, redundancy: float) -> float:
    """What searches are compared by, on one scale. Each chose its smoothness, so it pays for the freedom it took."""
    objective = dataclasses.replace(search.objective, redundancy=redundancy)
    vector, prior = search.state.vector, search.state.prior.scaled(search.objective.redundancy / redundancy)
    point = objective(vector)
    cost = point.value + prior(vector).value
    if not prior.smoothed or cost == np.inf or not objective.expand(point).is_finite:
        return cost
    solution = dataclasses.replace(search, objective=objective, state=State(vector, prior)).solution()
    return cost + solution.dispersion * solution.freedom
