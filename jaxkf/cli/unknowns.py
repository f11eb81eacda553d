"""Mark the parameters that the flags say to estimate."""

import dataclasses
from collections.abc import Collection, Sequence

import numpy as np

from jaxkf.cli.models import require_known
from jaxkf.fitting.terms.constant import Free
from jaxkf.fitting.terms.curve import Varying
from jaxkf.fitting.terms.random_effect import RandomEffect
from jaxkf.fitting.terms.term import Unknown


def with_unknowns(
    params: dict, settings: dict, free: Sequence[str], vary: Sequence[str], random: Sequence[str]
) -> dict:
    """Fix what is set and estimate what is named. If nothing is marked at all, estimate every number not set."""
    marked = params | settings
    if not free and not any(isinstance(p, Unknown) for p in params.values()):
        is_number = lambda value: not callable(value) and np.asarray(value).dtype.kind == "f"
        free = [name for name, value in params.items() if name not in settings and is_number(value)]
    if both := set(vary) & set(random):
        raise ValueError(f"{both.pop()} cannot be both a curve and --random. For a curve each, use --per-series.")
    for flag, names, kind in (("--free", free, Free), ("--vary", vary, Varying), ("--random", random, RandomEffect)):
        for name in names:
            require_known(flag, name, marked)
            new = dataclasses.replace(_as(kind, params.get(name)), _is_incidental=False)
            marked[name] = dataclasses.replace(new, start=settings[name]) if name in settings else new
    return marked


def _as(kind: type[Unknown], old: object) -> Unknown:
    """Make `old` an unknown of this kind, with the start, the bounds and the prior that the model gave it."""
    if isinstance(old, kind):
        return old
    if not isinstance(old, Unknown):
        return kind(old)
    shared = {field.name for field in dataclasses.fields(Unknown)}
    kept = [field.name for field in dataclasses.fields(kind) if field.init and field.name in shared]
    return kind(**{name: getattr(old, name) for name in kept})


def kept_positive(params: dict, names: Collection[str]) -> dict:
    """Give the named unknowns a lower bound of zero, if they have none and start above it."""
    is_open = lambda p: isinstance(p, Unknown) and p.lower is None and np.all(np.asarray(p.start) > 0)
    return {name: dataclasses.replace(p, lower=0) if name in names and is_open(p) else p for name, p in params.items()}


def with_traits(
    params: dict, per_series: Sequence[str], jumps: Sequence[str], bounds: Sequence[str], priors: Sequence[str]
) -> dict:
    """Apply --per-series, --jumps, --bounds and --prior."""
    changes: list[tuple[str, str, dict]] = [("--per-series", name, {"per_series": True}) for name in per_series]
    changes += [("--jumps", name, {"jumps": True}) for name in jumps]
    for setting in bounds:
        name, ends = _numbers("--bounds", setting, "NAME=LOW:HIGH, such as rate=0: or share=0:1", 2)
        changes.append(("--bounds", name, dict(zip(("lower", "upper"), ends, strict=True))))
    for setting in priors:
        name, (sd,) = _numbers("--prior", setting, "NAME=SD, such as rate=1", 1)
        changes.append(("--prior", name, {"prior_sd": sd}))
    marked = dict(params)
    for flag, name, change in changes:
        require_known(flag, name, marked)
        if not isinstance(marked[name], Unknown):
            raise ValueError(f"{flag} {name} needs an estimated parameter. Add --free {name}.")
        if not (flag == "--per-series" and marked[name].per_series):
            marked[name] = dataclasses.replace(marked[name], **change)
    return marked


def _numbers(flag: str, setting: str, form: str, count: int) -> tuple[str, list[float | None]]:
    name, _, text = (part.strip() for part in setting.partition("="))
    try:
        numbers = [float(part) if part else None for part in text.split(":")]
    except ValueError:
        numbers = []
    if len(numbers) != count or not text:
        raise ValueError(f"{flag} {setting} must read {form}.")
    return name, numbers


def with_detail(params: dict, knots: Sequence[str], timescales: Sequence[str], default_timescale: float | None) -> dict:
    """Apply --knots and --timescale. The default holds for curves that these say nothing of."""
    curves = {name: p for name, p in params.items() if isinstance(p, Varying)}
    limits: dict[str, dict] = {name: {} for name in curves}
    for option, kind, settings in (("knots", int, knots), ("timescale", float, timescales)):
        for setting in sorted(settings, key=lambda setting: "=" in setting):  # a named one overrides the general one
            name, _, text = (part.strip() for part in setting.rpartition("="))
            if not curves or (name and name not in curves):
                raise ValueError(f"--{option} {setting} needs a curve. Add --vary {name or 'NAME'}.")
            try:
                for each in [name] if name else curves:
                    limits[each][option] = kind(text)
            except ValueError:
                wanted = "a whole number" if kind is int else "a number in the units of the time column"
                raise ValueError(f"--{option} {setting} must be {wanted}, or NAME= and one.") from None
    default = {"timescale": default_timescale} if default_timescale else {}
    # A curve with a limit of its own gets None for the default's entries, unless it gives them itself.
    changes = {name: dict.fromkeys(default) | given if given else default for name, given in limits.items()}
    return params | {name: dataclasses.replace(curve, **changes[name]) for name, curve in curves.items()}
