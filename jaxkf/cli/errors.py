"""One line for each error, in the command line's own terms."""

import functools
import os
import re
import traceback
from collections.abc import Callable
from pathlib import Path

import typer

from jaxkf.inference.problem import TRANSPOSE
from jaxkf.tables import TableError

_WRONG_COLUMNS = (
    "Name the measured columns with --observe, and any inputs with --input. If each column is a series, add --each."
)
# How the few refusals that name an argument read as flags.
_ARGUMENTS = {"horizon=1": "--horizon 1", "more particles": "more particles (as in --method bootstrap:5000)"}
# How the table reader's options read as flags.
_FLAGS = [
    (r"dayfirst=True", "--dayfirst"),
    (r"dayfirst=False", "--monthfirst"),
    (r"across=False", "--down"),
    (r"(sort|pool|across)=True", r"--\1"),
    (r" to read_series", ""),
    (r"by= with", "--by with"),
    (  # a list becomes a repeated option: skip=[3, 4] gives skip=3 skip=4
        r"(columns|skip|missing|by)=[\[(](.*?)[\])](?=[ .,;]|$)",
        lambda m: " ".join(f"{m[1]}={x}" for x in m[2].split(", ")),
    ),
    (r"\bcolumns=", "--observe "),
    (r"\binputs=", "--input "),
    (r"\b(time|by|block|sheet|header|skip|missing|encoding|decimal)=", r"--\1 "),
]


def one_clear_error(command: Callable) -> Callable:
    """Turn a command's exceptions into one message and exit status 1. JAXKF_TRACEBACK=1 keeps the traceback."""

    @functools.wraps(command)
    def run(**options: object) -> None:
        try:
            command(**options)
        except (typer.Exit, typer.BadParameter):
            raise
        except Exception as error:
            if os.environ.get("JAXKF_TRACEBACK") == "1":
                raise
            typer.echo(printable(f"error: {describe(error, str(options.get('model', '')))}"), err=True)
            raise typer.Exit(1) from None

    return run


def printable(text: str) -> str:
    """Names from a file may hold control characters, on which a terminal would act."""
    return "".join(each if each.isprintable() or each == "\n" else " " for each in text)


def describe(error: Exception, model_spec: str) -> str:
    """The message. If the model is given as file.py:name, the line of that file where the error arose leads it."""
    text = str(error.args[0]) if isinstance(error, KeyError) and error.args else str(error)
    text = text.strip().split("\n")[0]
    if isinstance(error, TableError):
        for pattern, flag in _FLAGS:
            text = re.sub(pattern, flag, text)  # type: ignore[call-overload]
        return text
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {error.msg}"
    if isinstance(error, OSError) and error.filename:
        text = f"{error.filename}: {error.strerror}."
    advice = "".join(f"\n{note}" for note in getattr(error, "__notes__", []) if "JAX_TRACEBACK" not in note)
    text = text.replace(TRANSPOSE, _WRONG_COLUMNS)
    model_file, _, _ = model_spec.rpartition(":")
    frames = traceback.extract_tb(error.__traceback__) if model_file else []
    if own := [frame for frame in frames if Path(frame.filename).resolve() == Path(model_file).resolve()]:
        return f"{model_file}, line {own[-1].lineno}: {type(error).__name__}: {text}\n    {own[-1].line}{advice}"
    if isinstance(error, ValueError | TypeError | KeyError | OSError | ImportError):
        for argument, flag in _ARGUMENTS.items():
            text = text.replace(argument, flag)
        return text + advice
    return f"{type(error).__name__}: {text} (Set JAXKF_TRACEBACK=1 for the traceback.)"
