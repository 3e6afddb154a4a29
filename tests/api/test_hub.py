"""Whole submissions, to invented hubs of many shapes and to the real ones."""

import json
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxkf.errors import InputError
from jaxkf.models.base import Prediction
from jaxkf.models.baseline import Baseline
from tests.data import mock_hubs as mock
from tests.data.mock_hubs import (
    LEVELS,
    STATES,
    checkout,
    days,
    latest,
    medians,
    output,
    reasons,
    samples,
    series,
    submit,
    task,
)

pytestmark = pytest.mark.filterwarnings("ignore:Replace each TODO")
ADMISSIONS, VISITS = "wk inc flu hosp", "wk inc flu prop ed visits"


@dataclass(frozen=True, kw_only=True)
class Reviser(Baseline):
    """Takes signals, and expects the last week to rise by up to a fifth."""

    takes_signals: ClassVar[bool] = True

    def predict(self, panel, estimates, horizon, samples, key):
        made = super().predict(panel, estimates, horizon, samples, key)
        revised = panel.values[:, -1:] * np.linspace(1, 1.2, samples)
        return Prediction(made.paths, revised=revised)


def read_back(folder):
    """As the hubverse's own reader sees the files."""
    hubdata = pytest.importorskip("hubdata")
    return hubdata.connect_hub(folder).get_dataset().to_table().to_pandas()


@pytest.fixture(scope="module")
def flu(tmp_path_factory):
    return submit(mock.flu_checkout(tmp_path_factory.mktemp("flu")), Reviser())


def test_every_target_is_in_the_round_after_the_data(flu):
    assert flu.reference_date == pd.Timestamp("2025-01-11")
    assert flu.table["target"].nunique() == 5
    assert set(reasons(flu)) == {(VISITS, "US"), ("wk flu hosp rate change", "horizon -1")}
    assert list(flu.forecasts[ADMISSIONS].fit.data.signals) == [VISITS]
    assert list(flu.forecasts[VISITS].fit.data.signals) == [ADMISSIONS]
    shares = flu.table.query("target == @VISITS")["value"]
    assert 0.01 < shares.median() < 0.05


def test_categories_and_peaks_are_those_of_the_paths(flu):
    made = flu.forecasts[ADMISSIONS]
    rows = flu.table.query("location == '01'").set_index(["target", "horizon", "output_type_id"])
    values = rows["value"].sort_index()
    paths, revised = made.paths[0].round(), made.revised[0].round()
    for horizon, (stable, large) in enumerate([(0.3, 1.7), (0.5, 3), (0.7, 4)]):
        names = []
        for change in paths[:, horizon] - revised:
            rate, way = abs(change) / 50, "increase" if change > 0 else "decrease"
            moved = f"large_{way}" if rate >= large else way
            names.append("stable" if rate < stable or abs(change) < 10 else moved)
        chances = values["wk flu hosp rate change", str(horizon)]
        assert_allclose(chances, [names.count(name) / len(names) for name in chances.index])
        assert (chances > 0).sum() > 1
    season = [[*made.fit.data.values[0, -5:-1], r, *p] for r, p in zip(revised, paths, strict=True)]
    weeks = np.zeros(10)
    for course in np.array(season):
        weeks[course == course.max()] += 1 / (course == course.max()).sum() / len(season)
    assert_allclose(values["peak week inc flu hosp", ""], weeks)
    sizes = np.quantile(np.max(season, axis=1), LEVELS).round()
    assert_array_equal(values["peak inc flu hosp", ""], sizes)
    assert_allclose(
        values[ADMISSIONS, "-1"][["0.025", "0.975"]], np.quantile(revised, [0.025, 0.975]), atol=1
    )
    first = [values[ADMISSIONS, str(horizon), "s1"] for horizon in (-1, 0, 1, 2)]
    assert_array_equal(first, [revised[0], *paths[0, :3]])


