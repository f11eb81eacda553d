"""Read a file as a user would, who does what each refusal says first."""

import ast
import re

from jaxkf import TableError, read_series

_OPTION = re.compile(r"\b(\w+)=('[^']*'|\[[^\]]*\]|\w+)")


def following_advice(path, most=1, **options):
    """The series, and the options that the refusals led to."""
    for _ in range(most):
        try:
            return read_series(path, **options), options
        except TableError as error:
            name, value = _OPTION.search(str(error)).groups()
            options = options | {name: ast.literal_eval(value)}
    return read_series(path, **options), options
