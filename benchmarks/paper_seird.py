"""Song et al. (2021): the reproduction number, one-step errors and the 30-day forecast."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
from data_folder import DATA
from paper_data import us_compartments

import jaxkf
from jaxkf.models import Seird, forecast_compartments, seird_least_squares

LEVELS, RATES = ["active", "recovered", "dead"], ["infection_rate", "recovery_rate", "death_rate"]
# name: (day 0, the last day, the paper's RMSE for its filter, and for least squares)
EXPERIMENTS = {
    "Wuhan": ("2020-01-24", "2020-04-16", (242, 814, 41), (1670, 2512, 44)),
    "US": ("2020-02-15", "2020-07-30", (38010, 20907, 1245), (45273, 36407, 7110)),
}
TRUE_RATES = (0.25, 0.08, 0.01)


@functools.cache
def real_data(name):
    if name == "Wuhan":
        # Each row is dated the morning after the day that it counts.
        return jaxkf.read(DATA / "wuhan" / "wuhan-hdu-gbk.csv", population=6.2e6)
    return us_compartments(EXPERIMENTS["US"][0], 329.5e6)


def reported(panel):
    confirmed, recovered, dead = (panel.compartments[n][0] for n in ("confirmed", *LEVELS[1:]))
    return np.c_[confirmed - recovered - dead, recovered, dead]


def estimates(fit):
    """The filtered means, with one row a day from day 0."""
    return pd.DataFrame({name: band.mean[0] for name, band in fit.tracking.states.items()})


def one_step(fit):
    """Each day's levels as predicted from the state and the rates of the day before."""
    past = estimates(fit).shift()
    recoveries, deaths = past.recovery_rate * past.active, past.death_rate * past.active
    active = past.active + fit.model.incubation_rate * past.exposed - recoveries - deaths
    return np.c_[active, past.recovered + recoveries, past.dead + deaths]


def naive(levels, ahead):
    """The last week's mean daily change, continued."""
    return levels[-1] + np.arange(1, ahead + 1)[:, None] * (levels[-1] - levels[-8]) / 7


def first_day_below_one(fit):
    """The first day after its peak on which the reproduction number is below 1, if any."""
    number = estimates(fit).reproduction_number
    below = number[number.idxmax() :] < 1
    return int(below.idxmax()) if below.any() else None


def simulated(runs=20, days=90, people=5e6):
    """Seeded Poisson epidemics with constant rates."""
    (beta, gamma, mu), rng = TRUE_RATES, np.random.default_rng(0)
    states = [np.tile([[200], [200], [0], [0]], runs)]
    for _ in range(days):
        e, i, r, d = states[-1]
        a, b, c, f = rng.poisson(
            [beta * (1 - (e + i + r + d) / people) * i, 0.2 * e, gamma * i, mu * i]
        )
        states.append(np.array([e + a - b, i + b - c - f, r + c, d + f]))
    levels = np.array(states, float).transpose(1, 2, 0)[1:]
    return jaxkf.Panel(
        tuple(f"run {k}" for k in range(runs)),
        pd.date_range("2020-01-01", periods=days + 1),
        np.diff(levels.sum(axis=0), prepend=0),
        cumulative=True,
        population=np.full(runs, people),
        compartments=dict(zip(LEVELS, levels, strict=True)),
    )


def triple(values, form=",.0f"):
    return " / ".join(format(value, form) for value in values)


def rmse(found, truth):
    return triple(np.sqrt(np.mean((np.asarray(found) - truth) ** 2, axis=0)))


def rows():
    found = []

    def add(quantity, paper, ours, note=""):
        found.append({"quantity": quantity, "paper": paper, "ours": ours, "note": note})

    states = jaxkf.fit(simulated(), Seird.paper()).tracking.states
    late = np.array([states[name].mean[:, 30:] for name in RATES])
    error = np.median(abs(late / np.array(TRUE_RATES)[:, None, None] - 1), axis=(1, 2))
    note = f"truth {triple(TRUE_RATES, 'g')}; median error {triple(error, '.1%')}"
    add(
        "Simulated rates, days 30 to 90 of 20 runs", "", triple(late.mean(axis=(1, 2)), ".4f"), note
    )

    for name, (_, last, filter_rmse, squares_rmse) in EXPERIMENTS.items():
        model, panel = Seird.paper(name.lower()), real_data(name).until(last)
        fit, levels = jaxkf.fit(panel, model), reported(panel)
        number, day = estimates(fit).reproduction_number, first_day_below_one(fit)
        if name == "Wuhan":
            add("Wuhan, day R falls below 1", 30, day)
            ours = first_day_below_one(jaxkf.fit(panel, Seird()))
            add("Wuhan, day R falls below 1, our defaults", 30, ours)
            add("Wuhan, day R peaks", 8, int(number.idxmax()))
            add("Wuhan, R on day 55", "near 0", f"{number[55]:.3f}")
        else:
            add("US, day R falls below 1", 80, day or "never", "disagrees" * (day != 80))
            add("US, median R from day 80", "about 1", f"{number[80:].median():.1f}")
            add("US, day R peaks", "about 40", int(number.idxmax()))
        filtered = rmse(estimates(fit)[LEVELS][1:], levels[1:])
        add(f"{name} RMSE, filtered", triple(filter_rmse), filtered, "set by the noise assumed")
        add(f"{name} RMSE, one step ahead", "", rmse(one_step(fit)[8:], levels[8:]), "from day 8")
        steps = [naive(levels[:day], 1)[0] for day in range(8, len(levels))]
        add(f"{name} RMSE, one step ahead, naive", "", rmse(steps, levels[8:]), "from day 8")
        line = seird_least_squares(levels, panel.population[0], model.incubation_rate, 30).states
        squares = rmse(line[:-30, 1:], levels)
        add(f"{name} RMSE, least squares", triple(squares_rmse), squares, "constant rates")
        if name == "US":
            found += thirty_days(panel, line[-30:, 1:])
    return found


def thirty_days(panel, least_squares):
    truth = reported(real_data("US"))[len(panel.dates) :][:30]

    def forecast(model):
        table = forecast_compartments(jaxkf.fit(panel, replace(model, members=20_000)), 30)
        return table.pivot(index="date", columns="state", values="median")[LEVELS].to_numpy()

    forecasts = {
        "paper's settings": forecast(Seird.paper()),
        "our defaults": forecast(Seird()),
        "least squares": least_squares,
        "naive": naive(reported(panel), 30),
    }
    return [
        {
            "quantity": f"US 30-day MAPE %, {label}",
            "paper": "no figure",
            "ours": triple(100 * abs(levels / truth - 1).mean(axis=0), ".1f"),
            "note": f"RMSE {rmse(levels, truth)}",
        }
        for label, levels in forecasts.items()
    ]
