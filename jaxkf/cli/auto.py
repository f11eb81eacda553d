"""--vary auto: fit constants, find which one varies, and fit again with it as a curve."""

from collections.abc import Callable, Sequence

from jaxkf.cli.models import require_known
from jaxkf.fitting.checks.convergence import INTERRUPTED, OUT_OF_TIME
from jaxkf.fitting.fit import fit_again
from jaxkf.fitting.result import Fit, view_of, with_ranking
from jaxkf.fitting.rivals.arena import could_vary
from jaxkf.fitting.rivals.ranking import which_varies
from jaxkf.fitting.rivals.results import NOTHING, Ranked
from jaxkf.fitting.terms.curve import Varying

AUTO = "auto"
_CLOSE = 1 / 3  # of the best weight, for a runner-up to be named


def for_curves(flag: str, settings: Sequence[str], params: dict, known: dict) -> list[str]:
    """Those of a flag's settings [NAME=]VALUE that concern a curve among `params`. Each name must be `known`."""
    curves = [name for name, value in params.items() if isinstance(value, Varying)]
    names = [setting.rpartition("=")[0].strip() for setting in settings]
    for name in filter(None, names):
        require_known(flag, name, known)
    return [setting for setting, name in zip(settings, names, strict=True) if name in curves or (curves and not name)]


def with_best_curve(
    constants: Fit,
    template: Varying,
    as_curve: Callable[[str], dict],
    rivals: bool,
    max_seconds: float | None,
    progress: bool,
) -> tuple[Fit, str]:
    """The fit that the ranking asks for, and a sentence on the choice. `as_curve(name)` gives its parameters."""
    view = view_of(constants)
    assert view.search is not None
    if not (names := [term.name for term in could_vary(view.problem) if not term.over_time]):
        raise ValueError("--vary auto needs an estimated constant in the dynamics or the observation. Add --free NAME.")
    if any(concern.code in (INTERRUPTED, OUT_OF_TIME) for concern in constants.concerns):
        return constants, "No parameter was tried as a curve."
    ranking = which_varies(view.search, view.estimates, names, template)
    found, said = constants, _choice(ranking)
    if (best := ranking[0].name) != NOTHING:
        curved = fit_again(view.search, as_curve(best), rivals, max_seconds, progress)
        if _is_no_worse(curved, constants):
            found = curved
        else:
            said += f" But its fit as a curve was no better, so this is the fit with {best} constant."
    return with_ranking(found, ranking), said


def _is_no_worse(curved: Fit, constants: Fit) -> bool:
    """Curves that the first fit had may have flattered its likelihood, so with those the marginal one counts too."""
    is_likelier = curved.log_likelihood >= constants.log_likelihood
    if constants.varies:
        is_likelier |= curved.marginal_log_likelihood >= constants.marginal_log_likelihood
    return is_likelier and curved.converged >= constants.converged


def _choice(ranking: list[Ranked]) -> str:
    best = ranking[0]
    noise = f", given {best.noise} that the model lacks" if best.noise else ""
    tried = ", ".join(sorted(each.name for each in ranking if each.name != NOTHING))
    said = f"Of {tried}, the best explanation is that {best.name} varies (weight {best.weight:.2f}){noise}."
    if close := [f"{each.name} ({each.weight:.2f})" for each in ranking[1:] if each.weight > _CLOSE * best.weight]:
        said += f" Not far behind: {', '.join(close)}."
    return said
