"""A user's series, checked and brought to one precision."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.filters.method import Method
from jaxkf.inference.labels import aligned, is_labelled
from jaxkf.model.arguments import Columns
from jaxkf.model.calendar import Calendar, as_days
from jaxkf.model.clock import Time, split
from jaxkf.model.events import warn_of_missed
from jaxkf.model.functions import Watched
from jaxkf.model.pieces import Model
from jaxkf.model.validation import as_floats
from jaxkf.numerics.precision import without_overflow
from jaxkf.numerics.tracing import is_concrete
from jaxkf.types import InputRows, Measurements, NumericArray, Seed, Times


class Rows(NamedTuple):
    """Everything that has one entry per row."""

    ys: Array  # (T, m)
    times: Time | None  # None for 0, 1, ...
    inputs: InputRows


def precision_of(array: NumericArray) -> np.dtype:
    """The precision of a run on this array: its own, as far as JAX allows, and at least float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if array.dtype.itemsize > 4 else np.float32))


def as_rows(ys: Measurements, times: Times, inputs: InputRows, calendar: Calendar | None = None) -> Rows:
    """Check shapes, and those values that are on the host. The scan checks the rest."""
    ys, inputs = aligned(ys, times, inputs)
    ys = as_floats(ys, "ys")
    if ys.ndim not in (1, 2) or ys.size == 0:
        advice = " For several series, use jax.vmap or jaxkf.batch." if ys.ndim > 2 else ""
        raise ValueError(f"ys has shape {ys.shape}; it must be (rows, channels) or (rows,), and not empty.{advice}")
    if isinstance(ys, np.ndarray) and np.isinf(ys).any():
        row, column = np.argwhere(np.isinf(ys.reshape(len(ys), -1)))[0]
        raise ValueError(f"ys is infinite at row {row}, column {column}. Mark a missing entry with NaN.")
    dtype = precision_of(ys)
    clock = None if times is None else as_times(times, dtype, calendar)
    if clock is not None and len(clock.coarse) != len(ys):
        raise ValueError(f"times has {len(clock.coarse)} entries but ys has {len(ys)} rows. Rows of ys are times.")
    return Rows(ys if ys.dtype == dtype else ys.astype(dtype), clock, as_inputs(inputs, len(ys)))  # type: ignore[arg-type]


def as_times(times: Times, dtype: np.dtype, calendar: Calendar | None) -> Time:
    """Times (T,) in the run's precision."""
    times = as_days(times, calendar)
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"times has shape {times.shape}; it must be a vector with one entry per row.")
    if times.dtype == np.float32 and is_concrete(times):
        _refuse_rounded(np.asarray(times))
    return split(times, dtype)


def _refuse_rounded(times: np.ndarray) -> None:
    """Clock times that were already cast to float32 have lost their spacing."""
    resolution = np.spacing(np.abs(times).max())
    span = np.ptp(times)
    far_from_zero = np.abs(times).min() > max(span, 2**20 * resolution)
    is_coarse = len(times) > 1 and resolution > 0.01 * span / (len(times) - 1)  # against the mean gap
    if far_from_zero and is_coarse and (span > 0 or resolution > 1):
        raise ValueError(
            f"times is float32, which resolves only steps of {resolution:g} near {times[0]:g}. "
            "Pass the times as a NumPy float64 array, or subtract the first time before casting."
        )


def as_inputs(inputs: InputRows, count: int) -> InputRows:
    """Inputs as an array, a table's `Columns` or a dict of these, with one row per time."""
    if inputs is None:
        return None
    if isinstance(inputs, dict):
        return {name: as_inputs(value, count) for name, value in inputs.items()}
    if isinstance(inputs, Columns):
        return inputs._replace(values=as_inputs(inputs.values, count))
    if is_labelled(inputs) and inputs.ndim == 2:
        return Columns(as_inputs(as_floats(inputs, "inputs"), count), tuple(inputs.columns))
    is_integer = isinstance(inputs, np.ndarray | jax.Array) and inputs.dtype.kind in "iub"
    array = without_overflow(inputs) if is_integer else as_floats(inputs, "inputs")
    if array.shape[:1] != (count,):
        raise ValueError(f"inputs has shape {array.shape}; it must have one row per time, {count}.")
    return array


def as_key(key: Seed) -> Array:
    """A JAX key, from a key of either style or a whole number."""
    if isinstance(key, int | np.integer):
        return _key_of(key)
    if not isinstance(key, jax.Array | np.ndarray):
        raise TypeError(f"key must be jax.random.key(seed), not {type(key).__name__}.")
    return key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)  # type: ignore[arg-type, return-value]


def _key_of(seed: int | np.integer) -> Array:
    """`jax.random.key(seed)`, written out where that is simple, since it would be compiled."""
    if jax.config.jax_default_prng_impl == "threefry2x32" and 0 <= seed < 2**31:  # type: ignore[attr-defined]
        return jax.random.wrap_key_data(jax.device_put(np.array([0, seed], np.uint32)))
    return jax.random.key(seed)


def check_model(model: object) -> None:
    """Every public call starts here, which is also when values that the model's functions read may have changed."""
    Watched.expire_all()
    if not isinstance(model, Model):
        raise TypeError(f"model must be a jaxkf.Model, not {type(model).__name__}.")


def key_for(method: object, key: Seed) -> Array | None:
    """The key that a method needs, or None."""
    if not isinstance(method, Method):
        raise TypeError(f"method must be a filter such as jaxkf.EKF() or jaxkf.Bootstrap(1000), not {method!r}.")
    if method.random and key is None:
        raise ValueError(f"{type(method).__name__} draws random numbers. Pass key=jax.random.key(0).")
    return as_key(key) if method.random else None


def without_idle_start(model: Model, first_times: np.ndarray | float) -> Model:
    """Drop a `start` that is the first row's time. Integrating from it would compile the solver a second time."""
    if model.start is None or callable(model.start) or not is_concrete((model.start, first_times)):
        return model
    return model._replace(start=None) if np.all(np.asarray(first_times) == np.asarray(model.start)) else model


def first_time(rows: Rows) -> np.ndarray | float:
    """The time of the first row, or NaN if it is traced."""
    if rows.times is None:
        return 0.0
    return np.asarray(rows.times.coarse).ravel()[:1] if is_concrete(rows.times) else np.nan


def check_events(model: Model, rows: Rows) -> None:
    if model.events:
        warn_of_missed(model.events, model.start, 0.0 if rows.times is None else rows.times.coarse[:1])
