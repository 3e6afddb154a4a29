"""What `jaxkf forecast --model structural` does, as a statsmodels script: FILE FOLDER.

It writes the forecast, fits, parameters and states, but no report.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri
from statsmodels.tsa.statespace.structural import UnobservedComponents

LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]


def fit_series(values, **options):
    """A smooth trend and two harmonics, started as jaxkf starts them on raw counts."""
    harmonics = [{"period": 7, "harmonics": 1}, {"period": 3.5, "harmonics": 1}]
    model = UnobservedComponents(
        np.r_[np.nan, values[1:]], "smooth trend", freq_seasonal=harmonics, loglikelihood_burn=0
    )
    model.ssm.initialize_known(values[0] * np.eye(6)[0], np.eye(6))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(disp=False, **options)


def tables(totals):
    fit = fit_series(np.diff(totals.to_numpy(float), prepend=0))
    ahead = fit.get_forecast(28)
    values = ahead.predicted_mean[:, None] + ahead.se_mean[:, None] * ndtri(LEVELS)
    steps = pd.MultiIndex.from_product([range(1, 29), LEVELS], names=["horizon", "quantile"])
    parts = np.array([[1, 0, 0, 0, 0, 0], [0, 1, 0, 0, 0, 0], [0, 0, 1, 0, 1, 0]])
    mean = (parts @ fit.filtered_state).T.ravel()
    reach = 1.96 * np.einsum("pi,ijt,pj->tp", parts, fit.filtered_state_cov, parts).ravel() ** 0.5
    dated = pd.MultiIndex.from_product([totals.index, ["trend", "growth", "seasonal"]])
    return {
        "forecast": pd.DataFrame({"value": values.clip(0).ravel()}, steps),
        "fits": pd.DataFrame({"log_likelihood": [fit.llf], "observations": len(totals)}),
        "parameters": pd.DataFrame({"estimate": fit.params, "std_error": fit.bse}, fit.param_names),
        "states": pd.DataFrame({"mean": mean, "lower": mean - reach, "upper": mean + reach}, dated),
    }


if __name__ == "__main__":
    data = pd.read_csv(sys.argv[1], index_col="date")
    results = {state: tables(rows["cases"]) for state, rows in data.groupby("state")}
    for name in ("forecast", "fits", "parameters", "states"):
        table = pd.concat({state: result[name] for state, result in results.items()})
        table.to_csv(Path(sys.argv[2], f"{name}.csv"))
