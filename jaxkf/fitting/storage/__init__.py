"""Saved fits: a NumPy .npz archive of arrays, and a JSON tree that refers to them. Each format has its own file."""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path

import numpy as np

from jaxkf.fitting.findings import Findings
from jaxkf.fitting.storage import format1, format2, format3
from jaxkf.fitting.storage.migration import migrated

FORMAT_VERSION = 3
_READERS = {1: format1.read, 2: format2.read, 3: format3.read}


def write(path: str | os.PathLike, findings: Findings) -> None:
    """Write the newest format, replacing an existing file only with a complete one."""
    arrays: dict[str, np.ndarray] = {}
    tree = {"format": "jaxkf fit", "format_version": FORMAT_VERSION, "fit": format3.write(findings, arrays)}
    path = Path(path)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with open(draft, "xb") as file:
            np.savez_compressed(file, tree=np.frombuffer(json.dumps(tree).encode(), np.uint8), **arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike) -> Findings:
    with open(path, "rb") as file:
        try:
            arrays = np.load(file, allow_pickle=False)
            tree = json.loads(arrays["tree"].tobytes())
            if (version := tree["format_version"]) in _READERS:
                findings = _READERS[version](tree["fit"], arrays)
                return findings if version == FORMAT_VERSION else migrated(findings)
        except (ValueError, LookupError, TypeError, EOFError, OSError, zipfile.BadZipFile, zlib.error):
            raise ValueError(f"{path} is not a saved jaxkf fit, or it is damaged.") from None
    raise ValueError(f"{path} has format version {version}; this jaxkf reads up to {FORMAT_VERSION}. Upgrade jaxkf.")
