"""Keeping curves and their bands within reach.

A penalty on bending has no level to return to, so where the data are silent a curve carries on along a line and its
band widens without end. There, both are confined to the neighbourhood of the part that the data do speak of. That is
the posterior under a prior which is cut off at those limits, and it changes nothing elsewhere.

Near a bound the fitting scale is logarithmic, and the quadratic model then lets a band reach as many times up as down.
The data allow any factor down, but only a small amount up. So each side comes from secants in place of derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.optimize.newton import Newton
from jaxkf.fitting.quadratic.gaussian import factor
from jaxkf.fitting.terms.term import Moments, Reach, Term

_Z = 1.96  # standard deviations in half a 95% band
_FAINT = 0.1  # of the effect of a curve's most telling coefficients
# As shares of the range that a curve's band covers where the data speak of it:
_FOR_ESTIMATE = 0.25  # how far the curve may leave that range
_FOR_BAND = 1.25  # half the widest band, which so can always hold that range
_UNNOTICED = 2.0  # a loss of log-likelihood
_SKEWED = 0.35  # sd on a logarithmic scale, beyond which secants and derivatives differ
_SECANT_STEPS = 6
_FARTHEST = 5.0  # by which a band may grow towards a bound, on a logarithmic scale; from there on it is at the bound


def confined(moments: Moments, newton: Newton, cost: Callable[[np.ndarray], float]) -> Moments:
    """The moments with every curve within reach.

    Args:
        newton: the quadratic model, under the smoothness for the bands.
        cost: the objective, which tells whether the data mind that an estimate is moved.
    """
    jacobian = newton.local.jacobian
    curves = jacobian.tree.parameters.curves
    if not curves:
        return moments
    skew = _skew(moments, newton)
    sds = np.sqrt(np.abs(moments.covariances[:, 0])) * skew
    vector, room = moments.vector, np.full(skew.shape, np.inf)
    for term in curves:
        own = term.positions
        heard = _Heard.of(term, vector[own], sds[:, own], jacobian.norms[own])
        moved = vector.copy()
        moved[own] = np.clip(vector[own], *heard.beyond(heard.low, heard.high, _FOR_ESTIMATE))
        if np.array_equal(moved, vector) or cost(moved) < cost(vector) + _UNNOTICED:
            vector = moved
            floor, ceiling = heard.beyond(vector[own], vector[own], _FOR_BAND)
            room[:, own] = np.stack([vector[own] - floor, ceiling - vector[own]]) / _Z
    return moments._replace(vector=vector, reach=Reach(room, skew))


class _Heard(NamedTuple):
    """The extremes, on the fitting scale, of a curve's band where the data speak of it. They are NaN if nowhere."""

    term: Term
    low: np.ndarray
    high: np.ndarray

    @staticmethod
    @np.errstate(all="ignore")
    def of(term: Term, centres: np.ndarray, sds: np.ndarray, effects: np.ndarray) -> "_Heard":
        """From the coefficients (K, *shape), their sds to either side, and the lengths of their Jacobian's columns."""

        def where(is_heard: np.ndarray) -> _Heard:
            low = np.fmin.reduce(np.where(is_heard, centres - _Z * sds[0], np.nan))
            high = np.fmax.reduce(np.where(is_heard, centres + _Z * sds[1], np.nan))
            return _Heard(term, low, high)

        # A coefficient is heard if it matters about as much as any, or if the data near it would notice its range.
        is_telling = effects > _FAINT * effects.max(0)
        _, low, high = where(is_telling)
        values, low, high = (term.bounds.constrain(each) for each in (centres, low, high))
        farthest = np.maximum(values - low, high - values)
        return where(is_telling | (effects * farthest > term.bounds.derivative(centres)))

    @np.errstate(all="ignore")
    def beyond(self, low: np.ndarray, high: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
        """Two values moved apart by a share of the range: on the fitting scale or on its own, whichever is less."""
        bounds = self.term.bounds
        margin = share * (self.high - self.low)
        own_margin = share * (bounds.constrain(self.high) - bounds.constrain(self.low))
        floor = np.fmax(low - margin, bounds.unconstrain(bounds.constrain(low) - own_margin))
        ceiling = np.fmin(high + margin, bounds.unconstrain(bounds.constrain(high) + own_margin))
        return np.where(np.isnan(floor), -np.inf, floor), np.where(np.isnan(ceiling), np.inf, ceiling)


@np.errstate(all="ignore")
def _skew(moments: Moments, newton: Newton) -> np.ndarray:
    """(2, size): the factors on each coefficient's sd downwards and upwards. They are 1 unless a curve nears a bound.

    Over a step u, a parameter changes by its secant times u. With the Jacobian scaled to the secants, the band reaches
    some new u, and the two are made to agree.
    """
    jacobian, vector = newton.local.jacobian, moments.vector
    tree, parameters = jacobian.tree, jacobian.tree.parameters
    usual = _Z * np.sqrt(np.abs(moments.covariances[:, 0]))
    inward = -parameters.nearer_bound(vector)
    # The model is taken as linear in the parameter only up to the values that the curve takes elsewhere.
    to_extreme = parameters.spread(lambda term: (inward * vector)[term.positions].max(0)) - inward * vector
    is_near = parameters.bounded & ~parameters.constant & (np.minimum(usual, to_extreme) > _Z * _SKEWED)
    if not is_near.any():
        return np.ones((2, len(vector)))
    is_skewed = parameters.spread(lambda term: is_near[term.positions].any(0))

    def values(free: np.ndarray) -> np.ndarray:
        return parameters.spread(lambda term: term.bounds.constrain(free[term.positions]))

    def sds_with(secants: np.ndarray) -> np.ndarray:
        return np.sqrt(factor(jacobian.scaled(secants), newton.prior, newton.at).covariances(tree)[:, 0])

    slopes = parameters.spread(lambda term: term.bounds.derivative(vector[term.positions]))
    plain = sds_with(np.ones(len(vector)))

    def reached(steps: np.ndarray) -> np.ndarray:
        secants = (values(vector + steps) - values(vector)) / (steps * slopes)
        return usual * sds_with(np.where(is_skewed & (secants > 0) & (secants < np.inf), secants, 1)) / plain

    away = towards = usual
    for _ in range(_SECANT_STEPS):
        towards = np.clip(reached(-inward * towards), usual, usual + _FARTHEST)
        # Away from the bound the reach falls about exponentially with the step, so that takes Newton's method.
        linear = np.minimum(away, to_extreme)
        change = np.log(reached(inward * linear) / away) * away / (1 + linear)
        away = np.clip(away + change, away / 4, usual)
    factors = np.where([inward < 0, inward > 0], away, towards) / usual
    return np.where(is_skewed & np.isfinite(factors), factors, 1)