def test_thresholds_can_be_replaced(tmp_path):
    folder, file = mock.flu_checkout(tmp_path / "hub"), tmp_path / "wide.json"
    target = "wk flu hosp rate change"
    file.write_text(json.dumps({target: {"bounds": [-90, -50, 50, 90]}}))
    table = submit(folder, thresholds=file, targets=target).table
    assert set(table.query("value == 1")["output_type_id"]) == {"stable"}
    assert set(table["value"]) == {0, 1} and set(table["target"]) == {target}
    with pytest.raises(InputError, match="bounds must rise"):
        submit(folder, thresholds={target: {"bounds": [2, 1, 3, 4]}})


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_the_hubverse_reads_the_file_back(tmp_path, format):
    folder = mock.flu_checkout(
        tmp_path, admin={"file_format": [format]}, model_metadata_schema={"required": ["team_abbr"]}
    )
    submission = submit(folder)
    path = submission.write(folder)[0]
    assert path == folder / "model-output" / "team-kf" / f"2025-01-11-team-kf.{format}"
    table = read_back(folder)
    assert_allclose(table["value"], submission.table["value"], rtol=1e-12)
    assert set(table["location"]) == set(STATES)
    assert table["horizon"].isna().sum() == 3 * (10 + len(LEVELS))


def test_a_target_with_late_data_is_left_out_unless_the_round_is_given(tmp_path):
    folder = mock.flu_checkout(tmp_path, visits_last="2024-12-28")
    assert "expects data to 2025-01-04" in reasons(submit(folder))[VISITS, "all"]
    given = submit(folder, reference_date="2025-01-11")
    assert VISITS in given.sources and any("end on 2024-12-28" in line for line in given.stale)
    with pytest.raises(InputError, match="closed on 2025-01-08"):
        submit(folder, if_open=True)


@pytest.mark.parametrize(
    ("last", "message"),
    [("2024-10-05", "expects data to 2024-11-30"), ("2025-03-01", "last round")],
)
def test_no_round_follows_the_data(tmp_path, last, message):
    folder = checkout(tmp_path, [task(ADMISSIONS)], files={"admissions.csv": series(last=last)})
    with pytest.raises(InputError, match=message):
        submit(folder)


@pytest.mark.parametrize("layout", ["column", "folders", "copies"])
def test_a_past_round_sees_only_its_own_vintage(tmp_path, layout):
    releases = {
        "2025-01-01": series(last="2024-12-28", level=100, target=ADMISSIONS),
        "2025-01-08": series(count=21, level=200, target=ADMISSIONS),
        "2025-01-15": series(last="2025-01-11", count=22, level=900, target=ADMISSIONS),
    }
    files = {
        "column": {"time-series.csv": pd.concat(t.assign(as_of=d) for d, t in releases.items())},
        "folders": {f"time-series/as_of={d}/part-0.parquet": t for d, t in releases.items()},
        "copies": {f"source/snapshots/{d}-admissions.csv": t for d, t in releases.items()}
        | {"latest-admissions.csv": releases["2025-01-15"]},
    }[layout]
    folder = checkout(tmp_path, [task(ADMISSIONS)], files=files)
    newest, past = submit(folder), submit(folder, reference_date="2025-01-11")
    assert newest.reference_date == pd.Timestamp("2025-01-18")
    assert len(newest.forecasts[ADMISSIONS].fit.data.vintages) == 3
    assert medians(newest).to_dict() == latest(releases["2025-01-15"]).to_dict()
    assert medians(past).to_dict() == latest(releases["2025-01-08"]).to_dict()


def test_wednesday_rounds_with_sunday_weeks_and_a_late_country(tmp_path):
    ids = {
        "reference_date": None,
        "origin_date": days("2024-12-11", 8),
        "target_end_date": days("2024-12-01", 9),
        "horizon": [-1, 0, 1, 2],
        "location": ["AT", "BE", "NA", "SE"],
    }
    outputs = {"quantile": output(LEVELS, True), "median": output()}
    table = series(["AT", "BE", "NA"], "2025-01-05", target="hospital admissions").iloc[:-1]
    twice = table.iloc[[3]].assign(value=1)
    folder = checkout(
        tmp_path,
        [task("hospital admissions", "Number of new cases", outputs, **ids)],
        files={"latest-hospital_admissions.csv": pd.concat([table, twice])},
        round_id="origin_date",
    )
    made = submit(folder)
    dates = made.table.groupby("horizon")["target_end_date"].first()
    assert made.reference_date == pd.Timestamp("2025-01-15")
    assert dates.to_dict() == dict(zip(["-1", "0", "1", "2"], days("2024-12-29", 4), strict=True))
    assert made.table.groupby("location").size().to_dict() == dict.fromkeys(["AT", "BE", "NA"], 24)
    assert made.table.query("location == 'NA' and horizon == '0'")["value"].nunique() > 1
    assert "two different values" in made.summary()
    moved = submit(folder, horizon_offset=-3)
    assert moved.reference_date == pd.Timestamp("2025-01-08")


