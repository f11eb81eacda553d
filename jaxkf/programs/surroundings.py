"""All that a compiled program depends on, besides its own function and arguments."""

import os
import platform
import sys
from functools import cache
from pathlib import Path

import jax
import jaxlib
import numpy as np
import scipy

from jaxkf.programs import library

_VARIABLES = ("XLA_FLAGS", "JAXKF_FUSE")
_FLAGS_AT_IMPORT = os.environ.get("XLA_FLAGS")  # XLA reads them only once
# JAX's options that say only what is logged or where JAX keeps its own cache.
_IDLE_OPTIONS = ("_log", "_cache", "traceback")


def surroundings() -> str:
    """Their description, which differs if any of them does."""
    options = {name: x for name, x in jax.config.values.items() if not any(word in name for word in _IDLE_OPTIONS)}
    variables = _FLAGS_AT_IMPORT, *map(os.environ.get, _VARIABLES)
    return repr((_software(), _processor(), sorted(options.items()), variables))


@cache
def _software() -> tuple[str, ...]:
    return library.digest(), jax.__version__, jaxlib.__version__, np.__version__, scipy.__version__, sys.version


@cache
def _processor() -> tuple[object, ...]:
    device = jax.devices()[0]
    return platform.machine(), _instruction_sets(), device.device_kind, device.client.platform_version


def _instruction_sets() -> list[str]:
    """Machines that share a home may differ in them. Where Linux does not list them, a machine stands for itself."""
    try:
        first_core = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
    except OSError:
        first_core = ""
    lines = [line for line in first_core.splitlines() if line.startswith(("model", "flags", "Features", "CPU part"))]
    return lines or [platform.node(), platform.processor()]
