"""Gaglione et al. (2020): two synthetic scenarios, and forecasts of active cases on real data."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
from data_folder import DATA
from paper_data import us_compartments

import jaxkf
from jaxkf.models import SirGrid, forecast_compartments

HORIZONS = (3, 7, 14)
# name: (first origin, last origin, the paper's mean MAPE at each horizon)
EXPERIMENTS = {
    "Lombardia": ("2020-05-08", "2020-06-07", (3.49, 4.24, 6.1)),
    "US": ("2020-05-06", "2020-06-30", (2.35, 3.03, 4.16)),
}
# The paper's figure of the true rates is not in our copy, so these follow its prose: a steady fall
# with a peak between days 55 and 65; and a lockdown, an easing and a small change from day 60.
# name: (days, the infection rate on them, the paper's prior mean, its forecast origin)
SCENARIOS = {
    "Scenario 1": ((0, 80), (0.35, 0.05), 0.4, 44),
    "Scenario 2": ((0, 30, 35, 42, 47, 60, 65), (0.3, 0.3, 0.08, 0.08, 0.14, 0.14, 0.13), 0.3, 57),
}
# The paper's grids and noise, with our defaults for how freely the infection rate changes.
LOOSER = {name: getattr(SirGrid(), name) for name in ("components", "infection_move", "drift")}
RUNS, PEOPLE, RECOVERY = 20, 1e6, 0.1


@functools.cache
def real_data(name):
    if name == "Lombardia":
        return jaxkf.read(DATA / "italy" / "dpc-covid19-ita-regioni-lombardia.csv", population=1e7)
    return us_compartments("2020-03-01", 329.8e6)


def active_cases(panel):
    levels = panel.compartments
    return pd.Series((levels["confirmed"] - levels["recovered"] - levels["dead"])[0], panel.dates)


def percentage_errors(name, model, centre="mean"):
    """One row an origin and one column a day ahead. With no model, the naive forecast's."""
    panel, (first, last, _) = real_data(name), EXPERIMENTS[name]
    active, ahead, errors = active_cases(panel), np.arange(1, 15), []
    for origin in pd.date_range(first, last, freq="5D"):
        past = active[:origin].to_numpy()
        if model is None:
            forecast = past[-1] + ahead * (past[-1] - past[-8]) / 7
        else:
            table = forecast_compartments(jaxkf.fit(panel.until(origin), model), 14)
            forecast = table.query("state == 'active'")[centre].to_numpy()
        errors.append(100 * abs(forecast / active[origin:].to_numpy()[ahead] - 1))
    return np.array(errors)


def scenario(name):
    """Seeded runs of the paper's stochastic SIR model as a panel, with the true rate and active."""
    days, rates = SCENARIOS[name][:2]
    beta, rng = np.interp(np.arange(81), days, rates), np.random.default_rng(0)
    states = [np.tile([[20.0], [1.0]], RUNS)]
    for rate in beta[:-1]:
        active, removed = states[-1]
        flows = np.array([rate * (1 - (active + removed) / PEOPLE) * active, RECOVERY * active])
        gained, lost = flows + np.sqrt(flows) * rng.standard_normal(flows.shape)
        states.append(np.maximum([active + gained - lost, removed + lost], 0))
    truth = np.array(states).transpose(1, 2, 0)
    seen = np.maximum(truth + np.sqrt(50 * truth) * rng.standard_normal(truth.shape), 0)
    seen[:, :, 0] = truth[:, :, 0]
    panel = jaxkf.Panel(
        tuple(f"run {k}" for k in range(RUNS)),
        pd.date_range("2020-01-01", periods=81),
        np.diff(seen.sum(axis=0), prepend=0),
        cumulative=True,
        population=np.full(RUNS, PEOPLE),
        compartments={"active": seen[0], "recovered": seen[1]},
    )
    return panel, beta, truth[0]


def scenario_coverage(name, **changes):
    """The share of days, over all the runs, on which each 90% band holds the truth."""
    (panel, beta, active), (_, _, prior, origin) = scenario(name), SCENARIOS[name]
    model = replace(
        SirGrid.paper("synthetic"), infection_prior=(prior, 0.1), members=2000, **changes
    )
    fit = jaxkf.fit(panel.until(panel.dates[origin]), model)
    states = model.track(panel, fit.estimates, level=0.9).states
    truths = {"infection_rate": beta[None], "recovery_rate": RECOVERY, "active": active}
    shares = {
        f"tracked {state}": ((states[state].lower <= truth) & (truth <= states[state].upper))[:, 1:]
        for state, truth in truths.items()
    }
    table = forecast_compartments(fit, 80 - origin, level=0.9)
    for state in ("infection_rate", "active"):
        ends = table[table.state == state][["lower", "upper"]].to_numpy().T.reshape(2, RUNS, -1)
        truth = truths[state][:, origin + 1 :]
        shares[f"forecast {state}"] = (ends[0] <= truth) & (truth <= ends[1])
    return {quantity: inside.mean() for quantity, inside in shares.items()}


def triple(values):
    return " / ".join(f"{value:.2f}" for value in values)


def mape(errors):
    return [errors[:, :days].mean() for days in HORIZONS]


def rows():
    found = []

    def add(quantity, paper, ours, note=""):
        found.append({"quantity": quantity, "paper": paper, "ours": ours, "note": note})

    for name, (_, _, published) in EXPERIMENTS.items():
        paper = SirGrid.paper(name.lower())
        pruned = percentage_errors(name, paper)
        variants = {
            "paper's settings": pruned,
            "merging": percentage_errors(name, replace(paper, components=1)),
            "our defaults": percentage_errors(name, SirGrid(), "median"),
            "naive": percentage_errors(name, None),
        }
        for label, errors in variants.items():
            worse = [
                str(h) for h, a, b in zip(HORIZONS, mape(errors), published, strict=True) if a > b
            ]
            note = f"worse than the paper at {', '.join(worse)} days" if worse else ""
            add(f"{name} MAPE %, {label}", triple(published), triple(mape(errors)), note)
        on_the_day = pruned[:, np.array(HORIZONS) - 1].mean(axis=0)
        add(f"{name} % error on days 3 / 7 / 14 alone", "", triple(on_the_day), "paper's settings")
        if name == "US":
            worst = pruned[4:].mean(axis=1).max()
            add(
                "US worst 14-day MAPE % from 26 May",
                "under 4",
                f"{worst:.2f}",
                "disagrees" * int(worst >= 4),
            )
    for name in SCENARIOS:
        printed = scenario_coverage(name)
        loose = scenario_coverage(name, **LOOSER)
        for quantity, share in printed.items():
            label = f"{name}, {quantity.replace('_', ' ')} in its 90% band"
            add(label, "", f"{share:.0%}", f"{loose[quantity]:.0%} with our moves and drift")
    return found
