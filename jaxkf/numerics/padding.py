"""Sizes rounded up, so that arrays of about the same length share one compiled program."""

import numpy as np


def padded_rows(count: int, least: int = 1) -> np.ndarray:
    """0 to count - 1, and then the last again, up to a power of two and to at least `least` rows."""
    return np.minimum(np.arange(max(1 << (count - 1).bit_length(), least)), count - 1)
