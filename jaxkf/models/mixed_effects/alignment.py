"""Series on their own clocks: step 1 is where a location's total reaches a threshold."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxkf._runtime.devices import padded_length
from jaxkf.data.panel import Panel
from jaxkf.models.blocks import first_seen, shift, trailing_means

# A level and a slope use up two steps, so a third is the first that says anything about a fit.
FEWEST_STEPS = 3
# Added to new counts before the logarithm, so that small counts are not far noisier than large.
_OFFSET = 5.0


@dataclass(frozen=True, eq=False)
class Aligned:
    """A panel's log counts, moved left to each location's onset and padded with NaN.

    Attributes:
        values: The logarithm of each block's new counts, or of the total at its end.
        onset: The block, counted from the panel's first, that is each location's step 1.
        reached: Whether that is the threshold. Otherwise it is just the series' first value.
        ends: The position in the panel of each block's last period.
        log_population: About its median. Zero where the population is unknown.
    """

    values: Float[np.ndarray, "location step"]
    onset: Int[np.ndarray, " location"]
    reached: Bool[np.ndarray, " location"]
    ends: Int[np.ndarray, " block"]
    log_population: Float[np.ndarray, " location"]
    block: int
    cumulative: bool

    @property
    def elapsed(self) -> Int[np.ndarray, " location"]:
        """Steps from the onset to the panel's last date."""
        return len(self.ends) - self.onset

    @cached_property
    def length(self) -> Int[np.ndarray, " location"]:
        """Steps from the onset to the last value."""
        return self.values.shape[1] - first_seen(self.values[:, ::-1])

    def counts(self, logs: np.ndarray) -> np.ndarray:
        """Undo the logarithm. The cap keeps a wild draw within the range of float32."""
        return np.maximum(np.exp(np.minimum(logs, 40)) - (0 if self.cumulative else _OFFSET), 0)

    def by_date(
        self, steps: Float[np.ndarray, "location step"], fill: bool = True
    ) -> Float[np.ndarray, "location time"]:
        """Values by step, on the panel's dates: on all those of a block, or only on its last."""
        blocks = shift(steps, -self.onset, len(self.ends))
        time = np.arange(self.ends[-1] + 1)
        daily = blocks[:, np.searchsorted(self.ends, time)]
        return daily if fill else np.where(np.isin(time, self.ends)[None, :], daily, np.nan)

    def for_learning(self) -> tuple[Float[np.ndarray, "series step"], Float[np.ndarray, " series"]]:
        """Values and log populations of the series that reached the threshold, or else of all.

        Gaps are bridged by straight lines, as the linear-cost likelihood needs. Empty rows pad
        the series to a standard number, so that one more of them does not recompile.
        """
        rows = np.flatnonzero(self.reached) if self.reached.any() else np.arange(len(self.onset))
        values = np.full((padded_length(len(rows)), self.values.shape[1]), np.nan)
        for bridged, series in zip(values, self.values[rows], strict=False):
            if len(seen := np.flatnonzero(np.isfinite(series))):
                bridged[: seen[-1] + 1] = np.interp(np.arange(seen[-1] + 1), seen, series[seen])
        sizes = self.log_population[rows] - np.median(self.log_population[rows])
        return values, np.pad(sizes, (0, len(values) - len(rows)))


def align(panel: Panel, threshold: float, block: int, cumulative: bool, spare: int) -> Aligned:
    """Align a panel in blocks that end on its last date, leaving room for `spare` more steps."""
    ends = np.arange((len(panel.dates) - 1) % block, len(panel.dates), block)
    totals = np.nancumsum(panel.values, axis=1)
    if cumulative:
        logs = np.where(np.isfinite(panel.values), np.log(np.maximum(totals, 1)), np.nan)[:, ends]
    else:
        logs = np.log(np.maximum(block * trailing_means(panel.values, block)[:, ends], 0) + _OFFSET)
    since = np.logical_or.accumulate(totals[:, ends] >= threshold, axis=1) & np.isfinite(logs)
    reached = since.sum(axis=1) >= FEWEST_STEPS
    onset = np.where(reached, since.argmax(axis=1), first_seen(logs))
    values = shift(logs, onset, padded_length(len(ends) + spare))
    return Aligned(values, onset, reached, ends, _log_population(panel), block, cumulative)


def periods_since_onset(panel: Panel, threshold: float) -> int:
    """For the location that is furthest ahead, or the panel's length if none has had its onset."""
    longest = (np.nancumsum(panel.values, axis=1) >= threshold).sum(axis=1).max()
    return int(longest) or len(panel.dates)


def has_population(panel: Panel) -> Bool[np.ndarray, " location"]:
    """Which locations have a population that a logarithm can be taken of."""
    if panel.population is None:
        return np.zeros(len(panel.locations), bool)
    return np.isfinite(panel.population) & (panel.population > 0)


def _log_population(panel: Panel) -> Float[np.ndarray, " location"]:
    # The shared curve's free level absorbs any centre, so the choice of one changes nothing.
    known, logs = has_population(panel), np.zeros(len(panel.locations))
    if panel.population is not None and known.any():
        logs[known] = np.log(panel.population[known])
        logs[known] -= np.median(logs[known])
    return logs