def test_cities_with_their_own_targets_in_the_second_season(tmp_path):
    towns, percent = ["austin", "georgia"], {"quantile": output([0.1, 1 / 3, 0.5], maximum=100)}
    old = task("ILI ED visits", reference_date=days("2024-01-06", 4), location=["NYC"])
    needed = {"horizon": {"required": [0, 1], "optional": None}}
    new = [
        task("Flu ED visits pct", "percentage", percent, location=towns, **needed),
        task("ILI ED visits pct", "percentage", percent, location=["nyc"], **needed),
    ]
    whole = pd.concat(
        [
            series(towns, count=40, scale=0.01, target="Flu ED visits pct"),
            series(["nyc"], count=40, scale=0.02, target="ILI ED visits pct"),
            series(["NYC"], "2023-12-30", target="ILI ED visits"),
        ]
    ).rename(columns={"date": "target_end_date", "value": "observation"})
    season = whole[whole["target_end_date"] > "2024-11"].assign(as_of="2025-01-07")
    made = submit(
        checkout(tmp_path, [old], new, files={"time-series.csv": season, "latest-data.csv": whole})
    )
    assert made.table.groupby("location")["target"].first().str[:3].tolist() == [
        "Flu",
        "Flu",
        "ILI",
    ]
    assert made.left_out.empty
    data = made.forecasts["Flu ED visits pct"].fit.data
    assert (data.kind, len(data.dates), len(data.vintages)) == ("percentage", 40, 1)


def test_age_groups_with_required_samples_and_no_target_dates(tmp_path):
    ids = {
        "reference_date": None,
        "origin_date": days("2024-12-08", 8),
        "target_end_date": None,
        "horizon": {"required": [1, 2], "optional": [0]},
        "age_group": {"required": ["0-130"], "optional": ["65-130", "1-4"]},
    }
    drawn = {"sample": samples(10, None, text=False, required=True, kind="integer")}
    tasks = [
        task("inc hosp", **ids),
        task("inc hosp", outputs=drawn, **ids),
        task("cum hosp", outputs=drawn, **ids),
    ]
    table = pd.concat(
        [
            series(STATES[:2], target="inc hosp", age_group="0-130"),
            series(level=50, target="inc hosp", age_group="65-130"),
            series(scale=0.01, target="rate hosp", age_group="0-130"),
        ]
    )
    files = {"2025-01-10_rsvnet_hospitalization.csv": table}
    made = submit(checkout(tmp_path, tasks, files=files, round_id="origin_date"))
    assert made.reference_date == pd.Timestamp("2025-01-05")
    expected = latest(
        table.query("target == 'inc hosp' and location != 'US'"), ["location", "age_group"]
    )
    assert medians(made, ["location", "age_group"]).to_dict() == expected.to_dict()
    assert set(reasons(made)) == {
        ("cum hosp", "all"),
        ("inc hosp", "1-4"),
        ("inc hosp", "US, 65-130"),
    }
    labels = made.table.query("output_type == 'sample'").groupby("output_type_id").size()
    assert sorted(labels.index.astype(int)) == list(range(1, 41)) and set(labels) == {3}


def test_a_column_for_each_disease_and_a_file_for_each_season(tmp_path):
    places = ["East", "West"]
    tasks = [task(f"wk inc {name} hosp", location=places) for name in ("flu", "rsv", "mpox")]
    table = series(places).rename(columns={"location": "geo_value", "date": "time"})
    table = table.assign(geo_type="region", flu=table["value"], rsv=3 * table.pop("value"))
    early = table["time"] < "2024-10"
    files = {
        "season_a/hospitalization-data.csv": table[early],
        "season_b/hospitalization-data.csv": table[~early],
    }
    made = submit(checkout(tmp_path, tasks, files=files), Reviser())
    data = {name: forecast.fit.data for name, forecast in made.forecasts.items()}
    assert_array_equal(data["wk inc flu hosp"].values.ravel(), table["flu"])
    assert_array_equal(data["wk inc rsv hosp"].values.ravel(), table["rsv"])
    assert not data["wk inc flu hosp"].signals
    assert list(reasons(made)) == [("wk inc mpox hosp", "all")]


