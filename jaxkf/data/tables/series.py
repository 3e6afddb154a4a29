"""One measure's rows to its values by location, period and release."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxkf.data.cells.numbers import parse_numbers
from jaxkf.data.notes import Notes
from jaxkf.data.running import carry_forward, find_restarts, without_restarts
from jaxkf.data.tables.calendar import check_size
from jaxkf.data.tables.dating import DatedRows, date_rows
from jaxkf.data.tables.history import History, Layers, Listed
from jaxkf.data.tables.kinds import absent_means_zero, are_additions, is_cumulative, settle_kind
from jaxkf.data.tables.naming import name_rows
from jaxkf.data.tables.options import ReadOptions
from jaxkf.data.tables.schema import Measure, Schema
from jaxkf.data.tables.strata import Parts, choose_parts, split_rows
from jaxkf.data.tables.table import Codes, Table
from jaxkf.errors import InputError


class Edition(NamedTuple):
    """A measure as known at one release. Running totals are not yet differenced."""

    locations: tuple[str, ...]
    dates: pd.DatetimeIndex
    layers: Layers


@dataclass(frozen=True)
class Series:
    """A measure with everything about it settled, from which any release can be built.

    Attributes:
        names: The locations, in alphabetical order.
        places: Each location's name without its stratum.
        releases: The release dates, or None if the table has none.
        first_periods: The first of `dates` that each release vouches for.
        last_periods: The last of `dates` that each release covers.
        members: The series of `history` that make up the locations, in their order.
        starts: Where each location's members start.
        additions: Whether later reports added to earlier ones.
        cumulative: Whether the values are running totals or other levels.
        restarts: The periods at which running totals start again from 0.
        zero_filled: Whether a date without a row counts 0.
    """

    measure: Measure
    names: tuple[str, ...]
    places: tuple[str, ...]
    dates: pd.DatetimeIndex
    period_days: int
    date_format: str
    history: History
    releases: pd.DatetimeIndex | None
    first_periods: Int[np.ndarray, " release"]
    last_periods: Int[np.ndarray, " release"]
    members: Int[np.ndarray, " member"]
    starts: Int[np.ndarray, " location"]
    population: Float[np.ndarray, " location"] | None
    additions: bool
    cumulative: bool = False
    restarts: tuple[int, ...] = ()
    zero_filled: bool = False

    def at(self, day: pd.Timestamp | None = None) -> Edition:
        """The release that was the newest on `day`, or the newest of all."""
        release = len(self.last_periods) - 1
        if day is not None and self.releases is not None:
            release = int(self.releases.searchsorted(day, side="right")) - 1
        if release < 0:
            return Edition((), self.dates[:0], np.empty((1, 0, 0)))
        layers, listed = self.summed(release)
        if self.zero_filled:
            layers = np.where(listed, layers, 0.0)
        everywhere = self.zero_filled and (self.additions or self.releases is None)
        present = listed.any(axis=1) | everywhere
        first = 0 if everywhere else listed.any(axis=0).argmax()
        periods = slice(first, self.last_periods[release] + 1)
        names = tuple(np.array(self.names, dtype=object)[present])
        return Edition(names, self.dates[periods], layers[:, present, periods])

    def summed(self, release: int) -> tuple[Layers, Listed]:
        """The sum of each location's parts. A part's total holds until its next report."""
        layers, listed = self.history.at(release)
        layers, listed = (
            without_restarts(layers[:, self.members], self.restarts),
            listed[self.members],
        )
        if len(self.starts) == len(self.members):
            return layers, listed
        reported = np.logical_or.reduceat(np.isfinite(layers), self.starts, axis=1)
        parts = np.nan_to_num(carry_forward(layers) if self.cumulative else layers)
        sums = np.where(reported, np.add.reduceat(parts, self.starts, axis=1), np.nan)
        return sums, np.logical_or.reduceat(listed, self.starts, axis=0)


def read_series(
    table: Table,
    schema: Schema,
    measure: Measure,
    options: ReadOptions,
    notes: Notes,
    otherwise: bool | None = None,
) -> Series:
    """Read a measure. `otherwise` says whether it is cumulative if its values leave that open."""
    if measure.label:
        table = table.take(np.asarray(table.text(measure.label) == measure.name))
    rows = date_rows(table, schema, measure, options, notes)
    named = name_rows(rows.table, schema.places, rows.period, schema.line_list, notes)
    numbers = _numbers(rows.table, measure, options, notes)
    measure = settle_kind(measure, numbers[0], rows.table.cells.index, options)
    if schema.line_list:
        _check_cases(rows.table, schema, measure, notes)

    days, release = _releases(rows)
    parts = split_rows(rows, rows.period * len(days) + release, named, schema)
    check_size(len(parts.location), len(rows.dates))

    def history_of(days: np.ndarray, release: Codes) -> History:
        shape = (len(parts.location), len(rows.dates), len(days))
        return History.of(shape, parts.series, rows.period, release, numbers)

    additions = schema.line_list
    if not additions or rows.reported is None:
        history = history_of(days, release)
        additions = additions or _are_additions(history, rows, schema, measure, options, notes)
    if additions and rows.reported is not None:
        days, release = _every_release(rows, numbers[0], schema.line_list)
        history = history_of(days, release).accumulated()
    elif rows.reported is not None:
        history = history.with_whole_releases() if schema.timing.snapshots else history
        if history.carries_forward:
            notes.append("Releases hold only some of the rows, so earlier values carry forward.")

    values = history.at(len(days) - 1)[0][0]
    members = np.flatnonzero(choose_parts(parts, values, named, measure, notes))
    members = members[np.argsort(parts.location[members], kind="stable")]
    starts = np.flatnonzero(np.diff(parts.location[members], prepend=-1))
    windows = schema.timing.snapshots and not additions
    series = Series(
        measure=measure,
        names=tuple(named.names),
        places=tuple(named.places),
        dates=rows.dates,
        period_days=rows.calendar.period_days,
        date_format=rows.format,
        history=history,
        releases=None if rows.reported is None else pd.DatetimeIndex(days),
        first_periods=history.first_periods() if windows else np.zeros(len(days), dtype=int),
        last_periods=history.last_periods(),
        members=members,
        starts=starts,
        population=_population(rows, schema, parts, members, options),
        additions=additions,
    )
    if measure.kind == "count" and not schema.line_list:
        series = _with_accumulation(series, values[members], options, notes, otherwise)
    elif measure.kind == "rate" and measure.accumulation == "running":
        notes.append(f"{measure.name!r} accumulates, but is a rate and so is read as it stands.")
    _note_lacking_parts(series, values[members], notes)
    return _with_absent_rows(series, rows, schema.line_list, options, notes)


def _numbers(
    table: Table, measure: Measure, options: ReadOptions, notes: Notes
) -> Float[np.ndarray, "layer row"]:
    if measure.column is None:
        return np.ones((1, len(table)))
    whole = (options.kind or measure.kind) in (None, "count")
    values, bounds = parse_numbers(table.cells[measure.column], options.decimal, notes, whole=whole)
    if bounds is None:
        return values[None]
    return np.vstack([values, np.where(np.isnan(bounds.T), values[None], bounds.T)])


def _check_cases(table: Table, schema: Schema, measure: Measure, notes: Notes) -> None:
    if measure.kind != "count":
        raise InputError(f"{measure.name!r} is a {measure.kind}, which --line-list cannot add up.")
    if measure.column:
        notes.guess(f"The rows of each location and date were added up, by {measure.column!r}.")
    if schema.identifier:
        # Sorted hashes take a fraction of the memory of a table of millions of identifiers.
        hashes = np.sort(
            np.fromiter(map(hash, _in_blocks(table.cells[schema.identifier])), np.int64)
        )
        if repeated := np.count_nonzero(hashes[1:] == hashes[:-1]):
            notes.guess(f"{repeated:,} row(s) repeat a {schema.identifier!r}; each was counted.")


def _in_blocks(cells: pd.Series) -> Iterator[object]:
    for start in range(0, len(cells), 100_000):
        yield from cells.iloc[start : start + 100_000].tolist()


def _releases(rows: DatedRows) -> tuple[np.ndarray, Codes]:
    """The days on which rows were published, and each row's place among them."""
    if rows.reported is None:
        return np.zeros(1), np.zeros(len(rows.period), dtype=np.int64)
    release, days = pd.factorize(rows.reported.astype(np.int64), sort=True)
    return days.astype("datetime64[D]"), release


