"""Published files, against what plain pandas finds in them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxkf.data.cleaning import clean
from jaxkf.data.reader import read

JHU = "jhu/time_series_covid19_"
ISO = "ISO8601"


@pytest.mark.parametrize(
    ("file", "value", "location", "date", "pattern", "cumulative"),
    [
        ("nyt/us-states.csv", "deaths", "state", "date", ISO, True),
        ("nyt/us.csv", "cases", None, "date", ISO, True),
        (
            "as-published/WHO-COVID-19-global-data.csv",
            "New_cases",
            "Country",
            "Date_reported",
            ISO,
            False,
        ),
        (
            "as-published/ecdc-geographic-distribution.csv",
            "deaths",
            "countriesAndTerritories",
            "dateRep",
            "%d/%m/%Y",
            False,
        ),
        ("as-published/owid-full_data.csv", "total_cases", "location", "date", ISO, True),
        ("as-published/covidtracking-us_daily.csv", "positive", None, "date", "%Y%m%d", True),
        (
            "flusight/target-hospital-admissions_2025-01-11.csv",
            "value",
            "location",
            "date",
            ISO,
            False,
        ),
        (
            "italy/dpc-covid19-ita-regioni-lombardia.csv",
            "totale_casi",
            "denominazione_regione",
            "data",
            ISO,
            True,
        ),
        ("wuhan/wuhan-canghailan.csv", "confirmed", "city", "date", ISO, True),
        ("wuhan/wuhan-hdu-gbk.csv", "确诊人数", None, "更新时间", "%Y/%m/%d %H:%M", True),
    ],
)
def test_long_files(data_dir, file, value, location, date, pattern, cumulative):
    encoding = "gbk" if "gbk" in file else "utf-8-sig"
    table = pd.read_csv(data_dir / file, dtype=str, encoding=encoding, skipinitialspace=True)
    expected = pd.DataFrame(
        {
            "location": table[location] if location else "all",
            "date": pd.to_datetime(table[date], format=pattern).dt.normalize(),
            "value": table[value].astype(float),
        }
    )
    expected = expected.dropna().sort_values(["location", "date"])
    if cumulative:
        expected["value"] = expected.groupby("location")["value"].diff().fillna(expected["value"])
    assert (
        read(data_dir / file, value=value).to_frame().to_numpy().tolist()
        == expected.to_numpy().tolist()
    )


@pytest.mark.parametrize(
    ("file", "column", "options"),
    [
        ("confirmed_global-2020-03-26", "Country/Region", {}),
        ("confirmed_global", "Country/Region", {}),
        ("deaths_global", "Country/Region", {}),
        ("recovered_global", "Country/Region", {}),
        ("confirmed_US", "Combined_Key", {}),
        ("confirmed_US", "Province_State", {"location_column": "Province_State"}),
    ],
)
def test_jhu_files(data_dir, file, column, options):
    path = data_dir / f"{JHU}{file}.csv"
    table = pd.read_csv(path)
    names = table[column].map(lambda name: " ".join(name.split()))
    expected = table.loc[:, "1/22/20":].groupby(names).sum()
    panel = read(path, **options)
    assert panel.locations == tuple(expected.index)
    assert_array_equal(panel.values.cumsum(axis=1), expected)


def test_greek_rows_are_measures(data_dir):
    path = data_dir / "greece/greeceTimeline.csv"
    expected = pd.read_csv(path, index_col="Status").loc["deaths", "2/26/20":].astype(float)
    assert_array_equal(read(path, value="deaths").values, [expected])


def test_flusight_vintages(data_dir):
    path = data_dir / "flusight/vintages.csv.gz"
    panel = read(path, population=data_dir / "flusight/locations.csv")
    expected = pd.read_csv(path, dtype={"location": str}).groupby("as_of")["value"].sum()
    assert_array_equal([np.nansum(v.values) for v in panel.vintages.values()], expected)
    assert panel.period_days == 7 and np.isfinite(panel.population).all()
    # Two seasons' onsets and peaks, as first seen, must pass through cleaning.
    changed = {(t.location, t.date) for v in panel.vintages.values() for t in clean(v).treatments}
    assert len(changed) <= 3


def test_compartments_need_no_options(data_dir):
    lombardia = read(data_dir / "italy/dpc-covid19-ita-regioni-lombardia.csv").compartments
    parts = lombardia["active"] + lombardia["recovered"] + lombardia["dead"]
    assert_array_equal(parts, lombardia["confirmed"])
    for file in ("wuhan-hdu-gbk.csv", "wuhan-canghailan.csv"):
        wuhan = read(data_dir / "wuhan" / file)
        assert set(wuhan.compartments) == {"confirmed", "recovered", "dead"}
        backlogs = [t.reported for t in clean(wuhan).treatments if t.kind == "backlog"]
        assert 13436 in backlogs


def test_omicron_is_not_taken_for_a_backlog(data_dir):
    panel = read(data_dir / "nyt/us-states.csv", value="cases")
    for origin in pd.date_range("2021-12-11", "2022-01-22", freq="7D"):
        known = panel.until(origin)
        aside = [t for t in clean(known).treatments if t.kind == "backlog"]
        newest = sum(t.reported for t in aside if (origin - t.date).days < 7)
        assert newest < 0.05 * np.nansum(known.values[:, -7:])
