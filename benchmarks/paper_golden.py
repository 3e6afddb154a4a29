"""Tables 1 to 4 of Assimakis et al. (2021), on JHU CSSE's counts for Greece.

The paper used the Greek government's daily counts, which we do not have.
"""

from dataclasses import replace

import jax
import numpy as np
from paper_data import jhu_file, row
from scipy.linalg import solve_discrete_are

import jaxkf
from jaxkf.filters import Gaussian, LinearModel, solve_riccati
from jaxkf.models import Golden

FILTERS = ("mean", "golden-fir", "steady-state", "steady-state-fir")
# (block, window): the mean absolute error of each of FILTERS, as printed.
TABLE_1 = {
    (1, 4): (16.0000, 15.4404, 15.5596, 15.3670),
    (1, 7): (15.4954, 15.5229, 15.5596, 15.5505),
    (1, 14): (17.3578, 15.5596, 15.5596, 15.5596),
    (1, 21): (19.7523, 15.5596, 15.5596, 15.5596),
}
TABLE_2 = {
    (1, 4): (1.2766, 1.3617, 1.3617, 1.3404),
    (1, 7): (1.2447, 1.3617, 1.3617, 1.3617),
    (1, 14): (1.3830, 1.3617, 1.3617, 1.3617),
    (1, 21): (1.4681, 1.3617, 1.3617, 1.3617),
}
TABLE_3 = {
    (1, 7): (28.6822, 27.1767, 27.1842, 27.1859),
    (1, 14): (33.3551, 27.1842, 27.1842, 27.1842),
    (7, 7): (52.7544, 27.5232, 23.7433, 27.5460),
    (7, 14): (72.1650, 27.5346, 23.7433, 27.5346),
    (14, 7): (74.9832, 43.5088, 32.2581, 43.5281),
    (14, 14): (83.5886, 43.5112, 32.2581, 43.5112),
}
TABLE_4 = {
    (1, 7): (1.2057, 1.3103, 1.3103, 1.3102),
    (1, 14): (1.2666, 1.3103, 1.3103, 1.3103),
    (7, 7): (1.3547, 0.8196, 0.8013, 0.8192),
    (7, 14): (1.6615, 0.8196, 0.8013, 0.8196),
    (14, 7): (1.6159, 1.0620, 0.8615, 1.0620),
    (14, 14): (1.4103, 1.0612, 0.8615, 1.0612),
}
# (title, JHU's file, first day, last day, printed errors, the steady-state filter's percentage)
TABLES = (
    ("Table 1, cases", "confirmed", "2020-02-26", "2020-06-14", TABLE_1, 1.3406),
    ("Table 2, deaths", "deaths", "2020-03-12", "2020-06-14", TABLE_2, 28.5714),
    ("Table 3, cases", "confirmed", "2020-03-16", "2020-10-11", TABLE_3, None),
    ("Table 4, deaths", "deaths", "2020-03-16", "2020-10-11", TABLE_4, None),
)


def greece(file, first, last):
    panel = jaxkf.read(jhu_file(file), locations="Greece", until=last)
    kept = panel.dates >= first
    return jaxkf.Panel(panel.locations, panel.dates[kept], panel.values[:, kept])


def measures(panel, **settings):
    return jaxkf.fit(panel, replace(Golden.paper(), **settings)).fits.iloc[0]


def listed(values):
    return ", ".join(f"{value:.4f}" for value in values)


def solver_rows():
    one = np.ones((1, 1))
    with jax.enable_x64(True):
        steady = solve_riccati(LinearModel(one, one, one, one, Gaussian(np.zeros(1), one)))
    gap = abs(np.asarray(steady.predicted) - solve_discrete_are(one, one, one, one)).max()
    gain = np.asarray(steady.gain).item()
    return [
        row("Steady gain", "0.618", f"{gain:.12f}", f"Variance differs from SciPy's by {gap:.0e}")
    ]


def rows():
    found = solver_rows()
    for title, file, first, last, printed, percent in TABLES:
        panel, ceiling = greece(file, first, last), percent is not None
        for (block, window), theirs in printed.items():
            ours = [
                measures(
                    panel,
                    filter=name,
                    block=block,
                    window=None if name == "steady-state" else window,
                    ceiling=ceiling,
                ).mean_absolute_error
                for name in FILTERS
            ]
            gaps = abs(np.subtract(ours, theirs))
            note = "Equal to 1e-4" if gaps.max() < 1e-4 else f"Up to {max(gaps / theirs):.1%} apart"
            found.append(row(f"{title}, N={block}, M={window}", listed(theirs), listed(ours), note))
        if ceiling:
            plain = measures(panel, ceiling=False).percent_bias
            ours, note = measures(panel).percent_bias, f"{plain:.2f} without the ceiling"
            found.append(row(f"{title}, steady-state, percent", percent, f"{ours:.4f}", note))
            ours = measures(panel, filter="time-varying").mean_absolute_error
            found.append(row(f"{title}, time-varying", "not given", f"{ours:.4f}"))
        else:
            ours = [
                measures(panel, gain=1, block=block, ceiling=False).mean_absolute_error
                for block in (1, 7, 14)
            ]
            found.append(
                row(f"{title}, repeat the last block", "not given", listed(ours), "N=1, 7, 14")
            )
    legend = "Four figures are the mean absolute errors of " + ", ".join(FILTERS)
    found[1]["note"] += f". {legend}"
    return found
