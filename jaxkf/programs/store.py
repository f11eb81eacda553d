"""The folder of compiled programs. Whatever goes wrong with it costs only time.

Loading a program runs its code, so the folder and its files must be the user's alone.
"""

import contextlib
import dataclasses
import hashlib
import os
import tempfile
from pathlib import Path

MOST_BYTES = 256 * 2**20
_SUFFIX = ".jaxkf"  # no other file is ever deleted
_OFF = ("", "0", "off", "no", "false")
_ON = ("1", "on", "yes", "true")
_CHECKSUM = hashlib.sha256().digest_size


@dataclasses.dataclass(frozen=True)
class Store:
    """Bytes by name. Any number of processes may share it."""

    folder: Path

    @staticmethod
    def chosen() -> "Store | None":
        """The store that JAXKF_CACHE names, if it is on and private."""
        choice = os.environ.get("JAXKF_CACHE", "on")
        if choice.lower() in _OFF:
            return None
        try:
            home = _usual_home() if choice.lower() in _ON else Path(choice).expanduser()
            folder = home / "programs"  # which we make, and so can make private
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            return Store(folder) if _is_private(folder.stat()) else None
        except (OSError, RuntimeError):  # the latter if there is no home
            return None

    def read(self, name: str) -> bytes | None:
        """None if the entry is missing or damaged."""
        path = self.folder / (name + _SUFFIX)
        try:
            with path.open("rb") as file:
                if not _is_private(os.fstat(file.fileno())):
                    return None
                checksum, content = file.read(_CHECKSUM), file.read()
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # it is now the last to be deleted
        return content if checksum == _checksum(name, content) else None

    def write(self, name: str, content: bytes) -> None:
        """Readers see the entry whole or not at all."""
        with contextlib.suppress(OSError):
            descriptor, draft = tempfile.mkstemp(dir=self.folder, prefix="draft-", suffix=_SUFFIX)
            try:
                with open(descriptor, "wb") as file:
                    file.write(_checksum(name, content) + content)
                os.replace(draft, self.folder / (name + _SUFFIX))
            finally:
                Path(draft).unlink(missing_ok=True)
            self._prune()

    def _prune(self) -> None:
        """Delete the entries used longest ago, until the rest fit."""
        entries = []
        for path in self.folder.glob(f"*{_SUFFIX}"):
            with contextlib.suppress(OSError):  # another process may be doing the same
                found = path.stat()
                entries.append((found.st_mtime, found.st_size, path))
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            total += size
            if total > MOST_BYTES:
                with contextlib.suppress(OSError):
                    path.unlink()


def _usual_home() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxkf"


def _is_private(found: os.stat_result) -> bool:
    """Windows has no such modes, and keeps a user's home private by itself."""
    return not hasattr(os, "getuid") or (found.st_uid == os.getuid() and not found.st_mode & 0o077)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()
