"""The `jaxkf` command."""

import sys

import typer

from jaxkf.cli import demo, filter, fit, simulate
from jaxkf.cli.errors import one_clear_error
from jaxkf.cli.process import set_up_process

app = typer.Typer(
    help="Hidden states and time-varying parameters from noisy series.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
for command in (demo.demo, fit.fit, filter.filter, simulate.simulate):
    app.command()(one_clear_error(command))


def main() -> None:
    """Set up this process, which the command owns, and run."""
    for stream in (sys.stdout, sys.stderr):  # a column's name may not fit the terminal's encoding
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    set_up_process()
    app(prog_name="jaxkf")
