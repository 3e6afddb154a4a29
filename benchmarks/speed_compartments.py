"""The sir-grid and seird filters against vectorised NumPy, on all of the New York Times's states.

    python benchmarks/speed_compartments.py

Both sides get the same prepared levels and the models' default settings, keep each day's
estimates, and return each location's log-likelihood. NumPy uses one core.
"""

import time

import jax
import numpy as np
from data_folder import DATA
from numpy_seird import seird
from numpy_sir_grid import sir_grid

import jaxkf
from jaxkf.learning.one_kernel import map_one_kernel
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


def timed(function):
    wall, cpu = time.perf_counter(), time.process_time()
    return function(), time.perf_counter() - wall, time.process_time() - cpu


def main():
    for name, ours, peer in cases():
        ours()
        (found, wall, cpu), (expected, peer_wall, peer_cpu) = timed(ours), timed(peer)
        print(
            f"{name}: {wall:.2f} s ({cpu:.2f} CPU) against {peer_wall:.2f} s ({peer_cpu:.2f} CPU), "
            f"{peer_wall / wall:.1f} times faster; log-likelihoods differ by at most "
            f"{np.abs(found / expected - 1).max():.1e} of themselves"
        )
        np.testing.assert_allclose(found, expected, rtol=1e-4)


if __name__ == "__main__":
    main()
