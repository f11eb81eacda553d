"""Keep BLAS to one thread while a fit's matrices are small. Its other threads would only spin beside the work."""

import contextlib
from functools import cache
from typing import TYPE_CHECKING

from jaxkf.fitting.problem import FitProblem

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_SMALL = 200  # states and dense unknowns


def blas_threads(problem: FitProblem) -> contextlib.AbstractContextManager:
    """A context that restores the number of threads when it ends."""
    if problem.roles.states + len(problem.tree.dense) > _SMALL:
        return contextlib.nullcontext()
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401  # it brings a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