def test_a_rate_follows_from_its_count_and_levels_need_thresholds(tmp_path):
    per, levels = "rate per 100,000 population", ["low", "high"]
    tasks = [
        task("wk flu hosp rate category", per, {"pmf": output(levels)}),
        task("wk flu hosp rate", per, {"cdf": output([0.5, 4, 9]), "mean": output()}),
        task(ADMISSIONS),
        task(
            "onset week",
            outputs={"pmf": output(["early", "late"])},
            metadata={"is_step_ahead": False},
        ),
    ]
    oracle = series(target=ADMISSIONS, output_type="quantile").rename(
        columns={"value": "oracle_value"}
    )
    files = {"oracle-output.csv": oracle, "auxiliary-data/locations.csv": mock.PEOPLE[:2]}
    folder = checkout(tmp_path, tasks, files=files)
    made = submit(folder)
    assert "--thresholds" in reasons(made)["wk flu hosp rate category", "all"]
    assert ("onset week", "all") in reasons(made)
    assert reasons(made)["wk flu hosp rate", "US"] == "The population is unknown."
    rates = made.forecasts[ADMISSIONS].paths[0, :, 1] / 50
    rows = made.table.query("target == 'wk flu hosp rate' and location == '01' and horizon == '1'")
    assert_allclose(rows["value"], [0, (rates <= 4).mean(), 1, rates.mean()], atol=2e-3)
    rule = {"categories": levels, "bounds": [2], "per": 100_000}
    table = submit(folder, thresholds={"wk flu hosp rate category": rule}).table
    high = table.query("output_type_id == 'high' and horizon == '0'")
    assert high.set_index("location")["value"].to_dict() == {"01": 1, "06": 0}


def test_a_daily_hub_with_its_own_date_column(tmp_path):
    ids = {
        "reference_date": days("2024-12-30", 3),
        "target_end_date": None,
        "horizon": [-1, 0, 1, 7],
    }
    outputs = {"mean": output(kind="integer"), "quantile": output(LEVELS, kind="integer")}
    table = series(step=1, target="inc covid hosp", made="2020-01-01").rename(
        columns={"date": "time_idx"}
    )
    made = submit(
        checkout(
            tmp_path,
            [task("inc covid hosp", "count", outputs, {"time_unit": "day"}, **ids)],
            files={"time-series.csv": table[["made", *table.columns[:-1]]]},
            target_data={"date_col": "time_idx"},
        )
    )
    assert made.reference_date == pd.Timestamp("2025-01-06")
    assert made.forecasts["inc covid hosp"].dates[-1] == pd.Timestamp("2025-01-13")
    assert len(made.table) == 3 * 4 * 6 and not (made.table["value"] % 1).any()


def test_horizons_in_the_targets_names_from_daily_data(tmp_path):
    ids = {"reference_date": days("2024-12-30", 3), "target_end_date": None, "horizon": None}
    tasks = [task(f"{n} wk ahead inc case", **ids) for n in (1, 2)]
    table = series(last="2025-01-05", step=1, count=50)
    files = {"truth-Incident Cases.csv": table, "truth-Incident Deaths.csv": series(level=2)}
    made = submit(checkout(tmp_path, tasks, files=files))
    assert made.reference_date == pd.Timestamp("2025-01-06")
    week = table.query("'2024-12-29' <= date <= '2025-01-04' and location == '01'")["value"].sum()
    assert (
        made.table.query("location == '01' and output_type_id == '0.5'")["value"].tolist()
        == [week] * 2
    )


