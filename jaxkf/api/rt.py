"""The reproduction number, and the verb that estimates it."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxkf.api.fit import Fit, fit
from jaxkf.api.inputs import as_panel
from jaxkf.data.panel import MONTH
from jaxkf.errors import InputError
from jaxkf.models.renewal import Renewal
from jaxkf.models.renewal.days import IMPORTED
from jaxkf.models.renewal.lags import as_setting
from jaxkf.output.csv_files import write_csv
from jaxkf.output.rt_words import rt_summary
from jaxkf.results.rt import RtRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Rt(RtRecord):
    """The reproduction number of each location and date, from `rt`.

    Attributes:
        fit: The fitted renewal model, which can also forecast and be saved.
    """

    fit: Fit

    def summary(self) -> str:
        """Describe the fit and the latest R.

        Returns:
            A few lines of text, with a row for each of the largest locations.
        """
        return rt_summary(self)

    def plot(self, locations: str | Iterable[str] | None = None) -> "Figure":
        """Draw R with its 95% band; for one location, also its counts and R as known then.

        Args:
            locations: A name or several; by default the 12 largest.

        Returns:
            A Matplotlib figure.
        """
        from jaxkf.output.rt_plots import plot_rt

        return plot_rt(self, locations)

    def write(self, directory: str | os.PathLike[str]) -> list[Path]:
        """Write rt.csv, fits.csv, parameters.csv, treatments.csv and report.html.

        Args:
            directory: The folder, which is made if need be.

        Returns:
            The files' paths.
        """
        from jaxkf.output.report.rt_page import write_rt_report

        table, folder = self.to_frame(), Path(directory)
        frames = {
            "rt": table.astype(dict.fromkeys(table.select_dtypes(float), np.float32)),
            "fits": self.fit.fits,
            "parameters": self.fit.parameters,
            "treatments": self.fit.treatments,
        }
        paths = [write_csv(frame, folder / f"{name}.csv") for name, frame in frames.items()]
        return [*paths, write_rt_report(self, folder / "report.html")]


def rt(
    data: Any,
    generation_time: Sequence[float] | str | None = None,
    *,
    delay: Sequence[float] | str | None = None,
    imported: Any = None,
    nowcast: bool = True,
    clean: bool = True,
    **read_options: Any,
) -> Rt:
    """Estimate the reproduction number R of every location, from daily or weekly counts.

    A day's infections are R times earlier days' infections, weighted by the generation time.
    R's smoothness and the reports' noise are learned, and the intervals allow for their errors.

    Args:
        data: A file, a named source, a DataFrame or a Panel.
        generation_time: Days from an infection to those that it causes; required. The mean and
            standard deviation of a gamma distribution, such as (4.7, 2.9), or a probability for
            each day. A list starts at day 1, or at day 0 if its first entry is 0.
        delay: Days from infection to report, in the same forms; a list starts at day 0. With it,
            R is dated by infection, and without it by the data's own dates.
        imported: Cases that were infected elsewhere and that `data` leaves out: the name of
            another column of `data`, or another file, DataFrame or Panel.
        nowcast: Whether data with vintages have their late reports added first.
        clean: Whether to treat reporting artefacts first.
        read_options: As for `read`, such as `value`, `locations` and `until`.

    Returns:
        R in hindsight and as known on each date, with `to_frame`, `summary`, `plot` and `write`.
        Where cases are too few, the interval is wide and the status says so.

    Raises:
        InputError: If the generation time is absent or not a distribution, or the data cannot be
            read or are not daily or weekly counts.
    """
    model = Renewal(
        generation_time=as_setting("generation_time", generation_time),
        delay=None if delay is None else as_setting("delay", delay),
        nowcast=nowcast,
        clean=clean,
    )
    panel = as_panel(data, **read_options)
    if panel.kind != "count" or panel.period_days == MONTH or panel.observations.max() < 3:
        found = f"{panel.observations.max()} {panel.unit}s of a {panel.kind}"
        raise InputError(f"R needs at least 3 days or weeks of counts, and the data are {found}.")
    if isinstance(imported, str) and not os.path.exists(imported):
        imported = as_panel(data, **{**read_options, "value": imported})
    until = read_options.get("until") and panel.dates[-1]
    signals = None if imported is None else {IMPORTED: imported}
    result = Rt(fit(panel, model, signals=signals, until=until))
    _ = result.fit.tracking  # The rest of the work is done here, where progress is shown.
    return result
