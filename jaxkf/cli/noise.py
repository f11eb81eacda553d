"""--noise, --below and --above: another family of noise for the model's measurements."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxkf import noise
from jaxkf.filters.ekf import EKF
from jaxkf.fitting.data import Series, join
from jaxkf.fitting.filter_problem import FilterProblem
from jaxkf.fitting.terms.constant import Free
from jaxkf.fitting.terms.term import Unknown
from jaxkf.model.pieces import Model, Observation
from jaxkf.noise.family import Noise
from jaxkf.systems.readings import noise_level

FAMILIES = "normal, lognormal, student-t[:DF], poisson, negative-binomial or correlated[:FAMILY]"
_DEFAULT_DF = 4.0  # the degrees of freedom of student-t
_FIRST_TIMESCALE = 3  # usual gaps between rows: long enough to tell the error from white noise, and short of a trend


class Family(NamedTuple):
    noise: Noise
    starts: dict[str, float | np.ndarray]  # of its parameters, which are positive


def levels(ys: np.ndarray) -> float | np.ndarray:
    """A first guess of each channel's noise."""
    found = np.array([noise_level(column[np.isfinite(column)]) for column in ys.T])
    found = np.where(found > 0, found, found.max() or 1)
    return float(found[0]) if len(found) == 1 else found


def _logarithms(ys: np.ndarray) -> np.ndarray:
    return np.log(np.where(ys > 0, ys, np.nan))


def _student(ys: np.ndarray, df: float = _DEFAULT_DF) -> Family:
    return Family(noise.StudentT("noise_sd", df), {"noise_sd": levels(ys)})


_FAMILIES: dict[str, Callable[..., Family]] = {
    "normal": lambda ys: Family(noise.Normal("noise_sd"), {"noise_sd": levels(ys)}),
    "lognormal": lambda ys: Family(noise.LogNormal("noise_sd"), {"noise_sd": levels(_logarithms(ys))}),
    "studentt": _student,
    "poisson": lambda ys: Family(noise.Poisson(), {}),
    "negativebinomial": lambda ys: Family(noise.NegativeBinomial("noise_size"), {"noise_size": 10.0}),
}


def _correlated(white: Family, ys: np.ndarray, times: Sequence[np.ndarray]) -> Family:
    """`white` plus a lingering error, which starts as large as the scatter from row to row."""
    is_relative = not white.noise.allows(-np.ones(1)).all()  # type: ignore[arg-type]
    sd = levels(_logarithms(ys) if is_relative else ys)
    gaps = np.concatenate([np.zeros(0), *map(np.diff, times)])
    gaps = gaps[gaps > 0]
    usual_gap = float(np.median(gaps)) if len(gaps) else 1.0  # without a gap, any timescale gives the same fit
    starts = {"noise_correlated_sd": sd, "noise_timescale": _FIRST_TIMESCALE * usual_gap}
    return Family(noise.Correlated(white.noise, "noise_correlated_sd", "noise_timescale"), white.starts | starts)


def load_family(spec: str, ys: np.ndarray, times: Sequence[np.ndarray] = ()) -> Family:
    """The family that --noise names, with starts from the (N, m) values and from each series' times."""
    words = spec.lower().replace("-", "").replace("_", "").split(":")
    is_correlated = words[0] == "correlated"
    if is_correlated:
        words = words[1:] or ["normal"]
    try:
        family = _FAMILIES[words[0]](ys, *map(float, words[1:]))
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"--noise must be {FAMILIES}, not {spec!r}.") from None
    return _correlated(family, ys, times) if is_correlated else family


def with_noise(model: Model, family: Family | None, below: float | None, above: float | None) -> Model:
    chosen = family.noise if family else model.observation.noise
    if below is not None or above is not None:
        if chosen is None:
            raise ValueError("--below and --above need a family of noise. Add --noise normal, or another.")
        chosen = noise.Censored(chosen, below=below, above=above)
    elif family is None:
        return model
    return dataclasses.replace(model, observation=Observation(model.observation.fn, noise=chosen))


def as_unknowns(family: Family) -> dict[str, Free]:
    return {name: Free(start, lower=0) for name, start in family.starts.items()}


def without_unread(model: Model, params: dict, series: Series) -> dict:
    """The parameters without the unknowns that only the model's own noise had read."""
    data = join([series], params)
    problem = FilterProblem.of(model, params, data, EKF())
    read = problem.roles.means | problem.roles.noise
    return {name: value for name, value in params.items() if name in read or not isinstance(value, Unknown)}
