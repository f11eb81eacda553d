"""Reading a table of many series, for `fit`."""

import os
from collections.abc import Sequence
from pathlib import Path

from jaxkf.fitting.data import Series
from jaxkf.model.calendar import labelled
from jaxkf.tables.contents import parse
from jaxkf.tables.errors import naming
from jaxkf.tables.options import Options
from jaxkf.tables.table import calendar_of


def read_series(
    path: str | os.PathLike[str],
    *,
    by: str | Sequence[str] | None = None,
    time: str | None = None,
    columns: str | Sequence[str] | None = None,
    inputs: str | Sequence[str] | None = None,
    sheet: str | None = None,
    block: str | None = None,
    header: int | None = None,
    across: bool | None = None,
    skip: int | Sequence[int] = (),
    missing: str | Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sort: bool = False,
    pool: bool = False,
) -> dict[str, Series]:
    """Read `{label: Series}`: one for each value of the column `by`, or else one for each column.

    Labels are the file's text, in the order in which they first appear. Dates stay dates.

    Args:
        by: the column that says whose each row is, in a long table. The values of several are joined by " / ".
        inputs: columns that the model reads as `u[name]`. `missing="0"` does not apply to them.
        time, columns, and the rest: as for `read_table`. `sort` orders the rows within each series.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "mice.csv")
    ...     _ = path.write_text("mouse,day,weight\\n1,0,9\\n1,2,5\\n2,0,20\\n2,3,11\\n")
    ...     mice = read_series(path, by="mouse")
    >>> list(mice), mice["2"].times.tolist(), mice["2"].ys.tolist()
    (['1', '2'], [0.0, 3.0], [[20.0], [11.0]])
    """
    with naming(path):
        options = Options(
            by=by, time=time, columns=columns, inputs=inputs, sheet=sheet, block=block, header=header, across=across,
            skip=skip, missing=missing, encoding=encoding, decimal=decimal, dayfirst=dayfirst, sort=sort, pool=pool,
        )  # fmt: skip
        found = parse(Path(path), options).split(sort)
    return {
        label: Series(table.values, times=labelled(table.times, calendar_of(table)), inputs=inputs or None)
        for label, (table, inputs) in found.items()
    }
