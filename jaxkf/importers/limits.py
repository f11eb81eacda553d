"""What an imported file may hold, and the errors for what it may not."""

import contextlib
import importlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

MOST_BYTES = 50_000_000
MOST_DEPTH = 200  # of elements or brackets inside each other
MOST_OPERATIONS = 100_000  # in a model's formulas, with its functions written out
MOST_STATES = 500
_MOST_OPERATORS = 25 * MOST_DEPTH  # in one formula that is given as text


class Unsupported(ValueError):
    """A valid file that uses something that jaxkf does not simulate."""

    def __init__(self, what: str, remedy: str = "") -> None:
        super().__init__(f"{what}, which jaxkf does not support. {remedy}".rstrip())


@contextlib.contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name before each refusal."""
    try:
        yield
    except (ValueError, RecursionError) as error:
        problem = error if isinstance(error, ValueError) else "it is nested too deeply."
        raise ValueError(f"{Path(path).name}: {problem}") from None


def optional(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"Reading SBML, Antimony and PEtab needs jaxkf's sbml extra, and {module} is missing. "
            'Run pip install ".[sbml]" in jaxkf\'s folder, or pip install python-libsbml antimony petab.'
        ) from error


def read_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise ValueError(f"it is over the limit of {MOST_BYTES:,} bytes.")
    return data


def read_text(path: Path) -> str:
    """Guess the encoding. Identifiers are ASCII, so a wrong guess can only garble names and comments."""
    data = read_bytes(path)
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        return data.decode("utf-16", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def check_brackets(text: str) -> None:
    """Refuse deep nesting and very long formulas. The parsers are recursive, and these would crash the process."""
    depth = 0
    for bracket in re.findall(r"[()]", text):
        depth = depth + 1 if bracket == "(" else max(depth - 1, 0)
        if depth > MOST_DEPTH:
            raise ValueError(f"brackets are nested more than {MOST_DEPTH} deep.")
    statements = re.split(r"[;\n]", text.replace("\\\n", ""))
    if any(len(re.findall(r"[-+*/^!&|<>%]", statement)) > _MOST_OPERATORS for statement in statements):
        raise ValueError(f"a formula has more than {_MOST_OPERATORS:,} operators.")
