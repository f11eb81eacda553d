"""Whether a run succeeded and, if not, where and why it failed."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxkf.filters.method import Fault, first_fault
from jaxkf.numerics.node import Node
from jaxkf.numerics.tracing import is_concrete

_NO_COVARIANCE = "is not a covariance. It must be finite, symmetric and positive semidefinite."
_CAUSES = {
    Fault.DYNAMICS: "the dynamics gave a value that is not finite. Check their fn, the parameters and the inputs.",
    Fault.INTEGRATION: (
        "the ODE could not be integrated up to this row: it is stiff, unstable at this step size, or not finite, "
        "or it crosses a threshold over 64 times. "
        'Use solver="stiff" or a smaller max_step, raise max_steps, or check the dynamics\' fn and the parameters.'
    ),
    Fault.OBSERVATION: "the observation is not finite, or its cov is invalid, where the state now lies. Check both.",
    Fault.IMPOSSIBLE: (
        "the measurement is impossible under the model. Check the row, allow more noise, or use more particles."
    ),
    Fault.VARIANCE: "rounding made a variance negative. Use square_root=True or float64.",
    Fault.OFF_GRID: "the whole density has left the grid. Widen lower and upper.",
    Fault.SMOOTHER: "the smoother gave a value that is not finite. Use square_root=True or float64.",
    Fault.ROUNDING: (
        "a variance shrank by more digits than there are, as after a very wide prior, so what follows is inexact. "
        "Use EKF(square_root=True) or float64, or a narrower initial cov."
    ),
    Fault.DATA: "ys holds an infinite value. Mark a missing entry with NaN.",
    Fault.TIMES: "times goes backwards or is not finite. Sort the rows by time.",
    Fault.INITIAL: f"the initial mean is not finite, or the initial cov {_NO_COVARIANCE}",
    Fault.DYNAMICS_COV: f"the dynamics' cov {_NO_COVARIANCE}",
    Fault.OBSERVATION_COV: f"the observation's cov {_NO_COVARIANCE}",
    Fault.NOISELESS: "a channel has no noise, and this method must divide by its variance. Use EKF or UKF.",
    Fault.OUTSIDE_SUPPORT: (
        "ys holds a value that its noise cannot give: a negative count, or for LogNormal one that is not positive. "
        "Mark it as missing with NaN, or use Censored."
    ),
    Fault.NOISE_ARGUMENT: "an argument of the noise is out of range. A scale, timescale, df and size must be positive.",
    Fault.START: "the model's start is after the first row. Make it earlier, or give a fitted one an upper bound.",
    Fault.INPUTS: "inputs is not finite, here or in the row before. Only ys may have gaps; fill those of inputs.",
}


class Status(Node):
    """The outcome of a run, which also passes through `jit` and `vmap`.

    Attributes:
        row: the first row that failed, counted from 0, or -1.
        code: 0, or a number for the cause; `message` puts it in words.

    >>> Status.fine().message
    'ok'
    """

    row: Array | int
    code: Array

    @staticmethod
    def fine() -> "Status":
        return Status(jnp.int32(-1), jnp.int32(Fault.NONE))

    @staticmethod
    def fine_on_host() -> "Status":
        """`fine`, for results that NumPy computed."""
        return Status(*jax.device_put((np.int32(-1), np.int32(Fault.NONE))))

    @property
    def ok(self) -> Array:
        """Whether nothing failed."""
        return self.code == 0

    @property
    def message(self) -> str:
        """The cause and the remedy. For a batch, those of the first run that failed."""
        codes, rows = np.asarray(self.code), np.asarray(self.row)
        if not codes.any():
            return "ok"
        first = tuple(int(i) for i in np.argwhere(codes)[0]) if codes.ndim else ()
        batch = f"{np.count_nonzero(codes)} of {codes.size} runs failed, the first at index {first}. " if first else ""
        return f"{batch}At row {rows[first]}, {_CAUSES[Fault(int(codes[first]))]}"

    def __repr__(self) -> str:
        return f"Status({self.message!r})" if is_concrete(self) else "Status(traced)"

    def __bool__(self) -> bool:
        return not np.asarray(self.code).any()

    def _note(self, row: Array | int, fault: Array) -> "Status":
        """Record a fault unless there was one before."""
        fresh = self._has_results & (fault != 0)
        return Status(jnp.where(fresh, row, self.row), jnp.where(fresh, fault, self.code))

    def _note_rounding(self, row: Array | int, rounded: Array | None) -> "Status":
        return self if rounded is None else self._note(row, first_fault((self.ok & rounded, Fault.ROUNDING)))

    @property
    def _has_results(self) -> Array:
        """Whether the run went through, if only with few digits."""
        return self.ok | (self.code == Fault.ROUNDING)


def status_in(result: PyTree) -> Status | None:
    """The status in a compiled verb's result, which holds it as a field or as its last entry."""
    found = result[-1] if isinstance(result, tuple) else getattr(result, "status", None)
    return found if isinstance(found, Status) else None


def announce(status: Status, stacklevel: int = 3) -> None:
    """Outside `jit` and `vmap`, raise on bad input and warn of a failure. Inside, the status is all there is."""
    if not is_concrete(status.code) or not (code := np.asarray(status.code).max()):
        return
    if code >= Fault.DATA:
        raise ValueError(status.message)
    warnings.warn(status.message, RuntimeWarning, stacklevel=stacklevel)