def _every_release(
    rows: DatedRows, values: np.ndarray, line_list: bool
) -> tuple[np.ndarray, Codes]:
    """As `_releases` for additions, with the days or weeks on which nothing was added."""
    days, release = _releases(rows)
    # Zeros may fill the corner of a triangle that is still to come.
    newest_period = days[release[rows.period == rows.period.max()]].min()
    last = max(newest_period, days[release[np.nan_to_num(values) != 0]].max(initial=days[0]))
    last = last if last < days[-1] else max(rows.last_report, last) if line_list else last
    steps = np.diff(days).astype(int)
    if rows.calendar.period_days < 28 and steps.size:
        weekly = rows.calendar.period_days == 7 or len(days) > 3
        step = 7 if weekly and (steps % 7 == 0).all() else 1
        every = np.arange(days[0], last + 1, step)
    else:
        every = days[days <= last]
    return every, np.minimum(np.searchsorted(every, days), len(every) - 1)[release]


def _are_additions(
    history: History,
    rows: DatedRows,
    schema: Schema,
    measure: Measure,
    options: ReadOptions,
    notes: Notes,
) -> bool:
    if rows.reported is None:
        if options.reports:
            raise InputError("Found no report dates or delays. Name them with --report-column.")
        return False
    if measure.kind != "count":
        if options.reports == "additions":
            raise InputError(f"{measure.name!r} is a {measure.kind}, so reports cannot add to it.")
        return False
    if options.reports:
        return options.reports == "additions"
    additions = are_additions(history, schema.timing.snapshots, measure.name)
    if additions:
        notes.guess("A date's reports were added up. If each is its total, use --reports totals.")
    elif not schema.timing.snapshots:
        notes.guess("Each report is its date's total so far. If not, use --reports additions.")
    return additions


