"""Linear recurrences over all rows at once, in NumPy."""

from collections.abc import Callable

import numpy as np


def accumulate(transitions: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    """x_k = A_k x_(k-1) + b_k from x = 0, for A (N, n, n) and b (N, n, columns)."""
    return _scan(transitions, forcing, np.matmul)


def accumulate_covariances(transitions: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    """P_k = A_k P_(k-1) A_k' + B_k from P = 0, for A (N, n, n) and B (N, columns, n, n)."""
    return _scan(transitions, forcing, congruence)


def congruence(matrices: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """A P A' for A (N, i, j) and P (N, columns, j, j)."""
    return matrices[:, None] @ covariances @ matrices[:, None].mT


def _scan(transitions: np.ndarray, forcing: np.ndarray, apply: Callable[..., np.ndarray]) -> np.ndarray:
    """Join the rows in pairs, solve the half as long recurrence, and fill in the rows between: 2 N steps in all."""
    if len(forcing) == 1:
        return forcing
    pairs = len(forcing) // 2
    second, result = transitions[1::2], np.empty_like(forcing)
    joined = apply(second, forcing[: 2 * pairs : 2]) + forcing[1::2]
    result[1::2] = _scan(second @ transitions[: 2 * pairs : 2], joined, apply)
    result[0] = forcing[0]
    result[2::2] = apply(transitions[2::2], result[1:-1:2]) + forcing[2::2]
    return result
