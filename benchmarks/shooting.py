"""What a user could write instead of `fit`: multiple shooting in CasADi, with the smoothness given and no bands.

The defects between rows are weighted by the process noise, and IPOPT gets the Gauss-Newton Hessian.
"""

import casadi
import numpy as np

from benchmarks import scenarios

BENDING = 1e5  # weight on the squared second differences of the log curves, near what `fit` chooses
SUBSTEPS = 4


def fit(times, ys):
    """alpha at each row."""
    x, logs, step = casadi.SX.sym("x", 6), casadi.SX.sym("logs", 3), (times[1] - times[0]) / SUBSTEPS
    alpha, beta, alpha0 = casadi.vertsplit(casadi.exp(logs))

    def rate(x):
        made = alpha / (1 + casadi.vertcat(x[5], x[3], x[4]) ** 2) + alpha0
        return casadi.vertcat(made - x[:3], beta * (x[:3] - x[3:]))

    after = x
    for _ in range(SUBSTEPS):
        first = rate(after)
        second = rate(after + step / 2 * first)
        third = rate(after + step / 2 * second)
        after = after + step / 6 * (first + 2 * second + 2 * third + rate(after + step * third))
    flow = casadi.Function("flow", [x, logs], [after]).map(len(times) - 1)

    rows, symbol = len(times), casadi.MX.sym
    states, curves, leak, weight = (
        symbol("states", 6, rows),
        symbol("curves", 2, rows),
        symbol("leak"),
        symbol("weight"),
    )
    midpoints = casadi.vertcat((curves[:, 1:] + curves[:, :-1]) / 2, casadi.repmat(leak, 1, rows - 1))
    residuals = casadi.veccat(
        (states[3:, :] - ys.T) / scenarios.NOISE_SD,
        (states[:, 0] - scenarios.MODEL.initial.mean) / 0.1,
        weight * (states[:, 1:] - flow(states[:, :-1], midpoints)),
        BENDING**0.5 * casadi.diff(curves, 2, 1),
    )
    unknowns, factor = casadi.veccat(states, curves, leak), symbol("factor")
    jacobian = casadi.jacobian(residuals, unknowns)
    arguments = [unknowns, weight, factor, symbol("multipliers", 0)]
    gauss_newton = casadi.Function("hessian", arguments, [factor * casadi.triu(jacobian.T @ jacobian)])
    limits = {"print_level": 0, "sb": "yes", "tol": 1e-3, "max_iter": 100, "max_wall_time": 60}
    problem = {"x": unknowns, "p": weight, "f": casadi.sumsqr(residuals) / 2}
    solver = casadi.nlpsol("solver", "ipopt", problem, {"hess_lag": gauss_newton, "print_time": False, "ipopt": limits})

    guess = np.r_[np.maximum(np.hstack([ys, ys]), 1).ravel(), np.tile(np.log([700, 7]), rows), np.log(0.7)]
    found = solver(x0=guess, p=(scenarios.MODEL.dynamics.cov * step * SUBSTEPS) ** -0.5)["x"]
    return np.exp(np.ravel(found)[6 * rows : -1 : 2])
