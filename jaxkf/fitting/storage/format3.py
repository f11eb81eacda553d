"""Format 3: all of format 2, and the fields in `_ADDED`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.checks.concern import Concern, Severity
from jaxkf.fitting.findings import Findings
from jaxkf.fitting.storage import format2
from jaxkf.fitting.storage.values import Json


class _Field(NamedTuple):
    """How a field of `Findings` is stored. Numbers, strings, arrays and plain containers of them need no functions."""

    attribute: str
    write: Callable = lambda value: value
    read: Callable = lambda value: value


def _write_concerns(concerns: tuple[Concern, ...]) -> list[dict[str, str]]:
    return [
        {
            "code": each.code,
            "severity": str(each.severity),
            "problem": each.problem,
            "advice": each.advice,
            "flags": each._flags,
        }
        for each in concerns
    ]


def _read_concerns(records: list[dict[str, str]]) -> tuple[Concern, ...]:
    return tuple(
        Concern(each["code"], Severity(each["severity"]), each["problem"], each["advice"], each["flags"])
        for each in records
    )


# By their names in the file. Each has a default in `Findings`, which `migration.py` may replace for older formats.
_ADDED = {
    "concerns": _Field("concerns", _write_concerns, _read_concerns),
}


def write(findings: Findings, arrays: dict[str, np.ndarray]) -> Json:
    added = {name: field.write(getattr(findings, field.attribute)) for name, field in _ADDED.items()}
    return format2.encoded(format2.content_of(findings) | added, arrays)


def read(node: Json, arrays: Mapping[str, np.ndarray]) -> Findings:
    content = format2.decoded(node, arrays)
    added = {field.attribute: field.read(content[name]) for name, field in _ADDED.items()}
    return dataclasses.replace(format2.findings_of(content), **added)
