"""The sir-grid and seird filters against vectorised NumPy, on all of the New York Times's states.

Both sides get the same prepared levels and the models' default settings, keep each day's
estimates, and return each location's log-likelihood. NumPy uses one core.
"""

import jax
from data_folder import DATA
from numpy_seird import seird
from numpy_sir_grid import sir_grid

import jaxkf
from jaxkf._runtime.one_kernel import map_one_kernel
from jaxkf.models.seird.model import FilterSeird, Seird
from jaxkf.models.sir_grid import SirGrid
from jaxkf.models.sir_grid.dynamics import FilterSir


def cases():
    """(name, ours, peer) for each model. Each callable returns the locations' log-likelihoods."""
    grid, extended = SirGrid(), Seird()
    panel = grid.prepare(jaxkf.read(DATA / "nyt" / "us-states.csv", value="cases"))
    ((_, grids),) = grid.problems(grid.outbreaks(panel), grid.learn(panel).local)
    seirds = extended.problems(extended.outbreaks(panel))

    def ours(function, problems):
        with jax.enable_x64(True):
            return map_one_kernel(function, problems)[-1].sum(axis=1)

    work = f"{len(panel.locations)} locations, {len(panel.dates):,} days"
    return [
        (f"sir-grid, {work}", lambda: ours(FilterSir(1), grids), lambda: sir_grid(grids)[0]),
        (
            f"seird, {work}",
            lambda: ours(FilterSeird(extended.window), seirds),
            lambda: seird(seirds, extended.window)[0],
        ),
    ]
