"""A nowcast in a few lines of text."""

from jaxkf.output.summaries import ROWS_SHOWN, Text
from jaxkf.output.words import decimals, measure, plural
from jaxkf.results.nowcast import NowcastRecord


def nowcast_scope(nowcast: NowcastRecord) -> str:
    """The locations and releases that it covers."""
    releases, when = nowcast.releases, f"as of {nowcast.as_of:%Y-%m-%d}"
    if len(releases) > 1:
        when = f"{len(releases):,} releases from {releases[0]:%Y-%m-%d} to {releases[-1]:%Y-%m-%d}"
    return f"{plural(len(nowcast.locations), 'location')}, {when}"


def nowcast_summary(nowcast: NowcastRecord) -> Text:
    """The last date's counts for the largest locations, then the scores and warnings."""
    data, table = nowcast.data, nowcast.table
    newest = table[table["date"] == nowcast.dates[-1]].set_index("location").rename_axis(None)
    shown = newest.nlargest(ROWS_SHOWN, "median")[["reported", "median", "lower", "upper"]]
    whole = (shown.fillna(0) % 1 == 0).all(axis=None)
    digits = 0 if whole else decimals(data, shown["median"])
    period = "on" if data.unit == "day" else f"in the {data.unit} to"
    which = f", the largest {len(shown)} of {len(newest)}" if len(shown) < len(newest) else ""
    lines = [
        f"Nowcast of {measure(data)}{' (simulated)' * data.simulated}: {nowcast_scope(nowcast)}.",
        *data.guesses,
        f"Counts are taken to be final after {plural(nowcast.max_delay, data.unit)}.",
        *nowcast.warnings,
        "",
        f"Once complete, {period} {nowcast.dates[-1]:%Y-%m-%d}{which}:",
        shown.rename(columns={"lower": "2.5%", "upper": "97.5%"}).to_string(
            float_format=f"{{:,.{digits}f}}".format, na_rep="none"
        ),
    ]
    for score in nowcast.scores_by().to_dict("records"):
        lines += [
            "",
            f"{plural(score['tasks'], 'count')} scored against their outcomes. Relative WIS: "
            f"{score['relative_wis']:.3f}; below 1 beats taking the published count for final.",
            f"The 50% intervals held {score['coverage_50']:.0%} of outcomes, and the 95% intervals "
            f"{score['coverage_95']:.0%}.",
        ]
    if len(nowcast.releases) > 1 and nowcast.scores.empty:
        lines += ["", "No outcome is known yet. To score nowcasts, start earlier with --from."]
    return Text("\n".join(lines))
