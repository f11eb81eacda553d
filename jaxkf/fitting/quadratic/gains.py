"""How a Kalman filter's means follow its innovations, forwards and backwards, over all rows at once in NumPy."""

from functools import cached_property

import numpy as np

from jaxkf.fitting.quadratic.recurrence import accumulate


class Gains:
    """What follows from a filter's Jacobians and covariances, which a subclass supplies."""

    @property
    def transition(self) -> np.ndarray:
        """(N, n, n): F, which is zero at each series' first row."""
        raise NotImplementedError

    @property
    def sensor(self) -> np.ndarray:
        """(N, m, n): H, with zeros for the missing channels."""
        raise NotImplementedError

    @property
    def predicted(self) -> np.ndarray:
        """(N, n, n): the covariance before each update."""
        raise NotImplementedError

    @property
    def whitening(self) -> np.ndarray:
        """(N, m, m): the lower triangular W with W S W' = I, for the innovations' covariance S."""
        raise NotImplementedError

    @cached_property
    def white_sensor(self) -> np.ndarray:
        return self.whitening @ self.sensor

    @cached_property
    def gain(self) -> np.ndarray:
        """(N, n, m): how standardised innovations move the mean."""
        return self.predicted @ self.white_sensor.mT

    @cached_property
    def kept(self) -> np.ndarray:
        """(N, n, n): I - K H."""
        return np.eye(self.gain.shape[1]) - self.gain @ self.white_sensor

    @cached_property
    def carried(self) -> np.ndarray:
        """(N, n, n): how the filtered mean depends on the one before."""
        return self.kept @ self.transition

    @cached_property
    def backwards(self) -> np.ndarray:
        """(N, n, n), from the last row to the first: how a row's adjoint depends on the next row's."""
        return (np.roll(self.transition, -1, axis=0) @ self.kept).mT[::-1]

    def adjoints(self, errors: np.ndarray) -> np.ndarray:
        """(N, n, k): the pull of standardised errors (N, m, k), in a row and after it, on its predicted state."""
        return accumulate(self.backwards, (self.white_sensor.mT @ errors)[::-1])[::-1]
