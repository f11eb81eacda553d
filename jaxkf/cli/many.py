"""Fitting many series, one by one or together."""

import dataclasses
from typing import NamedTuple

from jaxkf.cli import workers
from jaxkf.cli.datafile import Dataset
from jaxkf.cli.errors import describe
from jaxkf.cli.recipe import Recipe
from jaxkf.cli.request import Request
from jaxkf.fitting.checks.convergence import is_interrupted
from jaxkf.fitting.result import Fit, view_of
from jaxkf.report.member import Member, Status, members_of
from jaxkf.report.overview import Overview
from jaxkf.report.page import settings_of
from jaxkf.tables.contents import Recording


class Many(NamedTuple):
    overview: Overview
    settings: dict[str, str]


def fit_many(request: Request, recipe: Recipe, dataset: Dataset, cores: int | None) -> Many:
    is_joint = request.is_joint(recipe)
    members = {}
    for label, recording in dataset.series.items():
        if skipped := recipe.skips(label, recording.table, is_alone=not is_joint):
            members[label] = _without_result(label, recording, *skipped)
    wanted = {label: recording for label, recording in dataset.series.items() if label not in members}
    view = None
    notes = recipe.notes
    settings = {}
    if wanted and is_joint:
        fit, said = request.fit(recipe, wanted)
        members |= _members(recipe, fit, wanted)
        notes = [*said, *notes]
        view = view_of(fit)
        settings = settings_of(view.problem.params)
    elif wanted:
        found, settings = _one_by_one(_OneFit(request, recipe), wanted, cores)
        members |= found
    ordered = [members[label] for label in dataset.series]
    return Many(Overview(dataset.source, ordered, view, notes, recipe.cautions), settings)


@dataclasses.dataclass(frozen=True)
class _OneFit:
    """The job that is done for each series, here or in a worker."""

    request: Request
    recipe: Recipe

    def __call__(self, label: str, recording: Recording) -> Member:
        try:
            return self.or_raise(label, recording)
        except Exception as error:
            return _without_result(label, recording, Status.FAILED, describe(error, self.recipe.spec))

    def or_raise(self, label: str, recording: Recording) -> Member:
        fit, notes = self.request.fit(self.recipe, {label: recording}, progress=False)
        if is_interrupted(fit):
            raise KeyboardInterrupt
        member = _members(self.recipe, fit, {label: recording})[label]
        if not self.request.chooses_form(self.recipe):
            return member
        return dataclasses.replace(member, message=" ".join([member.message, *notes]).strip())


def _one_by_one(
    job: _OneFit, series: dict[str, Recording], cores: int | None
) -> tuple[dict[str, Member], dict[str, str]]:
    settings = _settings(job, series)
    done = workers.run_all(job, series, cores)
    if len(done) == len(series) and all(member.status is Status.FAILED for member in done.values()):
        # The fault is not one series' own, so repeat the first fit and let its error end the command.
        job.or_raise(*next(iter(series.items())))
    not_fitted = lambda label: _without_result(label, series[label], Status.NOT_FITTED, "The run was interrupted.")
    return {label: done.get(label) or not_fitted(label) for label in series}, settings


def _settings(job: _OneFit, series: dict[str, Recording]) -> dict[str, str]:
    """The settings of the first series that can be set up. If none can, that is reported before any work is done."""
    errors = []
    is_chosen = job.request.chooses_form(job.recipe)
    for label, recording in series.items():
        try:
            if is_chosen:
                job.recipe.start([recording.table], {})  # for its checks of the data
                return {"(form)": "chosen for each series"}
            params = job.request.set_up(job.recipe, {label: recording}).params
            return {"(as set up for)": label, **settings_of(params)}
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def _members(recipe: Recipe, fit: Fit, series: dict[str, Recording]) -> dict[str, Member]:
    members = {}
    for i, member in enumerate(members_of(view_of(fit), list(series))):
        measures = recipe.measures(fit, i, series[member.label].table) if fit.converged else []
        members[member.label] = dataclasses.replace(member, lines=[*measures, *member.lines])
    return members


def _without_result(label: str, recording: Recording, status: Status, why: str) -> Member:
    return Member(label, recording.table.times, recording.table.values, status, why)
