import json
from pathlib import Path

from typer.testing import CliRunner

from jaxkf.cli.commands import app

HOSTILE = "=1+1<script>$\\frac$"


def run(*args):
    return CliRunner().invoke(app, [str(arg) for arg in args])


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())
