"""Keeping a name as text in a spreadsheet, in a way that reading undoes."""

import re

from jaxkf.tables.cells import is_text

# A spreadsheet set to another separator starts a new cell after a semicolon or a tab, even inside quotes.
_INNER = r"""(?=[ "]*[-=+@'])"""
_BEFORE_FORMULA = re.compile(rf"(?<=[;\t\n]){_INNER}")
_GUARD = re.compile(rf"^'|(?<=[;\t\n])'{_INNER}")


def escape(name: str, is_name: bool = True) -> str:
    """Put an apostrophe before what could be taken for a formula; in a name, also for a number, a date or no value."""
    guarded = _BEFORE_FORMULA.sub("'", name)
    is_plain = name[:1].isalpha() and is_text(name) if is_name else name[:1].isalnum()
    return guarded if is_plain else f"'{guarded}"


def unescape(cell: str) -> str:
    name = _GUARD.sub("", cell)
    return name if escape(name) == cell else str(cell)
