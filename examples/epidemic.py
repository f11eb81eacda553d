"""A model that is not built in: an epidemic's transmission rate, as a curve, from daily case counts."""

import jax
import jax.numpy as jnp
import numpy as np
from _common import panels, parser, save

import jaxkf

POPULATION, RECOVERY = 83e6, 1 / 7  # a case is reported, and stops infecting, after a week on average


def sir(x, p, t, weekday):
    susceptible, log_infectious = x  # a share, and a count
    infections = p["beta"] * susceptible
    return jnp.stack([-infections * jnp.exp(log_infectious) / POPULATION, infections - RECOVERY])


def log_cases(x, p, t, weekday):
    return jnp.log(RECOVERY) + x[1] + jnp.append(p["weekday"], -p["weekday"].sum())[weekday]


model = jaxkf.Model(
    jaxkf.ODE(sir, cov=[0, 1e-5], solver="rk4"),
    jaxkf.Observation(log_cases, cov=lambda x, p, t, u: p["noise_sd"] ** 2 + 1 / (1 + RECOVERY * jnp.exp(x[1]))),
    jaxkf.Gaussian([1.0, 5.0], cov=[0, 4.0]),
)


def main(argv=None):
    args = parser(__doc__, file="a table of dates, with each day's new cases in its last column").parse_args(argv)
    if args.file:
        table = jaxkf.read_table(args.file)
        days, cases = table.times, table.values[:, -1]
    else:
        print("No file was given, so this is a simulated stand-in, whose rate falls from 0.3 to 0.1 near day 40.")
        days, rate = np.arange(120.0), lambda t: 0.2 - 0.1 * jnp.tanh((t - 40) / 8)
        truth = {"beta": rate, "weekday": 0.3 * np.sin(np.arange(6)), "noise_sd": 0.15}
        path = jaxkf.simulate(model, truth, jax.random.key(0), times=days, inputs=days.astype(int) % 7)
        cases = np.exp(path.observations[:, 0])

    unknowns = {"beta": jaxkf.Varying(0.2, lower=0), "weekday": jaxkf.Free(np.zeros(6)), "noise_sd": jaxkf.Free(0.3, 0)}
    ys, weekdays = np.log(np.where(cases > 0, cases, np.nan)), days.astype(int) % 7
    fit = jaxkf.fit(model, unknowns, ys, times=days, inputs=weekdays)
    print(fit)

    states = fit.smooth().mean
    figure, (top, bottom) = panels(2, 1, sharex=True)
    top.semilogy(days, np.exp(ys), ".", color="0.6", label="reported cases")
    top.semilogy(days, RECOVERY * np.exp(states[:, 1]), label="smoothed, without the weekly cycle")
    fit.plot("beta", ax=bottom).set(xlabel="day", ylabel="transmission rate, per day")
    bottom.axhline(RECOVERY, color="black", linestyle="--", linewidth=1, label="cases neither grow nor shrink")
    save(figure, args.out, "epidemic")
    return fit


if __name__ == "__main__":
    main()
