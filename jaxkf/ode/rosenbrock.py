"""Rodas5P, a stiffly accurate Rosenbrock method of order 5(4) (Steinebach, BIT 63:27, 2023).

It needs no Newton iteration: each step takes one Jacobian J and one inverse, and each stage solves

    (1 / gamma - h J) k_i = h f(x + sum a_ij k_j, s + node_i h) + sum c_ij k_j + d_i h^2 df/ds.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkf.numerics.inverse import inverse
from jaxkf.numerics.linalg import matvec, stored
from jaxkf.numerics.row_update import with_row
from jaxkf.ode.scheme import STIFF_FLOOR, Outcome, Rate, combine, square
from jaxkf.ode.stepping import Step

_GAMMA = 0.21193756319429014
_SIXTH_ROW = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946]
_A = square(
    [
        [3.0],
        [2.849394379747939, 0.45842242204463923],
        [-6.954028509809101, 2.489845061869568, -10.358996098473584],
        [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
        _SIXTH_ROW,
        [*_SIXTH_ROW, 1],
        [*_SIXTH_ROW, 1, 1],
    ]
)
# fmt: off
_C = square([
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627],
])
# fmt: on
_NODES = np.array([0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1])
_D = np.array([_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0])
_WEIGHTS = np.array([*_SIXTH_ROW, 1, 1, 1])


@dataclasses.dataclass(frozen=True)
class Rosenbrock:
    order = 5
    floor = STIFF_FLOOR

    def step(self, rate: Rate, x: Array, step: Step, allowed: Array) -> Outcome:
        # A square root has no derivative at zero. Any finite value serves there, as the error estimate still holds.
        finite = lambda slope: stored(jnp.where(jnp.isfinite(slope), slope, 0) * step.size)
        jacobian = finite(jax.jacfwd(rate)(x, step.start))
        drift = finite(jax.jvp(lambda s: rate(x, s), (step.start,), (step.size,))[1])
        solve = stored(_GAMMA * inverse(np.eye(len(x), dtype=x.dtype) - _GAMMA * jacobian))

        def stage(ks: Array, row: tuple) -> tuple[Array, None]:
            index, a, c, node, d = row
            slope = rate(stored(x + combine(a, ks)), step.start + node * step.size)
            k = matvec(solve, stored(step.size * slope + combine(c, ks) + d * drift))
            return with_row(ks, stored(k), index), None

        rows = np.arange(len(_A), dtype=np.int32), *(each.astype(x.dtype) for each in (_A, _C, _NODES, _D))
        ks, _ = lax.scan(stage, jnp.zeros((len(_A), len(x)), x.dtype), rows)
        rounding = 4 * jnp.finfo(x.dtype).eps * matvec(jnp.abs(solve), stored(matvec(jnp.abs(jacobian), jnp.abs(x))))
        return Outcome(x + combine(_WEIGHTS, ks), error=ks[-1], rounding=rounding)
