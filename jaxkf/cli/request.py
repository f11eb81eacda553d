"""The flags of `jaxkf fit` that say what to estimate and how, and the fit that they lead to."""

import dataclasses
import sys
import time
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np
from typer import Option
from typer.models import OptionInfo

import jaxkf
from jaxkf.cli import auto, models, noise, unknowns
from jaxkf.cli.datafile import as_series
from jaxkf.cli.noise import FAMILIES
from jaxkf.cli.options import MethodName, Molecules, Seed, Settings
from jaxkf.cli.recipe import Named, Recipe, Start, Tried
from jaxkf.diagnostics.consistency import has_normal_errors
from jaxkf.filters.gaussian import GaussianFilter
from jaxkf.fitting.checks.convergence import is_interrupted
from jaxkf.fitting.result import Fit
from jaxkf.fitting.terms.curve import Varying
from jaxkf.fitting.terms.term import Unknown
from jaxkf.model.params import leaves_of
from jaxkf.tables.contents import Recording

Names = list[str] | None


def _flag(panel: str, text: str, *names: str, metavar: str | None = None, least: int | None = None) -> OptionInfo:
    return Option(*names, help=text.replace("[", r"\["), metavar=metavar, min=least, rich_help_panel=panel)


def _estimate(text: str, metavar: str = "NAME") -> OptionInfo:
    return _flag("What to estimate", text, metavar=metavar)


def _search(text: str, metavar: str | None = None, least: int | None = None) -> OptionInfo:
    return _flag("The search", text, metavar=metavar, least=least)


