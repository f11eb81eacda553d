# The public names. Type checkers read this file, and so does __init__.py, to import each name on first use.
from . import classical, noise, systems
from .diagnostics.consistency import check, nees
from .diagnostics.gramians import controllability, observability
from .diagnostics.monte_carlo import monte_carlo
from .filters.bootstrap import Bootstrap
from .filters.ekf import EKF
from .filters.enkf import EnKF
from .filters.grid import Grid
from .filters.kalman_bucy import KalmanBucy
from .filters.particle_ekf import ParticleEKF
from .filters.second_order import SecondOrder
from .filters.ukf import UKF
from .fitting.data import Series
from .fitting.fit import fit
from .fitting.result import Fit, load_fit
from .fitting.terms.constant import Free
from .fitting.terms.curve import Varying
from .fitting.terms.random_effect import RandomEffect
from .importers.petab.problem import read_petab
from .importers.read_model import read_model
from .inference.batching import batch
from .inference.forecasting import forecast
from .inference.online import predict, start, update
from .inference.parallel import ParallelKalman
from .inference.simulation import simulate
from .inference.verbs import filter, log_likelihood, smooth
from .model.augment import augment
from .model.events import Event
from .model.linear import linear
from .model.pieces import ODE, Gaussian, Map, Model, Observation
from .tables import TableError, read_series, read_table

__version__: str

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
