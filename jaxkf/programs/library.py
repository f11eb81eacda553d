"""Which code of jaxkf this process runs. A version number would miss an edit."""

import hashlib
import os
from functools import cache
from pathlib import Path


def _sources() -> list[Path]:
    return sorted(Path(__file__).parents[1].rglob("*.py"))


def _stamps() -> list[tuple[int, int]]:
    """Empty if the files cannot be read, as in an archive or in the middle of an upgrade."""
    try:
        return [(found.st_size, found.st_mtime_ns) for found in map(os.stat, _sources())]
    except OSError:
        return []


_STAMPS_AT_IMPORT = _stamps()


def is_as_imported() -> bool:
    """After an edit or an upgrade, the files are no longer what this process runs."""
    return bool(_STAMPS_AT_IMPORT) and _stamps() == _STAMPS_AT_IMPORT


@cache
def digest() -> str:
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in _sources())).hexdigest()
