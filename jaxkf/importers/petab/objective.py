"""What a search minimises, with its derivatives by forward mode."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.importers.petab.likelihood import Likelihood
from jaxkf.importers.petab.observations import Errors
from jaxkf.importers.petab.space import Space

_NEAR_KINK = 1e-3  # standardised error, within which the Laplace cost counts as a parabola


class Quadratic(NamedTuple):
    gradient: Array
    curvature: Array  # Gauss-Newton's, for steps
    information: Array  # Fisher's, for intervals
    prior_curvature: Array  # the diagonal that both include


class Objective:
    """Minus the log-likelihood and the log priors, at a point of the space."""

    def __init__(self, likelihood: Likelihood, space: Space) -> None:
        self.likelihood, self.space = likelihood, space
        self.cost, self.expand = jax.jit(self._cost), jax.jit(self._expand)

    def _cost(self, point: Array) -> Array:
        cost = -self.likelihood(self.space.values(point)) - self.log_prior(point)
        return jnp.where(jnp.isnan(cost), jnp.inf, cost)

    def log_prior(self, point: Array | np.ndarray) -> Array:
        return (
            self.space.log_priors(point).sum() if any(each.prior for each in self.space.parameters) else jnp.zeros(())
        )

    def _errors(self, point: Array) -> tuple[Errors, Errors]:
        """With their Jacobians. Parameters that only the observables read are not carried through the solver."""
        likelihood, values = self.likelihood, self.space.values
        moving = np.flatnonzero(np.array(likelihood.moves_states)[self.space.places])
        states = lambda moved: (points := likelihood.states(values(point.at[moving].set(moved))), points)
        slopes, points = (
            jax.jacfwd(states, has_aux=True)(point[moving]) if len(moving) else (None, states(point[moving])[0])
        )

        def errors(near: Array) -> tuple[Errors, Errors]:
            shifted = (
                points
                if slopes is None
                else jax.tree.map(lambda at, slope: at + slope @ (near - point)[moving], points, slopes)
            )
            return (likelihood.errors(values(near), shifted),) * 2

        return jax.jacfwd(errors, has_aux=True)(point)[::-1]

    def _expand(self, point: Array) -> Quadratic:
        (size, _), (of_size, of_noise) = self._errors(point)
        is_laplace, gram = self.likelihood.observations.is_laplace, lambda rows, weights: (rows.T * weights) @ rows
        weights = jnp.where(is_laplace, 1 / jnp.maximum(jnp.abs(size), _NEAR_KINK), 1)
        of_prior, bend = jax.jvp(jax.grad(self.log_prior), (point,), (jnp.ones_like(point),))
        prior = jnp.diag(jnp.maximum(-bend, 0))
        of_mean = of_size + size[:, None] * of_noise
        return Quadratic(
            (weights * size) @ of_size + of_noise.sum(0) - of_prior,
            gram(of_size, weights) + gram(of_noise, ~is_laplace) + prior,
            gram(of_mean, 1) + gram(of_noise, np.where(is_laplace, 1, 2)) + prior,
            jnp.diag(prior),
        )
