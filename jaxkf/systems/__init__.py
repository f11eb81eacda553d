"""Built-in models. Each is a function that returns `(model, params)`."""

from collections.abc import Callable

from jaxkf.systems.cubic_sensor import cubic_sensor
from jaxkf.systems.ecg import ecg
from jaxkf.systems.growth import growth, growth_for
from jaxkf.systems.henon import henon
from jaxkf.systems.lorenz import lorenz
from jaxkf.systems.repressilator import repressilator
from jaxkf.systems.repressilator_start import repressilator_for
from jaxkf.systems.rhythms.model import rhythm
from jaxkf.systems.rhythms.start import rhythm_for
from jaxkf.systems.rings.start import repressilator_cell_for

BUILT_IN: dict[str, Callable] = {
    "repressilator": repressilator,
    "growth": growth,
    "rhythm": rhythm,
    "cubic_sensor": cubic_sensor,
    "ecg": ecg,
    "henon": henon,
    "lorenz": lorenz,
}

__all__ = [
    "cubic_sensor",
    "ecg",
    "growth",
    "growth_for",
    "henon",
    "lorenz",
    "repressilator",
    "repressilator_cell_for",
    "repressilator_for",
    "rhythm",
    "rhythm_for",
]