def _with_accumulation(
    series: Series, values: np.ndarray, options: ReadOptions, notes: Notes, otherwise: bool | None
) -> Series:
    if options.cumulative is False or (series.additions and not options.cumulative):
        return series
    if options.restarts is None:
        restarts = find_restarts(values, series.dates, series.measure.restarts)
    else:
        restarts = sorted({int(series.dates.searchsorted(day)) for day in options.restarts})
        restarts = [period for period in restarts if 0 < period < len(series.dates)]
    if options.cumulative is None and not options.restarts:
        # Restarts count as falls here, or new counts that collapse each year would pass.
        cumulative, reason = is_cumulative(series.measure, values, series.period_days, otherwise)
        if not cumulative:
            notes.append(f"They are read as new counts: {reason}. If wrong, use --cumulative.")
            return series
        notes.guess(
            f"The values are read as cumulative totals and differenced: {reason}. If wrong, use "
            "--incident."
        )
    if restarts and options.restarts is None:
        days = ", ".join(series.dates[restarts[:4]].strftime("%Y-%m-%d"))
        more = " and later" if len(restarts) > 4 else ""
        notes.guess(f"The totals start again on {days}{more}. If wrong, use --restart.")
    return replace(series, cumulative=True, restarts=tuple(restarts))


def _note_lacking_parts(series: Series, values: np.ndarray, notes: Notes) -> None:
    seen = np.isfinite(values)
    sizes = np.diff(series.starts, append=len(values))
    reported = np.repeat(np.logical_or.reduceat(seen, series.starts, axis=0), sizes, axis=0)
    if lacking := (~seen & np.logical_or.accumulate(seen, axis=1) & reported).sum():
        treatment = "keeps its last total" if series.cumulative else "adds nothing"
        notes.guess(f"A part without a value {treatment} ({lacking} times).")


def _with_absent_rows(
    series: Series, rows: DatedRows, line_list: bool, options: ReadOptions, notes: Notes
) -> Series:
    if options.absent == "zero" and series.cumulative:
        raise InputError("A running total is not 0 where it has no row. Leave out --absent zero.")
    if options.absent is None and (series.cumulative or series.measure.kind != "count"):
        return series
    layers, listed = series.summed(len(series.last_periods) - 1)
    if options.absent or line_list:
        zero = options.absent != "missing"
    elif series.additions:
        zero = not (series.history.numbers[0] == 0).any()
    else:
        zero = not (series.history.numbers[0] == 0).any()
        zero = zero and absent_means_zero(layers[0], listed, series.period_days, notes)
    if not zero:
        return series
    last = series.last_periods
    if series.releases is None:
        last = np.array([len(series.dates) - 1])
    elif series.additions:
        covered = series.dates.searchsorted(series.releases - rows.shortest_delay, side="right")
        last = np.maximum(last, covered - 1)
    if options.absent is None and (filled := (~listed[:, : last[-1] + 1]).sum()):
        cause = "" if line_list else ", as the counts have gaps and no zeros"
        notes.guess(
            f"{filled:,} date(s) without a row were filled with 0{cause}. If they were not "
            "reported, use --absent missing."
        )
    return replace(series, zero_filled=True, last_periods=last)


def _population(
    rows: DatedRows, schema: Schema, parts: Parts, members: np.ndarray, options: ReadOptions
) -> np.ndarray | None:
    """The sum of the newest populations of each location's parts."""
    if schema.population is None:
        return None
    try:
        cells = rows.table.cells[schema.population]
        people = parse_numbers(cells, options.decimal, Notes()).values
    except InputError:
        return None
    order = np.argsort(rows.period, kind="stable")
    newest = pd.Series(people[order]).groupby(parts.series[order]).last().to_numpy()
    own = pd.DataFrame({"location": parts.location[members], "people": newest[members]})
    if all(stratum.holds != "places" for stratum in parts.labels):
        own = own.drop_duplicates()  # Each age group may repeat the whole location's.
    sums = own.groupby("location")["people"].sum().to_numpy()
    return np.where(sums > 0, sums, np.nan)
