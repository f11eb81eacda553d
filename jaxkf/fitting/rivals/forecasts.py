"""Score tests for a fit to forecasts, whose model is only roughly right, and is not to be judged by likelihood."""

import numpy as np

from jaxkf.fitting.objectives.multi_step import MultiStep
from jaxkf.fitting.objectives.objective import Objective
from jaxkf.fitting.passes.setup import PLAIN
from jaxkf.fitting.quadratic.tree import table
from jaxkf.fitting.rivals.effects import Curves, Effects, regress


def forecast_lead(objective: Objective, effects: Effects, kept: Curves, curves: Curves) -> float:
    """By how much the merit of `curves` exceeds that of `kept`, which are some of them.

    The forecasts' errors overlap and follow patterns. The sandwich says how many times noisier that makes the added
    curves' scores, and the data count for so much less.
    """
    path = effects.model.start
    objective = MultiStep(effects.model.problem, PLAIN, objective.insists, objective.horizon, objective.redundancy)
    point = objective(effects.model.vector)
    local = objective.expand(point)
    to_centres = [(name, (centre - path.values[name])[..., None]) for name, centre in effects.centres.items()]
    errors = local.residuals - np.hstack([objective.response(point, *change) for change in to_centres]).sum(1)
    columns = effects.of(curves)
    responses = [objective.response(point, effect.name, effect.design) for effect in columns]

    is_added = [effect.curve is not None and effect.curve not in kept for effect in columns]
    typical = [each * effect.spectra.mean(0) for each, effect in zip(responses, columns, strict=True)]
    dispersion = objective.dispersion_of(
        point, np.hstack([each for each, flag in zip(typical, is_added, strict=True) if flag])
    )

    def evidence(chosen: list[int]) -> float:
        rows = np.column_stack([*(responses[number] for number in chosen), errors]) / dispersion**0.5
        series = local.jacobian.series * columns[0].per_series
        by_series = np.vstack([rows, 0 * rows[0]])[table(series, np.arange(len(rows)), series.max() + 1)]
        return regress(by_series, [columns[number] for number in chosen], {}).evidence

    others = [number for number, flag in enumerate(is_added) if not flag]
    added_cost = sum(1 + shapes.cost for scalar, shapes in curves.items() if scalar not in kept)
    return evidence(list(range(len(columns)))) - evidence(others) - added_cost
