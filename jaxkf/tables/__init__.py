"""Reading and writing users' files."""

from jaxkf.tables.errors import TableError
from jaxkf.tables.read import read_table
from jaxkf.tables.series import read_series
from jaxkf.tables.table import Table
from jaxkf.tables.write import write_csv

__all__ = ["Table", "TableError", "read_series", "read_table", "write_csv"]
