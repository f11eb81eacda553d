"""Fast differentiable filters in JAX: hidden states and time-varying parameters from noisy, partial series."""

from jaxkf import classical, noise, systems
from jaxkf.diagnostics.consistency import check, nees
from jaxkf.diagnostics.gramians import controllability, observability
from jaxkf.diagnostics.monte_carlo import monte_carlo
from jaxkf.filters.bootstrap import Bootstrap
from jaxkf.filters.ekf import EKF
from jaxkf.filters.enkf import EnKF
from jaxkf.filters.grid import Grid
from jaxkf.filters.kalman_bucy import KalmanBucy
from jaxkf.filters.particle_ekf import ParticleEKF
from jaxkf.filters.second_order import SecondOrder
from jaxkf.filters.ukf import UKF
from jaxkf.fitting.data import Series
from jaxkf.fitting.fit import fit
from jaxkf.fitting.result import Fit, load_fit
from jaxkf.fitting.terms.constant import Free
from jaxkf.fitting.terms.curve import Varying
from jaxkf.fitting.terms.random_effect import RandomEffect
from jaxkf.importers.petab.problem import read_petab
from jaxkf.importers.read_model import read_model
from jaxkf.inference.batching import batch
from jaxkf.inference.forecasting import forecast
from jaxkf.inference.online import predict, start, update
from jaxkf.inference.parallel import ParallelKalman
from jaxkf.inference.simulation import simulate
from jaxkf.inference.verbs import filter, log_likelihood, smooth
from jaxkf.model.augment import augment
from jaxkf.model.events import Event
from jaxkf.model.linear import linear
from jaxkf.model.pieces import ODE, Gaussian, Map, Model, Observation
from jaxkf.tables import TableError, read_series, read_table

__version__ = "0.1.0"

__all__ = [
    "EKF",
    "ODE",
    "UKF",
    "Bootstrap",
    "EnKF",
    "Event",
    "Fit",
    "Free",
    "Gaussian",
    "Grid",
    "KalmanBucy",
    "Map",
    "Model",
    "Observation",
    "ParallelKalman",
    "ParticleEKF",
    "RandomEffect",
    "SecondOrder",
    "Series",
    "TableError",
    "Varying",
    "augment",
    "batch",
    "check",
    "classical",
    "controllability",
    "filter",
    "fit",
    "forecast",
    "linear",
    "load_fit",
    "log_likelihood",
    "monte_carlo",
    "nees",
    "noise",
    "observability",
    "predict",
    "read_model",
    "read_petab",
    "read_series",
    "read_table",
    "simulate",
    "smooth",
    "start",
    "systems",
    "update",
]
