"""Families of measurement noise, for `Observation(fn, noise=...)`.

Each argument is a number, an array over the channels, the name of a parameter, or a function (x, p, t, u).
"""

from jaxkf.noise.censored import Censored
from jaxkf.noise.correlated import Correlated
from jaxkf.noise.counts import NegativeBinomial, Poisson
from jaxkf.noise.normal import LogNormal, Normal
from jaxkf.noise.student import StudentT

__all__ = ["Censored", "Correlated", "LogNormal", "NegativeBinomial", "Normal", "Poisson", "StudentT"]
