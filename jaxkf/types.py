"""Names for the values that pass through the library, with their shapes. n counts states, and m channels."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, TypeAlias, Union

import numpy as np
from jax import Array
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from pandas import DataFrame, Series

# What users pass. Lists, NumPy and JAX arrays and pandas objects all count as numbers.
Numbers: TypeAlias = ArrayLike | Array
Measurements: TypeAlias = Annotated[Numbers, "rows m, or rows; NaN where missing"]
Times: TypeAlias = Annotated[Numbers | None, "rows; numbers, dates or durations; None for 0, 1, ..."]
InputRows: TypeAlias = Annotated[PyTree, "rows ...; an array, a table, a dict of these, or None"]
Seed: TypeAlias = Array | np.ndarray | int | None  # a JAX key of either style, or a whole number
CovarianceLike: TypeAlias = Annotated[Numbers | Callable, "a variance, n variances, n n, or a function giving one"]
UserParams: TypeAlias = PyTree  # of numbers, functions of time and, for `fit`, unknowns

# Inside the library.
Labelled: TypeAlias = Union["DataFrame", "Series"]
NumericArray: TypeAlias = np.ndarray | Array  # on the host or on a device
State: TypeAlias = Float[Array, " n"]
Measurement: TypeAlias = Float[Array, " m"]
Covariance: TypeAlias = Float[Array, "n n"] | Float[Array, " n"]  # its variances alone, if it is diagonal
Input: TypeAlias = PyTree  # one row of the inputs, or None
MethodState: TypeAlias = PyTree  # whatever a method carries from row to row
