"""A layout, with passes over its data at any vector of unknowns. Use it with float64 enabled."""

import contextlib
import dataclasses
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING, Self, TypeVar

import jax
import numpy as np

from jaxkf.fitting.layout import Layout
from jaxkf.fitting.passes.filtering import Run, Tangents
from jaxkf.fitting.passes.setup import Setting

if TYPE_CHECKING:
    from jaxkf.fitting.checks.in_use import InUse
    from jaxkf.fitting.filter_problem import FilterProblem

_REMEMBERED = 10  # results of passes, for each thread
_ROUGH_TOLERANCE = 1e-4  # the loosest for an ODE in a rough pass
_ROUGH_FACTOR = 1000  # by which a rough pass loosens the model's own tolerance

Result = TypeVar("Result")


@contextlib.contextmanager
def for_fitting() -> Iterator[None]:
    """JAX's settings for a search, which meets NaN and steps back from it, and which uncompiled would take days."""
    with jax.enable_x64(True), jax.debug_nans(False), jax.disable_jit(False):
        yield


def loosened(tolerance: float) -> float:
    """An ODE's tolerance in a rough pass."""
    return min(_ROUGH_FACTOR * float(tolerance), _ROUGH_TOLERANCE)


@dataclasses.dataclass(frozen=True, eq=False)
class FitProblem(Layout):
    """What every source of predictions provides. The defaults suit one that is no filter, such as a PEtab problem."""

    _memory: dict[int, OrderedDict] = dataclasses.field(default_factory=dict, init=False)

    @property
    def is_gaussian(self) -> bool:
        """Whether it is a Gaussian filter, which can be annealed and linearised."""
        return False

    @property
    def has_normal_errors(self) -> bool:
        return True

    @property
    def has_errors_on_data_scale(self) -> bool:
        return True

    @property
    def can_be_rough(self) -> bool:
        return True

    @property
    def notes(self) -> tuple[str, ...]:
        """On the parts of the model that the passes leave out."""
        return ()

    @property
    def incidental(self) -> frozenset[str]:
        """The unknowns about which a built-in model makes no claim."""
        return frozenset(name for name, unknown in self.unknowns.items() if unknown._is_incidental)

    def run(self, vector: np.ndarray, setting: Setting) -> Run:
        """Each row's errors."""
        raise NotImplementedError

    def exact_slopes(self, vector: np.ndarray, setting: Setting) -> Tangents:
        """The errors' derivatives in the dense columns, by forward mode."""
        raise NotImplementedError

    @property
    def filtered(self) -> "FilterProblem":
        """This problem, for what needs a filter and its states. Any other kind refuses by name."""
        raise NotImplementedError

    def in_use(self) -> "InUse":
        """What its model already has, and so needs no advice on."""
        raise NotImplementedError

    @property
    def coarse(self) -> Self:
        """The variant on which a search begins."""
        return self

    def portable(self) -> Self | None:
        """A variant for another process, if there can be one."""
        return None

    def remembered(self, name: Hashable, setting: Setting, vector: np.ndarray, compute: Callable[[], Result]) -> Result:
        """One stage often starts where another ended, so the latest results are kept."""
        memory = self._memory.setdefault(threading.get_ident(), OrderedDict())
        key = name, setting.rough and self.can_be_rough, setting.extra, setting.draw, vector.tobytes()
        if key not in memory:
            memory[key] = compute()
            if len(memory) > _REMEMBERED:
                memory.popitem(last=False)
        memory.move_to_end(key)
        return memory[key]
