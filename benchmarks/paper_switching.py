"""Zeng and Ghanem's Table 1 beside our fits, on The New York Times's data to 2020-07-20."""

import jax
import numpy as np
import pandas as pd
from data_folder import DATA

import jaxkf
from jaxkf.api.fit import fit_panel
from jaxkf.models import Estimates, Switching

NAMES = (
    "acceleration_variance",
    "velocity_variance",
    "noise_variance",
    "seasonal_variance_1",
    "seasonal_variance_2",
)
# Powers of ten.
TABLE_1 = {
    "US": (4.0, -2.1, 6.3, 5.0, 3.7),
    "California": (2.7, 2.0, 5.2, 3.7, 2.9),
    "New York": (2.7, -3.8, 5.8, 4.2, -6.8),
    "Florida": (2.5, 1.5, 5.5, 4.0, 4.0),
    "Texas": (2.2, -7.0, 5.3, 4.0, 2.5),
    "North Carolina": (1.3, 0.1, 4.3, 2.2, -6.5),
    "Georgia": (0.6, 1.1, 4.9, 2.6, 2.8),
    "Alabama": (-1.5, 0.1, 4.5, 1.6, 1.3),
}


def rows():
    states = pd.read_csv(DATA / "nyt" / "us-states-2020-07.csv")
    nation = states.groupby("date", as_index=False)["cases"].sum().assign(state="US")
    table = pd.concat([states, nation])[["date", "state", "cases"]]
    data = jaxkf.read(table, until="2020-07-20").select(TABLE_1)
    variances = dict(zip(NAMES, 10 ** np.array(list(TABLE_1.values())).T, strict=True))
    printed = Estimates(data.locations, ("ok",) * len(TABLE_1), variances)
    model = Switching.paper()
    with jax.enable_x64(True):
        at_printed = model.track(data, printed).log_likelihood
    one_start = Switching(clean=False, stabilise=False, damping=1.0, starts=1)
    nearby, best = fit_panel(data, one_start, printed), jaxkf.fit(data, model)

    def powers(fit, row):
        return " ".join(f"{np.log10(fit.estimates.local[name][row]):.1f}" for name in NAMES)

    return [
        {
            "quantity": f"{location}: log10 variances",
            "paper": " ".join(map(str, TABLE_1[location])),
            "ours": powers(nearby, row),
            "note": f"log-likelihood {at_printed[row]:.2f} at the paper's values, "
            f"{nearby.tracking.log_likelihood[row]:.2f} at this optimum climbed from them, "
            f"{best.tracking.log_likelihood[row]:.2f} at our search's {powers(best, row)}",
        }
        for row, location in enumerate(TABLE_1)
    ]
