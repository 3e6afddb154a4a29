"""A random panel, written in a random layout, kind and calendar, reads back equal or is refused."""

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxkf.data.reader import read
from jaxkf.errors import InputError
from tests.data.samples import save

PLACES = np.array(["Côte Nord", "Hill", "New Dale", "Vale"])
CALENDARS = [
    ("D", "date", "%Y-%m-%d", 0),
    ("D", "Datum", "%d.%m.%Y", 0),
    ("D", "fecha", "%d/%m/%Y", 0),
    ("W-SAT", "week_ending", "%m/%d/%Y", 0),
    ("W-SUN", "week", "%G-W%V", 0),
    ("W-SAT", "week_start", "%Y-%m-%d", 6),
    ("ME", "month", "%Y-%m", 0),
    ("ME", "mois", "%b %Y", 0),
]
MEASURES = [
    ("count", "cases"),
    ("count", "casos"),
    ("log", "new_cases"),
    ("total", "cases"),
    ("total", "cumulative_cases"),
    ("share", "value"),
    ("percentage", "percent_positive"),
    ("rate", "Inzidenz"),
]
LAYOUTS = ["long", "strata", "named rows", "places across", "dates across", "pairs", "line list"]


def draw_values(rng, kind, shape):
    if kind in ("count", "total"):
        return rng.poisson(rng.uniform(5, 3000, (shape[0], 1)), shape).astype(float)
    if kind == "log":
        values = rng.poisson(1.0, shape).astype(float)
        values[:, [0, 1, -1]] += 1  # Or the log would not show where it starts and ends.
        return values
    return (
        rng.uniform(0.01, 0.99, shape) * {"share": 1, "percentage": 100, "rate": 900}[kind]
    ).round(4)


def lay_out(long, layout, date, name, adds_up):
    if layout == "strata":
        young = long[name] // 3 if adds_up else long[name] / 2
        old = long[name] - young
        parts = {"All ages": long[name], "0-59": young, "60+": old}
        return pd.concat(long.assign(age=age, **{name: part}) for age, part in parts.items())
    if layout == "named rows":
        return long.assign(tests=7).melt([date, "region"], var_name="indicator", value_name="count")
    if layout == "line list":
        cases = long.loc[long.index.repeat(long[name].astype(int))].drop(columns=name)
        return cases.assign(case_id=np.arange(len(cases)))
    if layout == "dates across":
        return long.pivot(index="region", columns=date, values=name).reset_index()
    wide = long.pivot(index=date, columns="region", values=name)
    if layout == "pairs":
        wide = pd.concat([wide.add_suffix(f"_{name}"), (0 * wide + 7).add_suffix("_tests")], axis=1)
    return long if layout == "long" else wide.reset_index()


def test_a_panel_reads_back_equal_or_is_refused(tmp_path):
    outcomes = []

    @settings(max_examples=150)
    @given(
        st.integers(0, 2**16),
        st.sampled_from(CALENDARS),
        st.sampled_from(MEASURES),
        st.sampled_from(LAYOUTS),
        st.sampled_from([",.", ";,", "\t."]),
    )
    def check(seed, calendar, measure, layout, marks):
        (frequency, date, pattern, days_early), (kind, name) = calendar, measure
        if layout == "line list":
            kind, name = "log", "cases"
        if layout == "dates across":
            days_early = 0  # Nothing there could say that a date starts its week.
        rng = np.random.default_rng(seed)
        start = pd.Timestamp("2012-01-01") + pd.Timedelta(days=int(rng.integers(4000)))
        dates = pd.date_range(start, periods=rng.integers(8, 40), freq=frequency)
        places = PLACES[: rng.integers(2, 5)]
        values = draw_values(rng, kind, (len(places), len(dates)))
        long = pd.DataFrame(
            {
                date: np.tile(
                    (dates - pd.Timedelta(days=days_early)).strftime(pattern), len(places)
                ),
                "region": np.repeat(places, len(dates)),
                name: (values.cumsum(axis=1) if kind == "total" else values).ravel(),
            }
        )
        adds_up = kind in ("count", "log", "total")
        long = long[long[name] > 0] if kind == "log" and layout == "long" else long
        table = lay_out(long, layout, date, name, adds_up).sample(frac=1, random_state=seed)
        text = table.to_csv(index=False, sep=marks[0], decimal=marks[1])
        try:
            panel = read(save(tmp_path, text), value=None if layout == "line list" else name)
        except InputError as error:
            assert "--" in str(error)
            outcomes.append(False)
            return
        outcomes.append(True)
        assert (panel.locations, list(panel.dates)) == (tuple(places), list(dates))
        assert panel.kind == ("count" if adds_up else kind)
        assert_allclose(panel.values, values)

    check()
    assert np.mean(outcomes) > 0.9
