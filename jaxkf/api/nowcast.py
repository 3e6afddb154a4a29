"""What recent counts will be once the late reports are in."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxkf._runtime import cluster
from jaxkf.api.agreement import agree_on
from jaxkf.api.inputs import as_panel
from jaxkf.data.panel import Panel
from jaxkf.errors import InputError
from jaxkf.evaluation.origins import parse_date
from jaxkf.models.delays.completion import Completion
from jaxkf.models.delays.model import replay, require_releases
from jaxkf.output.csv_files import write_csv
from jaxkf.output.nowcast_summary import nowcast_scope, nowcast_summary
from jaxkf.progress import progress
from jaxkf.results.nowcast import NowcastRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SAMPLED_VALUES = 400_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Nowcast(NowcastRecord):
    """What recent counts will be once complete, as `nowcast` returns it.

    `table`, `quantiles` and `paths` are for the last release that was nowcast. `to_frame()`,
    `fits`, `scores`, `scores_by(...)` and `task_scores` cover all of them.

    Attributes:
        data: The newest release, with all the vintages.
        paths: Joint draws of the complete counts on `dates`, of shape (location, sample, date).
            NaN where a location has no nowcast.
        _completions: Internal: each release's distribution, from which the tables are made.
    """

    def __repr__(self) -> str:
        return f"Nowcast({nowcast_scope(self)})"

    def summary(self) -> str:
        """The newest counts of the largest locations, the scores of a replay, and any warnings.

        Returns:
            Text to print.
        """
        return nowcast_summary(self)

    def plot(self, locations: str | Iterable[str] | None = None) -> "Figure":
        """Draw reported against expected counts, for the last release.

        Args:
            locations: By default the 12 largest.

        Returns:
            A Matplotlib figure.
        """
        from jaxkf.output.nowcast_plots import plot_nowcast

        return plot_nowcast(self, locations)

    def write(self, directory: str | os.PathLike[str], *, paths: bool = False) -> list[Path]:
        """Write the CSV files and `report.html`.

        Args:
            directory: The folder, which is made if need be.
            paths: Also write the joint paths, to `paths.csv`.

        Returns:
            The paths of the files. Those of scores are written if an outcome is known.
        """
        from jaxkf.output.report.nowcast_page import write_nowcast_report

        whole = all(completion.whole for completion in self._completions)
        frames: dict[str, pd.DataFrame | Iterable[pd.DataFrame]] = {
            "nowcast": (part.astype({"value": int if whole else float}) for part in self._frames()),
            "expected": self.table,
            "nowcast_fits": self.fits,
        }
        if len(self.scores):
            frames |= {"scores": self.scores, "scores_by_location": self.scores_by("location")}
        if paths:
            frames["paths"] = self.paths_frame()
        files = [write_csv(frame, Path(directory, f"{name}.csv")) for name, frame in frames.items()]
        return [*files, write_nowcast_report(self, Path(directory, "report.html"))]


def nowcast(
    data: Any,
    *,
    start: str | pd.Timestamp | None = None,
    end: str | pd.Timestamp | None = None,
    max_delay: int | None = None,
    samples: int = 1000,
    seed: int = 0,
    **read_options: Any,
) -> Nowcast:
    """Estimate what recent counts will be once complete, from how earlier ones were revised.

    A Kalman filter follows the reporting delays as they drift, with locations borrowing from each
    other, and a count filter follows the counts. The intervals are learned from the errors of
    earlier releases' nowcasts. Each release sees only itself and those before it.

    Args:
        data: Vintages, a reporting triangle, or a line list with onset and report dates: a file,
            a named source, a DataFrame or a Panel.
        start: The first release to nowcast. With neither this nor `end`, only the newest is.
        end: The last release to nowcast.
        max_delay: The last age at which a count is revised, in periods from a release's newest
            date. Later revisions are ignored. By default it is found from the data.
        samples: How many joint paths to draw for the last release.
        seed: The same seed gives the same paths. The quantiles do not depend on it.
        read_options: As for `read`, such as `value`, `locations` and `until`.

    Returns:
        Quantiles and joint paths, and scores where later releases show the outcome.

    Raises:
        InputError: If the data are a single release, or no release lies in the range.

    References:
        Lawless (1994), Adjustments for reporting delays and the prediction of occurred but not
        reported events, Canadian Journal of Statistics 22(1).
    """
    for name, value, least in (("samples", samples, 1), ("seed", seed, 0)):
        if not isinstance(value, int | np.integer) or not least <= value < 2**31:
            raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")
    panel = as_panel(data, **read_options)
    require_releases(panel)
    days = _chosen_releases(panel, parse_date(start, "--from"), parse_date(end, "--to"))
    agree_on(panel, releases=list(map(str, days)), max_delay=max_delay, seed=seed, samples=samples)
    if 1 < cluster.processes() <= len(days):
        shares = cluster.in_shares(
            lambda own: [part.packed() for part in _replayed(panel, days, own, max_delay)],
            len(days),
        )
        completions = [Completion.unpacked(part) for share in shares for part in share]
    else:
        completions = _replayed(panel, days, range(len(days)), max_delay)
    last = completions[-1]
    if samples * last.reported.size > _MOST_SAMPLED_VALUES:
        most = _MOST_SAMPLED_VALUES // last.reported.size
        raise InputError(f"{samples:,} paths would not fit in memory. Ask for {most:,} or fewer.")
    return Nowcast(panel, last.sample(jax.random.key(seed), samples), tuple(completions))


def _replayed(
    panel: Panel, days: list[pd.Timestamp], rows: Iterable[int], max_delay: int | None
) -> list[Completion]:
    completions, own = [], [days[row] for row in rows]
    with progress("Nowcast", len(own)) as advance:
        for completion in replay(panel, own, max_delay):
            if completion.as_of != days[-1]:  # Only its paths are drawn, and errors are bulky.
                completion = replace(completion, errors=np.zeros((0, 0, 0)))
            completions.append(completion)
            advance(1)
    return completions


def _chosen_releases(
    panel: Panel, first: pd.Timestamp | None, last: pd.Timestamp | None
) -> list[pd.Timestamp]:
    """The releases in the range. The very first has nothing to learn from."""
    days = sorted(panel.vintages)[1:]
    if first is None and last is None:
        return days[-1:]
    if first is not None and last is not None and first > last:
        raise InputError(f"--from {first:%Y-%m-%d} is after --to {last:%Y-%m-%d}. Swap them.")
    chosen = [day for day in days if (first or day.normalize()) <= day.normalize() <= (last or day)]
    if not chosen:
        raise InputError(
            f"No release to nowcast lies between --from and --to. They run from "
            f"{days[0]:%Y-%m-%d} to {days[-1]:%Y-%m-%d}; widen the range."
        )
    return chosen
