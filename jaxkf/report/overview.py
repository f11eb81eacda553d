"""The report on many series: one table of their results, and one page."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxkf.fitting import summary
from jaxkf.fitting.checks.concern import Concern, Severity
from jaxkf.fitting.checks.verdict import Verdict
from jaxkf.fitting.findings import Findings
from jaxkf.fitting.view import View
from jaxkf.report import figures, thumbnails
from jaxkf.report.axes import ESTIMATE
from jaxkf.report.files import fit_summary, save_fit, write_series, write_summary
from jaxkf.report.member import Member, Status
from jaxkf.report.page import Page, Run, Sheet, estimates_sheet
from jaxkf.report.source import Source
from jaxkf.tables import write_csv
from jaxkf.tables.errors import listed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_GALLERIES = 4  # of channels, and of curves
_MOST_LABELLED = 24  # series that are named on the axis of a ranking
_LONGEST_LABEL = 12  # characters
_MOST_ROWS = 2000
_NO_LINE = summary.Line("", np.nan, np.nan, np.nan, np.nan, "")


@dataclasses.dataclass(frozen=True)
class Overview:
    source: Source
    members: Sequence[Member]
    view: View | None = None  # of the fit, if the series were fitted together
    notes: Sequence[str] = ()
    cautions: Sequence[Concern] = ()

    @property
    def fit(self) -> Findings | None:
        return self.view.fit if self.view else None

    @property
    def converged(self) -> bool:
        """Whether the run came to its end, with results to use."""
        statuses = {member.status for member in self.members}
        return Status.NOT_FITTED not in statuses and any(status.is_usable for status in statuses)

    @property
    def reading(self) -> list[str]:
        """How the data were read, in words."""
        is_long = self.source.by or not self.source.file
        rows = sum(len(member.times) for member in self.members) if is_long else len(self.members[0].times)
        return self.source.sentences(rows, len(self.members))

    @property
    def sentences(self) -> list[str]:
        """The findings, in words."""
        counts = Counter(member.status for member in self.members)
        tally = ", ".join(f"{counts[status]} {status}" for status in Status if counts[status])
        said = [f"The series were fitted {'together' if self.fit else 'one by one'}: {tally}."]
        by_curve = defaultdict(list)
        for member in self.members:
            if member.ranking:
                by_curve[member.ranking[0].name].append(member.label)
        said += [f"The best explanation is that {name} varies in {listed(own)}." for name, own in by_curve.items()]
        return [*said, *(summary.sentences(self.fit, members=False) if self.fit else ()), *self.notes]

    @property
    def verdict(self) -> Verdict:
        return Verdict.of([*self.cautions, *(self.fit.concerns if self.fit else self._status_concerns())])

    def _status_concerns(self) -> Iterator[Concern]:
        tried = [member for member in self.members if not member.status.is_skipped]
        if not any(member.status.is_usable for member in tried):
            why = f" {tried[0].label}: {tried[0].message}" if tried else " All were skipped; the table says why."
            yield Concern("no-series", Severity.UNUSABLE, f"No series has a result to use.{why}")
        said = {
            Status.NOT_FITTED: "were not fitted, as the run was interrupted",
            Status.FAILED: "failed",
            Status.NOT_CONVERGED: "did not converge",
            Status.CAUTION: "need a closer look",
        }
        for status, words in said.items():
            if flagged := [member.label for member in tried if member.status is status]:
                is_few = status is Status.CAUTION and 4 * len(flagged) <= len(tried)
                advice = f"The table says why. For the full report on one, add --series {flagged[0]!r}."
                problem = f"{len(flagged)} of {len(tried)} series {words}: {listed(flagged)}."
                code = f"series-{status.replace(' ', '-')}"
                yield Concern(code, Severity.REMARK if is_few else Severity.CAUTION, problem, advice)

    @property
    def quantities(self) -> dict[str, list[summary.Line]]:
        """For each estimated or derived quantity, its line in every series."""
        lines = [{line.name: line for line in member.lines} for member in self.members]
        names = dict.fromkeys(name for own in lines for name in own)
        return {name: [own.get(name, _NO_LINE) for own in lines] for name in names}

    @property
    def curve_names(self) -> list[str]:
        return list(dict.fromkeys(name for member in self.members for name in member.curves))

    def cells(self, most: int | None = None) -> list[list[str]]:
        """The table as text, with its heading and up to `most` quantities."""
        quantities = dict(list(self.quantities.items())[:most])
        rows = [
            [member.label, str(member.status), *(_with_interval(own[i]) for own in quantities.values()), member.message]
            for i, member in enumerate(self.members)
        ]
        return [["series", "status", *quantities, ""], *rows]


def _with_interval(line: summary.Line) -> str:
    if np.isnan(line.estimate):
        return ""
    return "{} ({} to {})".format(*(summary.rounded(x, line.stderr) for x in (line.estimate, line.low, line.high)))


def page_of(overview: Overview, run: Run) -> Page:
    sheets = [estimates_sheet(overview.fit, members=False)] if overview.fit else []
    sheets.append(_series_sheet(overview))
    galleries = _galleries(overview)
    return Page(run, overview.verdict, overview.reading, overview.sentences, sheets, _plots(overview), galleries)


def _series_sheet(overview: Overview) -> Sheet:
    members = overview.members
    heading, *rows = overview.cells()
    skipped_last = sorted(range(len(members)), key=lambda i: members[i].status.is_skipped)[:_MOST_ROWS]
    more = f" The first {_MOST_ROWS} are shown." if len(members) > _MOST_ROWS else ""
    return Sheet("Each series", f"Estimates with 95% intervals.{more}", [heading, *(rows[i] for i in skipped_last)])


def _galleries(overview: Overview) -> list[thumbnails.Gallery]:
    members, source = overview.members, overview.source
    ends = np.array([min(member.times[0] for member in members), max(member.times[-1] for member in members)])
    if source.is_dated:
        first, last = source.dates(ends)
    else:
        first, last = (summary.rounded(end, np.ptp(ends) / 10, 3) for end in ends)
    across = f"{source.time_label} from {first} to {last}"
    titles = [f"Data: {name}" for name in source.names] if len(source.names) > 1 else ["Data"]
    galleries = [thumbnails.of_channel(members, j, title, across) for j, title in enumerate(titles[:_MOST_GALLERIES])]
    galleries += [thumbnails.of_curve(members, name, across) for name in overview.curve_names[:_MOST_GALLERIES]]
    return galleries


def _plots(overview: Overview) -> Iterator[figures.Plot]:
    ranked = {name: _ranked(lines, overview.members) for name, lines in overview.quantities.items()}
    if names := [name for name, lines in ranked.items() if len(lines) > 1]:
        caption = "Each series' estimate with its 95% interval, which goes on beyond an arrowhead."
        yield figures.plot("Across the series", caption, names, lambda i, ax: _draw_ranked(ranked[names[i]], ax))
    view = overview.view
    if view and view.fit.checks:
        shared = [term for term in view.estimates.parameters.curves if not term.per_series]
        labels = [entry.label for term in shared for entry in term.entries()]
        yield from figures.curves(view, overview.source, labels, {})
        yield from figures.explanations(view)
        yield from figures.residuals(view.fit.checks, view.problem.data.times, overview.source)
        yield from figures.correlations(view)


def _ranked(lines: list[summary.Line], members: Sequence[Member]) -> list[summary.Line]:
    """The usable estimates of one quantity in rising order, each named after its series."""
    usable = [
        line._replace(name=member.label)
        for line, member in zip(lines, members, strict=True)
        if member.status.is_usable and np.isfinite(line.estimate)
    ]
    return sorted(usable, key=lambda line: line.estimate)


def _draw_ranked(lines: list[summary.Line], ax: "Axes") -> None:
    """Very wide intervals are cut, or they would flatten the rest."""
    value, low, high = np.array([(line.estimate, line.low, line.high) for line in lines]).T
    rank = np.arange(1, len(value) + 1)
    margin = max(np.ptp(value), np.median(np.nan_to_num(high - low, posinf=0)))
    bottom = np.maximum(low, value[0] - margin)
    top = np.minimum(high, value[-1] + margin)
    ax.vlines(rank, bottom, top, color=ESTIMATE, alpha=0.4)
    ax.plot(rank, value, ".", color=ESTIMATE, markersize=3)
    for end, is_cut, arrowhead in ((bottom, bottom > low, "v"), (top, top < high, "^")):
        ax.plot(rank[is_cut], end[is_cut], arrowhead, color=ESTIMATE, markersize=4)
    if len(lines) <= _MOST_LABELLED:
        names = [line.name[:_LONGEST_LABEL].replace("$", r"\$") for line in lines]
        ax.set_xticks(rank, names, rotation=90 if max(map(len, names)) > 2 else 0, fontsize="small")
        ax.set_xlabel("series, in rising order")
    else:
        ax.set_xlabel("rank among the series")
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]


def write_overview(overview: Overview, run: Run, folder: Path) -> None:
    members, view = overview.members, overview.view
    _write_results(overview, folder / "results.csv")
    _write_curves(overview, folder / "curves.csv")
    (folder / "report.html").write_text(page_of(overview, run).html(), encoding="utf-8")
    content = {"converged": overview.converged, "channels": overview.source.names, "sentences": overview.sentences}
    if view:
        save_fit(view, overview.verdict, folder)
        content = fit_summary(view) | content
    series = {
        member.label: {
            "status": str(member.status),
            "message": member.message,
            "parameters": summary.by_name(member.lines),
            "ranking": [each._asdict() for each in member.ranking],
        }
        for member in members
    }
    write_summary(folder, run, overview.verdict, content | {"read": overview.source.summary(), "series": series})


def _write_results(overview: Overview, path: Path) -> None:
    members = overview.members
    columns: dict[str, list] = {
        "series": [each.label for each in members],
        "status": [str(each.status) for each in members],
    }
    for name, lines in overview.quantities.items():
        for end, field in {"": "estimate", "_stderr": "stderr", "_low": "low", "_high": "high"}.items():
            columns[_unused(name + end, columns)] = [getattr(line, field) for line in lines]
    if not overview.fit:
        columns[_unused("log_likelihood", columns)] = [member.log_likelihood for member in members]
    if any(member.ranking for member in members):
        best = [member.ranking[0] if member.ranking else None for member in members]
        columns[_unused("varies", columns)] = [each.name if each else "" for each in best]
        columns[_unused("varies_weight", columns)] = [each.weight if each else np.nan for each in best]
    columns[_unused("message", columns)] = [member.message for member in members]
    write_csv(path, list(columns), list(columns.values()))


def _unused(name: str, taken: dict) -> str:
    """The name, with as many underscores after it as make it new."""
    return _unused(f"{name}_", taken) if name in taken else name


def _write_curves(overview: Overview, path: Path) -> None:
    names = overview.curve_names
    if members := [member for member in overview.members if member.curves]:
        absent = lambda member: np.full((3, len(member.times)), np.nan)
        values = np.hstack([np.vstack([each.curves.get(name, absent(each)) for name in names]) for each in members])
        labels = np.repeat([member.label for member in members], [len(member.times) for member in members])
        times = np.concatenate([member.times for member in members])
        titles = [name + end for name in names for end in ("", "_low", "_high")]
        write_series(path, overview.source, times, titles, values.T, labels)
