"""A small picture of each of many series, as SVG paths. A plate of them would take matplotlib many seconds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxkf.report.axes import Band
from jaxkf.report.member import Member, Status
from jaxkf.tables.titles import is_well

MOST_CARDS = 400
_WIDTH, _HEIGHT, _MARGIN = 200, 120, 5  # as in the page's viewBox
_MOST_POINTS = 300
_MANY_POINTS = 40

Range = tuple[float, float]


class Card(NamedTuple):
    label: str
    remark: str
    tone: str
    place: tuple[int, int] | None  # row and column on a plate, from 1
    paths: list[tuple[str, str]]  # each with its style


class Gallery(NamedTuple):
    title: str
    caption: str
    cards: list[Card]
    columns: int | None  # of a plate


class _Drawing(NamedTuple):
    points: tuple[np.ndarray, np.ndarray] | None
    line: tuple[np.ndarray, np.ndarray] | None
    band: Band | None = None

    @property
    def values(self) -> np.ndarray:
        values = np.concatenate([[], *(part[1] for part in (self.points, self.line) if part)])
        return values[np.isfinite(values)]


def of_channel(members: Sequence[Member], j: int, title: str, time_label: str) -> Gallery:
    line = lambda member: member.signal and (member.signal[0], member.signal[1][:, j])
    drawings = [_Drawing((member.times, member.ys[:, j]), line(member)) for member in members[:MOST_CARDS]]
    return _gallery(members, drawings, title, "The measurements, and the filtered signal as a line.", time_label)


def of_curve(members: Sequence[Member], name: str, time_label: str) -> Gallery:
    bands = [(member.times, member.curves.get(name)) for member in members[:MOST_CARDS]]
    drawings = [_Drawing(None, band and (times, band.centre), band) for times, band in bands]
    return _gallery(members, drawings, f"{name} over time", "With pointwise 95% bands.", time_label)


def _gallery(members: Sequence[Member], drawings: list[_Drawing], title: str, caption: str, time_label: str) -> Gallery:
    """Wells share one vertical scale, so that a blank looks flat. Other series share one if they are of like size."""
    places = _places([member.label for member in members])
    trusted = [each for each, member in zip(drawings, members, strict=False) if member.status.is_usable] or drawings
    shared = _range(np.concatenate([each.values for each in trusted + [d for d in drawings if d.points]]))
    spans = [np.ptp(each.values) for each in trusted if len(each.values)]
    is_shared = bool(places) or not spans or np.quantile(spans, 0.25) > (shared[1] - shared[0]) / 20
    span = _range(np.concatenate([member.times[[0, -1]] for member in members]))
    cards = []
    for i, (member, drawing) in enumerate(zip(members, drawings, strict=False)):
        scale = shared if is_shared else _range(drawing.values)
        remarks = [str(member.status) if member.status is not Status.OK else ""]
        remarks += [] if is_shared or not len(drawing.values) else [f"{scale[0]:.3g} to {scale[1]:.3g}"]
        paths = _paths(drawing, span, scale)
        cards.append(Card(member.label, " ".join(remarks), _tone(member.status), places[i] if places else None, paths))
    upward = f"from {shared[0]:.3g} to {shared[1]:.3g}" if is_shared else "over its own range"
    caption += f" Each runs upward {upward}, and across {time_label}."
    caption += f" The first {MOST_CARDS} of {len(members)} are shown." if len(members) > MOST_CARDS else ""
    return Gallery(title, caption, cards, max(column for _, column in places) if places else None)


def _tone(status: Status) -> str:
    return "skipped" if status.is_skipped else str(status) if status.is_usable else "failed"


def _places(labels: list[str]) -> list[tuple[int, int]]:
    """Empty unless the labels are wells that fill a good part of a plate."""
    if not all(is_well(label) and label[1].isdigit() and int(label[1:]) for label in labels):
        return []
    places = np.array([(ord(label[0]), int(label[1:])) for label in labels])
    places += 1 - places.min(0)
    is_plate = len(np.unique(places, axis=0)) == len(places) > places.max(0).prod() / 4 and places[:, 0].max() > 1
    return [(row, column) for row, column in places.tolist()] if is_plate else []


def _range(values: np.ndarray) -> Range:
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    return (low, high) if high > low else (low - (abs(low) or 1), high + (abs(low) or 1))


def _paths(drawing: _Drawing, span: Range, scale: Range) -> list[tuple[str, str]]:
    def places(times: np.ndarray, values: np.ndarray) -> list[str]:
        every = slice(None, None, -(-len(times) // _MOST_POINTS))
        xs = np.interp(times[every], span, (_MARGIN, _WIDTH - _MARGIN))
        ys = _HEIGHT - _MARGIN - (values[every] - scale[0]) / (scale[1] - scale[0]) * (_HEIGHT - 2 * _MARGIN)
        return [f"{x:.1f},{y:.1f}" for x, y in zip(xs, np.clip(ys, -1, _HEIGHT + 1), strict=True) if y == y]

    paths = []
    if drawing.line and drawing.band:
        times, (_, low, high) = drawing.line[0], drawing.band
        paths.append(("zero", places(np.array(span), np.zeros(2))))
        paths.append(("band", places(times, low) + places(times, high)[::-1]))
    if drawing.points:
        times, values = (each[~np.isnan(drawing.points[1])] for each in drawing.points)
        dots = "h0M".join(places(times, values)) + "h0" if len(times) else ""
        paths.append(("points many" if len(times) > _MANY_POINTS else "points", [dots] if dots else []))
    if drawing.line:
        paths.append(("line", places(*drawing.line)))
    return [(kind, "M" + " ".join(points)) for kind, points in paths if points]
