"""What a user could write instead of `fit`: multiple shooting in CasADi, with the smoothness given and no bands."""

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

    problem = casadi.Opti()
    states, curves, leak = problem.variable(6, len(times)), problem.variable(2, len(times)), problem.variable()
    midpoints = casadi.vertcat((curves[:, 1:] + curves[:, :-1]) / 2, casadi.repmat(leak, 1, len(times) - 1))
    problem.subject_to(states[:, 1:] == flow(states[:, :-1], midpoints))
    misfit = casadi.sumsqr((states[3:, :] - ys.T) / scenarios.NOISE_SD)
    start = casadi.sumsqr((states[:, 0] - scenarios.MODEL.initial.mean) / 0.1)
    problem.minimize(misfit + start + BENDING * casadi.sumsqr(casadi.diff(curves, 2, 1)))
    problem.set_initial(states, np.maximum(np.vstack([ys.T, ys.T]), 0.5))
    problem.set_initial(curves, np.log([[700.0], [7.0]]).repeat(len(times), 1))
    problem.set_initial(leak, np.log(0.7))
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    return np.exp(problem.solve().value(curves)[0])
