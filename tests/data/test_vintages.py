"""Line lists, reporting triangles and releases, against counting by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxkf.data.files import delimited
from jaxkf.data.panel import vintages_of
from jaxkf.data.reader import read
from jaxkf.data.tables import roles
from jaxkf.errors import InputError
from tests.data.samples import WAVE, WEEKS, save, text_table

WEEK = pd.Timedelta(weeks=1)
ADDED = WAVE[:, None] * np.array([[6, 3, 1]])
# The reports that have come in: each one's week, its delay, what it adds and the total so far.
REPORTS = [
    (week, delay, ADDED[at, delay], ADDED[at, : delay + 1].sum())
    for at, week in enumerate(WEEKS)
    for delay in range(min(3, 20 - at))
]


def cases(seed=0, size=300):
    rng = np.random.default_rng(seed)
    onset = pd.Timestamp("2024-03-01") + pd.to_timedelta(rng.integers(0, 30, size), "D")
    return pd.DataFrame(
        {
            "case_id": [f"c{number}" for number in range(size)],
            "onset_date": onset,
            "report_date": onset + pd.to_timedelta(rng.poisson(2, size), "D"),
            "county": rng.choice(["Ash", "Oak"], size),
            "age": rng.integers(0, 90, size),
            "sex": rng.choice(["f", "m"], size),
        }
    )


def vintage_values(panel):
    tables = (pd.DataFrame(v.values, columns=v.dates) for v in panel.vintages.values())
    return np.stack([table.reindex(columns=panel.dates) for table in tables])


def counted(table, panel, date="onset_date"):
    counts = pd.crosstab(table["county"], table[date])
    return counts.reindex(index=list(panel.locations), columns=panel.dates, fill_value=0)


def test_a_line_list_is_counted_and_its_ages_are_not():
    days = [1, 1, 2, 2, 2, 4, 5, 5, 5, 5, 6, 6]
    rows = [(f"c{i}", f"2024-03-0{d}", 20 + 3 * i, "fm"[i % 2]) for i, d in enumerate(days)]
    table = text_table("case_id,date_onset,age,sex", rows)
    for kept in (table.columns, table.columns[1:], ["date_onset"]):
        assert_array_equal(read(table[kept]).values, [[2, 3, 0, 1, 4, 2]])
    assert read(table, by="sex").locations == ("f", "m")


@pytest.mark.parametrize(
    "header",
    [
        "Fallnummer,Erkrankungsbeginn,Meldedatum,Landkreis,Alter,Geschlecht",
        "ID de caso,Fecha de inicio de síntomas,Fecha de notificación,Municipio,Edad,Sexo",
        "NU_NOTIFIC,DT_SIN_PRI,DT_NOTIFIC,ID_MUNICIP,NU_IDADE_N,CS_SEXO",
    ],
)
def test_line_lists_in_other_languages(header):
    panel = read(cases().set_axis(header.split(","), axis=1))
    assert_array_equal(panel.values, counted(cases(), panel))
    assert panel.vintages


@given(st.integers(0, 2**16))
def test_each_vintage_of_a_line_list_counts_the_cases_reported_by_then(seed):
    table = cases(seed, 80)
    panel = read(table)
    reported = table["report_date"]
    assert list(panel.vintages) == list(pd.date_range(reported.min(), reported.max()))
    for day in list(panel.vintages)[::6]:
        vintage = panel.vintages[day]
        assert (vintage.locations, vintage.dates[-1]) == (("Ash", "Oak"), day)
        assert_array_equal(vintage.values, counted(table[reported <= day], vintage))
    for cut in (read(table, until="2024-03-20"), panel.until("2024-03-20")):
        assert cut.dates[-1] == pd.Timestamp("2024-03-20")
        assert_array_equal(cut.values, counted(table[reported <= "2024-03-20"], cut))


def test_a_line_list_by_report_date_has_no_vintages():
    panel = read(cases(), date_column="report_date")
    assert_array_equal(panel.values, counted(cases(), panel, "report_date"))
    assert not panel.vintages


def test_a_line_lists_flaws_are_said():
    table = cases()
    table.loc[:2, "onset_date"] = [pd.NaT, pd.NaT, pd.Timestamp("1961-05-05")]
    table.loc[5, ["case_id", "county"]] = ["c6", ""]
    panel = read(table)
    assert panel.values.sum() == 297 and panel.locations[-1] == "unknown"
    assert "Left out 3 row(s)" in panel.guesses[1] and "1 row(s) repeat" in panel.guesses[2]


def test_counts_beside_identifiers_or_under_ages_are_no_line_list():
    table = pd.DataFrame({"record_id": range(20), "date": WEEKS, "deaths": WAVE})
    assert_array_equal(read(table).values, [WAVE])
    ages = pd.DataFrame({"date": WEEKS, "age_0_4": WAVE, "AGE 65": 2 * WAVE})
    assert_array_equal(read(ages).values, [2 * WAVE, WAVE])


def test_batches_of_cases_are_added_only_on_request():
    table = cases()[["onset_date", "county"]].assign(cases=1 + np.arange(300) % 2)
    with pytest.raises(InputError, match="--line-list"):
        read(table)
    assert read(table, value="cases", line_list=True).values.sum() == 450


def test_a_large_file_is_read_like_a_small_one(tmp_path, monkeypatch):
    table = cases()
    stamped = table.assign(report_date=table["report_date"] + pd.to_timedelta(table.index, "s"))
    monkeypatch.setattr(delimited, "_LARGE_BYTES", 0)
    monkeypatch.setattr(delimited, "_CHUNK_ROWS", 100)
    monkeypatch.setattr(roles, "_MANY", 100)
    panel = read(save(tmp_path, stamped.to_csv(index=False)))
    assert_array_equal(vintage_values(panel), vintage_values(read(table)))


def wide(header, cells):
    return text_table(
        f"date,{header}",
        [
            (w, *row[: 20 - at], "", "")[:4]
            for at, (w, row) in enumerate(zip(WEEKS, cells, strict=True))
        ],
    )


TRIANGLES = {
    "additions": text_table(
        "onset_week,report_week,n", [(w, w + d * WEEK, a) for w, d, a, _ in REPORTS]
    ),
    "totals so far": text_table(
        "reference_date,report_date,confirm", [(w, w + d * WEEK, t) for w, d, _, t in REPORTS]
    ),
    "totals called cumulative": text_table(
        "date,report_date,cum_count", [(w, w + d * WEEK, t) for w, d, _, t in REPORTS]
    ),
    "unknown language": text_table(
        "päivä,ilmoitettu,tapaukset", [(w, w + d * WEEK, a) for w, d, a, _ in REPORTS]
    ),
    "a column of delays": text_table("date,delay,cases", [report[:3] for report in REPORTS]),
    "delays in days": text_table("date,lag,cases", [(w, 7 * d, t) for w, d, _, t in REPORTS]),
    "recent rows only": text_table(
        "as_of,date,value", [(w + d * WEEK, w, t) for w, d, _, t in REPORTS]
    ),
    "additions by delay": wide("value_0w,value_1w,value_>1w", ADDED),
    "bare delays": wide("0,1,2", ADDED),
    "totals by delay": wide("lag0,lag1,lag2", ADDED.cumsum(axis=1)),
    "zeros in the corner": wide("d0,d1,d2", ADDED).replace("", "0"),
}


@pytest.mark.parametrize("form", TRIANGLES)
def test_every_form_of_triangle_gives_the_same_vintages(form):
    panel = read(TRIANGLES[form])
    expected = np.full((20, 1, 20), np.nan)
    for week, delay, _, total in REPORTS:
        expected[WEEKS.get_loc(week) + delay :, 0, WEEKS.get_loc(week)] = total
    assert list(panel.vintages) == list(WEEKS)
    assert_array_equal(vintage_values(panel), expected)
    assert_array_equal(read(TRIANGLES[form], until=WEEKS[9]).values, expected[9, :, :10])


def test_reports_that_could_add_or_replace_are_asked_about():
    rows = [(w, w + d * WEEK, 100 - 12 * d) for w, d, *_ in REPORTS]
    table = text_table("date,report_date,cases", rows)
    with pytest.raises(InputError, match="--reports additions or --reports totals"):
        read(table, cumulative=False)
    for reports, first in (("additions", 264), ("totals", 76)):
        assert read(table, reports=reports, cumulative=False).values[0, 0] == first


def test_windows_say_what_they_vouch_for():
    windows = vintages_of(read(TRIANGLES["recent rows only"]))
    assert list(windows.starts[2:]) == list(WEEKS[:-2])
    assert set(vintages_of(read(TRIANGLES["totals so far"])).starts) == {WEEKS[0]}


def test_a_whole_release_can_withdraw_a_location():
    rows = [
        (WEEKS[last], week, place, count)
        for last in range(14, 20)
        for week, count in zip(WEEKS[: last + 1], WAVE, strict=False)
        for place in ("A", "B")[: 1 + (last < 18)]
    ]
    panel = read(text_table("as_of,date,location,value", rows), population=1000)
    assert [len(vintage.locations) for vintage in panel.vintages.values()] == [2, 2, 2, 2, 1, 1]
    copy = pickle.loads(pickle.dumps(panel.until(WEEKS[16]).select("B")))
    assert [vintage.population.tolist() for vintage in copy.vintages.values()] == [[1000]] * 3
