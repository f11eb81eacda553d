"""The commands of `jaxkf`."""

import typer

from jaxkf.cli import demo, filter, fit, simulate
from jaxkf.cli.errors import one_clear_error

app = typer.Typer(
    help="Hidden states and time-varying parameters from noisy series.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
for command in (demo.demo, fit.fit, filter.filter, simulate.simulate):
    app.command()(one_clear_error(command))
