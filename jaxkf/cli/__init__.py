"""The `jaxkf` command."""

import sys

from jaxkf.cli.process import own_process


def main() -> None:
    """Set up this process, which the command owns, and run."""
    for stream in (sys.stdout, sys.stderr):  # a column's name may not fit the terminal's encoding
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    with own_process():
        from jaxkf.cli.commands import app

        app(prog_name="jaxkf")
