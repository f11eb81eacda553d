"""Fast differentiable filters in JAX: hidden states and time-varying parameters from noisy, partial series."""

import lazy_loader

from jaxkf.programs import library as _library  # noqa: F401  # which notes the state of the files before any other is read

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