class Fitted(NamedTuple):
    fit: Fit
    notes: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Request:
    settings: Settings = None
    free: Annotated[Names, _estimate("Estimate this parameter as a constant.")] = None
    vary: Annotated[Names, _estimate("Estimate this parameter as a curve; auto finds the one that varies, if any.")] = (
        None
    )
    jumps: Annotated[Names, _estimate("Estimate this parameter as a curve that may jump.")] = None
    knots: Annotated[Names, _estimate("Limit every curve, or this one, to N even intervals.", "[NAME=]N")] = None
    timescale: Annotated[Names, _estimate("Every curve, or this one, changes no faster than T.", "[NAME=]T")] = None
    no_rivals: Annotated[
        bool, _flag("What to estimate", "Do not compare curves with noise and with other parameters.", "--no-rivals")
    ] = False
    bounds: Annotated[
        Names,
        _estimate("Keep an estimate in a range. Either end may be left out.", "NAME=LOW:HIGH"),
    ] = None
    prior: Annotated[Names, _estimate("A normal prior about the start, on the fitting scale.", "NAME=SD")] = None
    noise: Annotated[str | None, _flag("Noise", f"In place of the model's: {FAMILIES}.", metavar="FAMILY")] = None
    molecules: Molecules = None
    below: Annotated[float | None, _flag("Noise", "Values up to this limit say only that they are so low.")] = None
    above: Annotated[float | None, _flag("Noise", "Values from this limit up say only that they are so high.")] = None
    shared: Annotated[bool, _flag("Many series", "Fit them together, with shared parameters.", "--shared")] = False
    per_series: Annotated[Names, _flag("Many series", "Together, but with this for each.", metavar="NAME")] = None
    random: Annotated[Names, _flag("Many series", "Together, with this as a random effect.", metavar="NAME")] = None
    horizon: Annotated[int | None, _search("Fit forecasts up to this many rows ahead.", least=1)] = None
    starts: Annotated[int | None, _search("Starting points; by default 1, or 20 for PEtab.", least=1)] = None
    max_iterations: Annotated[int | None, _search("For each stage; by default 200.", least=1)] = None
    max_seconds: Annotated[float | None, _search("Return the best fit so far after this long, for each fit.")] = None
    optimizer: Annotated[str | None, _search("One of optax's, as in adam:0.05.", metavar="NAME[:RATE]")] = None
    method: MethodName = None
    seed: Seed = 0

    def values(self, recipe: Recipe) -> dict:
        """The values that --set gives."""
        known = recipe.settable
        # Only the names of the noise's parameters matter here, so any data will do.
        added = noise.load_family(self.noise, np.ones((1, 1))).starts if self.noise and known else {}
        return models.parse_settings(self.settings or [], known | added)

    def fixed(self, recipe: Recipe) -> dict:
        """The values that --set gives to parameters that no flag says to estimate."""
        estimated = [*self._curves(recipe), *(self.free or ()), *(self.random or ()), *(self.per_series or ())]
        return {name: value for name, value in self.values(recipe).items() if name not in estimated}

    def is_joint(self, recipe: Recipe) -> bool:
        """Whether the series are fitted together, and not one by one."""
        differ = any(unknown.per_series for unknown in leaves_of(recipe.loaded.params, Unknown).values())
        return bool(self.shared or self.per_series or self.random or differ)

    def set_up(self, recipe: Recipe, series: Mapping[str, Recording], form: Start | None = None) -> Start:
        """The model and its unknowns for these series together; by default in the recipe's usual form."""
        tables = [each.table for each in series.values()]
        values = self.values(recipe)
        start = form or recipe.start(tables, self.fixed(recipe))
        ys = np.vstack([table.values for table in tables])
        family = noise.load_family(self.noise, ys, [table.times for table in tables]) if self.noise else None
        model = noise.with_noise(start.model, family, self.below, self.above)
        curves = self._curves(recipe)
        free = self._free_names(start, values, curves)
        params = unknowns.with_unknowns(start.params, values, free, curves, self.random or ())
        params = unknowns.kept_positive(params, start.positive)
        if family:  # its parameters are estimated unless set, whatever is said of the model's
            named = (*free, *curves, *(self.random or ()))
            for name, unknown in noise.as_unknowns(family).items():
                if name not in named:
                    params[name] = values.get(name, unknown)
        params = unknowns.with_traits(
            params, self.per_series or (), self.jumps or (), self.bounds or (), self.prior or ()
        )
        params = self._with_detail(params, recipe, start)
        if family and leaves_of(params, Unknown):
            params = noise.without_unread(model, params, as_series(next(iter(series.values()))))
        if not leaves_of(params, Unknown):
            raise ValueError(
                "There is nothing to estimate. Name a parameter with --free or --vary, and its start with --set."
            )
        is_gaussian = isinstance(models.load_method(self.method, self.molecules), GaussianFilter)
        can_fit_forecasts = is_gaussian and not (self.random or self.jumps) and has_normal_errors(model)
        suggested = start.horizon if can_fit_forecasts else 1
        return start._replace(model=model, params=params, horizon=self.horizon or suggested)

    def _with_detail(self, params: dict, recipe: Recipe, start: Start) -> dict:
        """Apply --knots and --timescale. With --vary auto, they may be meant for a curve that is not there yet."""
        knots, timescales = self.knots or [], self.timescale or []
        if self._is_auto(recipe):
            known = start.params | params
            knots = auto.for_curves("--knots", knots, params, known)
            timescales = auto.for_curves("--timescale", timescales, params, known)
        return unknowns.with_detail(params, knots, timescales, start.timescale)

    def _free_names(self, start: Start, values: dict, curves: list[str]) -> list[str]:
        """The parameters to estimate as constants. `values` are those that --set gives."""
        per_series = self.per_series or ()
        free = [*(self.free or ()), *(name for name in per_series if name in values)]
        if not (free or curves or self.random):
            free = [name for name in start.usually_free if name not in values]
        return free + [name for name in per_series if name in start.positive and name not in (*free, *curves)]

    def chooses_form(self, recipe: Recipe) -> bool:
        """Forms are compared by their marginal likelihood, for a lone series, and may then be given a horizon."""
        is_gaussian = isinstance(models.load_method(self.method, self.molecules), GaussianFilter)
        is_settled = self.horizon or self.jumps or self.is_joint(recipe)
        return is_gaussian and not is_settled and recipe.has_forms(self._named(recipe))

    def _named(self, recipe: Recipe) -> Named:
        settings = [*(self.bounds or ()), *(self.prior or ())]
        limited = [setting.partition("=")[0].strip() for setting in settings]
        return dict.fromkeys([*self._curves(recipe), *(self.free or ()), *limited]) | self.values(recipe)

    def fit(self, recipe: Recipe, series: Mapping[str, Recording], progress: bool = True) -> Fitted:
        if not self.chooses_form(recipe):
            return self._fit(recipe, series, None, progress)
        ((label, recording),) = series.items()
        free = [*(self.free or ()), *self._curves(recipe)] or None
        constant = dataclasses.replace(self, free=free, vary=None, knots=None, timescale=None)
        began = time.monotonic()

        def in_time(request: Request) -> Request:
            left = self.max_seconds and max(self.max_seconds - (time.monotonic() - began), self.max_seconds / 1000)
            return dataclasses.replace(request, max_seconds=left)

        def trial(form: Start, iterations: int | None, rows: int | None) -> Tried:
            limited = in_time(dataclasses.replace(constant, max_iterations=self.max_iterations or iterations))
            return Tried(form, limited._fit(recipe, {label: recording.first(rows)}, form, progress).fit)

        form, fit = recipe.choose(recording.table, self.fixed(recipe), self._named(recipe), trial)
        if not (self.vary or self.knots or self.timescale) or is_interrupted(fit):
            return Fitted(fit, form.notes)
        return in_time(self)._fit(recipe, series, Tried(form, fit).onward, progress)

    def _fit(self, recipe: Recipe, series: Mapping[str, Recording], form: Start | None, progress: bool) -> Fitted:
        start = self.set_up(recipe, series, form)
        data = {label: as_series(each) for label, each in series.items()}
        search: dict = {"horizon": start.horizon, "starts": self.starts or 1, "max_iterations": self.max_iterations}
        search |= {"optimizer": models.load_optimizer(self.optimizer), "max_seconds": self.max_seconds}
        search["progress"] = progress
        ys = data if len(data) > 1 else next(iter(data.values()))
        method = models.load_method(self.method or start.method, self.molecules)
        rivals = not self.no_rivals
        first_fit = partial(quiet_fit, start.model, start.params, ys, method=method, key=self.seed, rivals=rivals)
        if not self._is_auto(recipe):
            return Fitted(first_fit(**search), start.notes)
        if not isinstance(method, GaussianFilter):
            raise ValueError("--vary auto needs a Gaussian filter. Use --method ekf or ukf, or name the parameter.")

        def as_curve(name: str) -> dict:
            return self._with_detail(unknowns.with_unknowns(start.params, {}, (), [name], ()), recipe, start)

        template = self._with_detail({auto.AUTO: Varying(0.0)}, recipe, start)[auto.AUTO]
        found, note = auto.with_best_curve(first_fit(**search), template, as_curve, rivals, self.max_seconds, progress)
        return Fitted(found, (note, *start.notes))

    def _is_auto(self, recipe: Recipe) -> bool:
        """If the model has a parameter called auto, --vary auto means that parameter."""
        return auto.AUTO in (self.vary or ()) and auto.AUTO not in recipe.loaded.params

    def _curves(self, recipe: Recipe) -> list[str]:
        named = [name for name in self.vary or () if not (name == auto.AUTO and self._is_auto(recipe))]
        return [*named, *(self.jumps or ())]


def quiet_fit(model: jaxkf.Model, params: dict, ys: object, **options: object) -> Fit:
    """Call `fit` without its warning, which the report replaces. A fit with nothing to show is an error."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        result = jaxkf.fit(model, params, ys, **options)  # type: ignore[arg-type]
    if result.checks is None:
        raise ValueError(result.message)
    if options.get("progress") and is_interrupted(result):
        print("Stopped. Writing the best fit so far; Ctrl-C again leaves without it.", file=sys.stderr)
    return result
