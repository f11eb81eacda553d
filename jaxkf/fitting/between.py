"""Empty rows between the measured ones, at which to read the states."""

import dataclasses

import numpy as np

from jaxkf.fitting.data import Data
from jaxkf.model.pieces import ODE, Model


def with_rows_at(model: Model, data: Data, times: np.ndarray) -> tuple[Model, Data]:
    """The data with an empty row at each of these times that is new, and a model whose events pass those rows by.

    An empty row has the input of the row before. One series gets all the times, which must not precede its first row.
    Each of several gets those within its own span.
    """
    new = np.setdiff1d(times, data.times)
    if not len(new):
        return model, data
    if not isinstance(model.dynamics, ODE):
        raise ValueError(
            f"A Map has states only at its rows, and none is at time {new[0]:g}. For later ones, forecast."
        )
    places, added = [], []
    for start, own in zip(data.starts, data.split(data.times), strict=True):
        added.append(new if len(data.lengths) == 1 else new[(own[0] < new) & (new < own[-1])])
        places.append(start + np.searchsorted(own, added[-1]))
    at = np.concatenate(places)
    joined = dataclasses.replace(
        data.take(np.insert(np.arange(len(data.ys)), at, at - 1)),
        ys=np.insert(data.ys, at, np.nan, 0),
        times=np.insert(data.times, at, np.concatenate(added)),
    )
    passing = lambda event: event._replace(_idle=new) if event.at is None and event.when is None else event
    return model._replace(events=tuple(map(passing, model.events))), joined
