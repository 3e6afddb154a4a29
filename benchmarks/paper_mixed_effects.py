"""Liu and Guo (2020): eight countries to 26 March 2020, and the US under three priors.

The fit is on JHU CSSE's file of that day. What happened is from its later, revised file.
"""

from dataclasses import replace

import jax
import numpy as np
from data_folder import DATA
from paper_data import jhu_file, row

import jaxkf
from jaxkf.models.mixed_effects.alignment import align
from jaxkf.models.mixed_effects.curves import diffuse_log_likelihood
from jaxkf.models.mixed_effects.learning import curves_of

COUNTRIES = ("China", "Korea, South", "Italy", "France", "Iran", "Germany", "Spain", "US")
# The paper's symbol: (its estimate, our parameter, the power of the paper's time step between them)
PRINTED = {
    "beta": (0.34, "population_effect", 0),
    "lambda_f": (306.69, "shared_variance", 3),
    "lambda_g": (0.09, "deviation_variance", 3),
    "sigma_1^2": (1.40, "start_level_variance", 0),
    "sigma_2^2": (5.81, "start_slope_variance", 2),
    "sigma_e^2": (0.05, "noise_variance", 0),
}
# reference: (a US total, the date on which the paper has it passed)
CLAIMS = {
    "Italy": (300_000, "Apr 04"),
    "China": (150_000, "Apr 11"),
    "Korea, South": (200_000, "Apr 06"),
}


def parameter_rows(fit):
    """Our estimates in the paper's units, and the paper's estimates in ours."""
    ours = fit.estimates.shared
    span = np.pi / ours["deviation_frequency"]
    found, theirs = [], dict(ours)
    for symbol, (printed, name, power) in PRINTED.items():
        # The paper's time runs to 1 for the shared curve and to 0.5 for the deviations.
        unit = ((1 if symbol == "lambda_f" else 0.5) / span) ** power
        inverse = symbol.startswith("lambda")
        theirs[name] = unit / printed if inverse else unit * printed
        value = unit / ours[name] if inverse else ours[name] / unit
        note = "Disagrees" if abs(np.log(value / printed)) > 0.2 else ""
        found.append(row(symbol, printed, f"{value:.3g}", note))
    with jax.enable_x64(True):
        data = align(fit.panel, 100, 1, cumulative=True, spare=0).for_learning()
        at_theirs = float(jax.jit(diffuse_log_likelihood)(curves_of(theirs), data))
    best, note = (
        f"{ours['diffuse_log_likelihood']:.2f}",
        f"{at_theirs:.2f} at the paper's estimates",
    )
    found.append(row("Diffuse log-likelihood", "not given", best, note))
    return found, replace(fit.estimates, shared=theirs)


def rows():
    panel = jaxkf.read(
        DATA / "jhu" / "time_series_covid19_confirmed_global-2020-03-26.csv",
        locations=COUNTRIES,
        population=DATA / "jhu" / "UID_ISO_FIPS_LookUp_Table.csv",
    )
    later = jaxkf.read(jhu_file("confirmed"), locations="US")
    actual = later.to_frame().set_index("date")["value"].cumsum()
    fit = jaxkf.fit(panel, "mixed-effects", preset="paper")
    found, printed_estimates = parameter_rows(fit)

    def forecast(reference, estimates):
        table = replace(fit.model, reference=reference).trajectories(panel, estimates, 30)
        return table[table["location"] == "US"].set_index("date").loc["2020-03-27":]

    def passes(totals, level):
        return f"{totals.index[totals > level][0]:%b %d}" if (totals > level).any() else "never"

    first = forecast("Italy", fit.estimates).iloc[0]
    ours = f"{first['median']:,.0f} ({first['lower']:,.0f} to {first['upper']:,.0f})"
    note = f"Happened: {actual['2020-03-27']:,.0f}"
    found.append(row("US total on Mar 27, prior Italy", "up to 108,595", ours, note))
    for reference, (level, claimed) in CLAIMS.items():
        ours, theirs = (
            passes(forecast(reference, estimates)["median"], level)
            for estimates in (fit.estimates, printed_estimates)
        )
        note = f"Happened: {passes(actual, level)}. With the paper's estimates: {theirs}"
        found.append(row(f"US passes {level:,}, prior {reference}", claimed, ours, note))
    ranks = fit.model.rank_references(panel, fit.estimates).query("location == 'US'")
    note = "; ".join(f"{r.reference or 'none'} {r.log_likelihood:.1f}" for r in ranks.itertuples())
    found.append(row("Best reference for the US", "Italy", ranks["reference"].iloc[0], note))
    return found
