"""Format 2, which format 3 extends. Every name in a file is spelt out, so that the classes are free to change."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np

from jaxkf.diagnostics.consistency import Checks
from jaxkf.fitting.findings import Findings
from jaxkf.fitting.parameters import Parameters
from jaxkf.fitting.quadratic.gaussian import Conditional, Gaussian
from jaxkf.fitting.storage.values import Json, decode, encode
from jaxkf.fitting.terms.constant import Constant
from jaxkf.fitting.terms.curve import Spline
from jaxkf.fitting.terms.random_effect import Member
from jaxkf.fitting.terms.term import Moments, Term
from jaxkf.fitting.uncertainty.estimates import Estimates, FewRows, Profile
from jaxkf.fitting.uncertainty.population import Spread
from jaxkf.model.bounds import Bounds
from jaxkf.model.calendar import Calendar
from jaxkf.model.curves import Curve
from jaxkf.model.splines import Basis

TERMS = {term.kind: term for term in (Constant, Member, Spline)}
PUBLIC = (
    "params converged message log_likelihood degrees_of_freedom measurements varies robust horizon iterations "
    "starts starts_agreeing"
).split()
_CHECKS = "innovations nis mean_nis nis_bounds whiteness level".split()


def read(node: Json, arrays: Mapping[str, np.ndarray]) -> Findings:
    return findings_of(decoded(node, arrays))


def encoded(content: dict, arrays: dict[str, np.ndarray]) -> Json:
    return encode(content, arrays, {Curve: _curve_fields, Calendar: _calendar_fields}, "fit")


def decoded(node: Json, arrays: Mapping[str, np.ndarray]) -> dict:
    return decode(node, arrays, {"curve": _curve, "calendar": _calendar})


def content_of(findings: Findings) -> dict:
    found, checks = findings._estimates, findings.checks
    return {name: getattr(findings, name) for name in PUBLIC} | {
        "checks": checks and {name: getattr(checks, name) for name in _CHECKS},
        "times": findings._times,
        "calendar": findings._calendar,
        "labels": findings._labels,
        "spreads": {name: each._asdict() for name, each in findings._spreads.items()},
        "precision": findings._precision,
        "limited": findings._limited,
        "terms": [_term_fields(term) for term in found.parameters.terms],
        "vector": found.moments.vector,
        "covariances": found.moments.covariances,
        "intensities": found.moments.intensities,
        "levels": [
            {"positions": level.positions, "root": level.root, "gain": level.gain, "link": level.link}
            for level in found.gaussian.levels
        ],
        "shifts": found.shifts,
        "t_freedom": found.few_rows.freedom,
        "t_stretch": found.few_rows.stretch,
        "t_bias": found.few_rows.bias,
        "profiles": {at: {"distances": each.distances, "values": each.values} for at, each in found.profiles.items()},
        "unidentified": found.unidentified,
        "unlimited": found.unlimited,
        "side": found.side,
    }


def findings_of(content: dict) -> Findings:
    levels = [Conditional(each["positions"], each["root"], each["gain"], each["link"]) for each in content["levels"]]
    estimates = Estimates(
        parameters=Parameters(tuple(replace(_term(**each), labels=content.get("labels")) for each in content["terms"])),
        moments=Moments(content["vector"], content["covariances"], content["intensities"]),
        gaussian=Gaussian(levels),
        shifts=content["shifts"],
        few_rows=FewRows(content["t_freedom"], content["t_stretch"], content["t_bias"]),
        profiles={at: Profile(each["distances"], each["values"]) for at, each in content["profiles"].items()},
        unidentified=content["unidentified"],
        unlimited=content["unlimited"],
        side=content["side"],
    )
    return Findings(
        **{name: content[name] for name in PUBLIC},
        checks=content["checks"] and Checks(*(content["checks"][name] for name in _CHECKS)),
        _estimates=estimates,
        _times=content["times"],
        _calendar=content.get("calendar"),
        _labels=content.get("labels"),
        _spreads={name: Spread(**each) for name, each in content.get("spreads", {}).items()},
        _precision=content["precision"],
        _limited=content["limited"],
    )


def _term_fields(term: Term) -> dict:
    lower, upper = term.bounds.limits
    own = {"kind": term.kind, "name": term.name, "lower": lower, "upper": upper}
    return own | {"per_series": bool(term.per_series), "positions": term.positions} | term.record()


def _term(
    kind: str,
    name: str,
    lower: np.ndarray,
    upper: np.ndarray,
    per_series: bool,
    positions: np.ndarray,
    **record: object,
) -> Term:
    return TERMS[kind].restore(name, Bounds.between(lower, upper), per_series, positions, record)


def _curve_fields(curve: Curve) -> tuple[str, dict]:
    lower, upper = curve.bounds.limits
    return "curve", {
        "origin": curve.basis.origin,
        "knots": curve.basis.knots,
        "coefficients": curve.coefficients,
        "lower": lower,
        "upper": upper,
        "calendar": curve.calendar,
    }


def _curve(
    origin: float,
    knots: np.ndarray,
    coefficients: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    calendar: Calendar | None = None,
) -> Curve:
    return Curve.of(Basis(float(origin), knots), coefficients, Bounds.between(lower, upper))._replace(calendar=calendar)


def _calendar_fields(calendar: Calendar) -> tuple[str, dict]:
    """A time zone is saved by its name or, if it has none, as its offset from UTC in seconds."""
    zone = calendar.zone and (getattr(calendar.zone, "key", None) or getattr(calendar.zone, "zone", None))
    if calendar.zone and not zone:
        zone = calendar.label(0.0).utcoffset().total_seconds()
    return "calendar", {"origin": calendar.origin, "zone": zone}


def _calendar(origin: np.datetime64 | None, zone: str | float | None) -> Calendar:
    if zone is None:
        return Calendar(origin)
    return Calendar(origin, ZoneInfo(zone) if isinstance(zone, str) else dt.timezone(dt.timedelta(seconds=zone)))