def test_running_totals_by_month(tmp_path):
    months = list(pd.date_range("2024-01-01", periods=15, freq="MS").strftime("%Y-%m-%d"))
    ids = {
        "reference_date": months[10:],
        "target_end_date": months,
        "horizon": [0, 1],
        "location": ["X"],
    }
    table = pd.DataFrame({"date": months[:12], "location": "X", "value": 10 * np.arange(1, 13)})
    tasks = [task("cumulative cases", metadata={"time_unit": "month"}, **ids)]
    made = submit(checkout(tmp_path, tasks, files={"cumulative-cases.csv": table}))
    rows = made.table.query("output_type_id == '0.5'")
    assert rows[["target_end_date", "value"]].to_numpy().tolist() == [
        [months[12], 130],
        [months[13], 140],
    ]


def test_what_cannot_be_forecast_is_refused_target_by_target(tmp_path):
    tasks = [
        task("inc death", age_group=["0-64", "65+"]),
        task("inc hosp prop", "proportion", scenario_id=["A"]),
    ]
    files = {
        "time-series.csv": pd.concat(series(target=name) for name in ("inc death", "inc hosp prop"))
    }
    with pytest.raises(
        InputError, match=r"inc death: .* by age_group.*\n.*inc hosp prop: .*does not suit"
    ):
        submit(checkout(tmp_path, tasks, files=files))


def test_a_lone_target_with_joint_samples_and_blank_last_weeks(tmp_path):
    outputs = {"sample": samples(5, ["reference_date"])}
    lone = task("positivity", "proportion", outputs, {"target_keys": None})
    del lone["task_ids"]["target"]
    table = series(last="2025-01-11", scale=0.01).rename(columns={"value": "observation"})
    table.loc[table["date"] == "2025-01-11", "observation"] = np.nan
    files = {"time-series.csv": table, "tests.csv": series()}
    with pytest.raises(InputError, match="does not suit"):
        submit(checkout(tmp_path / "percent", [lone], files=files))
    files["time-series.csv"] = table.assign(observation=table["observation"] / 100)
    made = submit(checkout(tmp_path / "share", [lone], files=files))
    assert made.reference_date == pd.Timestamp("2025-01-11") and "target" not in made.table
    assert made.table.groupby("output_type_id").size().tolist() == [3 * 4] * 5


def test_a_share_that_the_hub_keeps_in_percent_is_sent_in_percent(tmp_path):
    table = series(scale=0.01, target="prop ili")
    made = submit(checkout(tmp_path, [task("prop ili", "proportion")], files={"data.csv": table}))
    assert_allclose(medians(made), latest(table), rtol=1e-6)
    assert "sent on their scale" in made.summary()


def test_a_users_own_data_must_suit_the_target(tmp_path):
    folder = mock.flu_checkout(tmp_path)
    own = series(["Alabama", "Guam"], level=700)
    made = submit(folder, data={ADMISSIONS: own}, targets=ADMISSIONS)
    assert medians(made).to_dict() == {"01": latest(own)["Alabama"]}
    with pytest.raises(InputError, match="of COVID"):
        submit(folder, data={ADMISSIONS: own.rename(columns={"value": "covid"})})
    with pytest.raises(InputError, match="Did you mean"):
        submit(folder, targets="wk inc flu hops")


@pytest.mark.parametrize(
    ("name", "round_date", "first_week"),
    [
        ("flusight", "2025-11-22", "0"),
        ("covid", "2025-08-23", "0"),
        ("respicast", "2025-01-15", "1"),
    ],
)
def test_the_real_checkouts(data_dir, tmp_path, name, round_date, first_week):
    jsonschema, yaml = pytest.importorskip("jsonschema"), pytest.importorskip("yaml")
    config = data_dir / "hubs" / name / "hub-config"
    made = submit(config.parent)
    path, metadata, _ = made.write(tmp_path)
    assert path.name == f"{round_date}-team-kf.csv"
    schema = json.loads((config / "model-metadata-schema.json").read_text())
    jsonschema.validate(yaml.safe_load(metadata.read_text()), schema)

    (tmp_path / "hub-config").symlink_to(config)
    table = read_back(tmp_path)
    tasks = json.loads((config / "tasks.json").read_text())["rounds"][0]["model_tasks"]
    assert set(table["target"]) == {m["target_id"] for t in tasks for m in t["target_metadata"]}
    assert len(table) == len(made.table) and table["value"].notna().all()
    ahead = made.table.query("horizon == @first_week")["target_end_date"].unique()
    assert [pd.Timestamp(day) for day in ahead] == [next(iter(made.forecasts.values())).dates[0]]
