import json

import numpy as np
import pandas as pd
import pyarrow.parquet as parquet
import pytest

import jaxkf
from jaxkf.data.panel import Panel
from jaxkf.errors import InputError
from jaxkf.output.hub import write_submission
from tests.data import mock_hubs as mock

pytestmark = pytest.mark.filterwarnings("ignore:.* is submitted as")
COLUMNS = "reference_date,horizon,target,target_end_date,location,output_type,output_type_id,value"


def forecast(
    locations=("Alabama", "CA", "US"), end="2025-01-04", step=7, name="value", fields=(), **options
):
    dates = pd.date_range(end=end, periods=30, freq=f"{step}D")
    counts = np.random.default_rng(0).poisson(200, (len(locations), len(dates)))
    values = counts / 1e4 if "kind" in fields else counts
    panel = Panel(locations, dates, values, step, name, **dict(fields))
    return jaxkf.forecast(panel, model="baseline", **options)


def read(path):
    return pd.read_csv(path, dtype={"location": str, "output_type_id": str})


def tasks_file(folder, *, ids=None, levels=(0.25, 0.5, 0.75), maximum=1e6, sample=None):
    """A hub with one target, on the scale of a rate."""
    task_ids = {
        "origin_date": {"optional": ["2025-01-11", "2025-03-01"]},
        "horizon": {"required": [0, 1], "optional": [2, 3]},
        "location": {"optional": ["01", "06", "US"]},
        **(ids or {}),
    }
    value = {"type": "double", "maximum": maximum}
    outputs = {"quantile": {"output_type_id": {"required": levels}, "value": value}}
    task = {
        "task_ids": task_ids,
        "output_type": outputs | ({"sample": sample} if sample else {}),
        "target_metadata": [{"target_id": "rate", "is_step_ahead": True, "time_unit": "week"}],
    }
    path = folder / "hub-config" / "tasks.json"
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps({"rounds": [{"model_tasks": [task]}]}))
    return path


@pytest.fixture(scope="module")
def weekly():
    return forecast()


def test_the_default_follows_flusight(weekly, tmp_path):
    path = write_submission(weekly, tmp_path, "team-kf")
    assert path == tmp_path / "model-output" / "team-kf" / "2025-01-11-team-kf.csv"
    header, first = path.read_text().splitlines()[:2]
    assert header == COLUMNS
    lowest = round(weekly.quantiles[0, 0, 0])
    assert first == f"2025-01-11,0,wk inc flu hosp,2025-01-11,01,quantile,0.01,{lowest}"
    table = read(path)
    assert list(table["location"].unique()) == ["01", "06", "US"]
    assert list(table["horizon"].unique()) == [0, 1, 2, 3]
    np.testing.assert_array_equal(table["value"], weekly.quantiles.round().ravel())


def test_late_data_shift_the_horizons(weekly, tmp_path):
    table = read(write_submission(weekly, tmp_path, "team-kf", reference_date="2025-01-18"))
    weeks = table.drop_duplicates("horizon")
    assert weeks["horizon"].tolist() == [-1, 0, 1, 2]
    assert weeks["target_end_date"].tolist() == [f"{date:%Y-%m-%d}" for date in weekly.dates]


def test_daily_data_that_end_midweek_forecast_that_week_first(tmp_path):
    path = write_submission(forecast(end="2025-01-08", step=1, weekly=True), tmp_path, "a-b")
    assert read(path).loc[0, ["horizon", "target_end_date"]].tolist() == [0, "2025-01-11"]


def test_what_the_hub_does_not_take_is_left_out_with_a_warning(tmp_path):
    with pytest.warns(UserWarning) as caught:
        path = write_submission(
            forecast(("Ohio", "Guam"), name="cases", horizon=5), tmp_path, "a-b"
        )
    said = " ".join(str(warning.message) for warning in caught)
    assert "location: 66" in said and "horizon: 4" in said and "'cases' is submitted as" in said
    assert len(read(path)) == 4 * 23


def test_georgia_among_countries_keeps_its_name(tmp_path):
    countries = ("Georgia", "France", "Chile")
    path = write_submission(forecast(countries), tmp_path, "a-b", target="inc case")
    assert tuple(read(path)["location"].unique()) == countries


def test_a_sample_is_one_path_over_all_horizons(weekly, tmp_path):
    table = read(write_submission(weekly, tmp_path, "a-b", samples=True))
    paths = table[table["output_type"] == "sample"].groupby("output_type_id")
    assert paths.ngroups == 300 and (paths["location"].nunique() == 1).all()
    np.testing.assert_array_equal(paths.get_group("s101")["value"], weekly.paths[1, 0].round())


def test_another_hubs_columns_levels_and_required_samples(weekly, tmp_path):
    limits = {"min_samples_per_task": 5, "max_samples_per_task": 8}
    sample = {
        "output_type_id_params": {"type": "integer", "compound_taskid_set": ["origin_date"]}
        | limits,
        "is_required": True,
        "value": {"type": "double"},
    }
    tasks_file(tmp_path, sample=sample)
    path = write_submission(weekly, tmp_path, "a-b", tasks=tmp_path, format="parquet")
    table = pd.read_parquet(path)
    assert list(table.columns[:3]) == ["origin_date", "horizon", "location"]
    assert list(table["output_type_id"].unique()) == [0.25, 0.5, 0.75, *range(1, 9)]
    np.testing.assert_array_equal(table["value"][:3], weekly.quantiles[0, 0, [6, 11, 16]])


def test_parquet_holds_the_same_rows_in_the_hubs_types(weekly, tmp_path):
    stored = parquet.read_table(write_submission(weekly, tmp_path, "a-b", format="parquet"))
    assert [str(kind) for kind in stored.schema.types] == (
        ["date32[day]", "int32", "string", "date32[day]", "string", "string", "string", "double"]
    )
    as_text = stored.to_pandas().astype({"value": int}).to_csv(index=False, lineterminator="\n")
    assert as_text == write_submission(weekly, tmp_path, "a-b").read_text()


@pytest.mark.parametrize(
    ("made", "given", "message"),
    [
        ({}, {"model_id": "../team-kf"}, "TEAM-MODEL"),
        ({}, {"format": "xlsx"}, "csv, parquet"),
        ({}, {"reference_date": "2025-01-08"}, "is a Wednesday"),
        ({}, {"reference_date": "2025-06-07"}, "before the reference date"),
        ({}, {"tasks": "absent.json"}, "Could not read"),
        ({}, {"tasks": __file__}, "not a hubverse"),
        ({"samples": 50}, {"samples": True}, "needs 100 samples"),
        ({"step": 1}, {}, "Add --weekly"),
        ({"end": "2025-01-05"}, {}, "end on Sunday"),
        ({"locations": ("Ohio", "39")}, {}, "both location 39"),
        ({"locations": ("France",)}, {}, "takes no location"),
        ({"fields": {"kind": "share"}}, {}, "read as shares"),
        ({}, {"target": "wk inc flu prop ed visits"}, "read as counts"),
        ({"name": "totalconfrsvnewadm"}, {}, "of RSV"),
        ({"fields": {"about": "covid-hospital-admissions.csv"}}, {}, "of COVID"),
        ({"name": "ILI"}, {"target": "wk inc covid hosp"}, "of ILI"),
        ({}, {"target": "peak inc flu hosp"}, "needs the hub's rules"),
        ({"fields": {"notes": ("Stale data: no connection.",)}}, {}, "closed on 2025-01-08"),
    ],
)
def test_a_file_the_hub_would_refuse_is_not_written(made, given, message, tmp_path):
    with pytest.raises(InputError, match=message):
        write_submission(forecast(**made), tmp_path, **{"model_id": "a-b", **given})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("hub", "given", "message"),
    [
        ({}, {"reference_date": "2025-01-18"}, "the nearest is 2025-01-11"),
        ({}, {"target": "rates"}, "Did you mean 'rate'"),
        ({}, {"samples": True}, "takes no samples"),
        ({"maximum": 1}, {}, "at most 1"),
        ({"ids": {"horizon": {"required": [0, 1, 2, 3, 4]}}}, {}, "requires the horizon 4"),
        ({"ids": {"age_group": {"required": ["65+"]}}}, {}, "by age_group"),
    ],
)
def test_the_hubs_own_rules_are_checked(weekly, hub, given, message, tmp_path):
    with pytest.raises(InputError, match=message):
        write_submission(weekly, tmp_path, "a-b", tasks=tasks_file(tmp_path, **hub), **given)


def test_other_levels_come_from_the_paths(weekly, tmp_path):
    tasks = tasks_file(tmp_path, levels=[0.333, 0.5])
    table = read(write_submission(weekly, tmp_path, "a-b", tasks=tasks))
    np.testing.assert_allclose(table["value"][:2], np.quantile(weekly.paths[0, :, 0], [0.333, 0.5]))


def test_strata_are_read_from_the_series_names(tmp_path):
    tasks = tasks_file(tmp_path, ids={"age_group": {"optional": ["0-130", "65+"]}})
    split = write_submission(forecast(("Alabama, 65+", "CA, 65+")), tmp_path, "a-b", tasks=tasks)
    assert set(read(split)["location"] + read(split)["age_group"]) == {"0165+", "0665+"}
    whole = write_submission(forecast(), tmp_path, "a-b", tasks=tasks)
    assert set(read(whole)["age_group"]) == {"0-130"}


def test_targets_are_merged_into_one_file_of_one_format(weekly, tmp_path):
    hub = mock.flu_checkout(tmp_path / "hub")
    options = {"tasks": hub, "samples": True}
    with pytest.warns(UserWarning) as caught:
        first = read(write_submission(weekly, tmp_path, "a-b", **options))
        shares = forecast(fields={"kind": "share"})
        write_submission(shares, tmp_path, "a-b", format="parquet", **options)
        change = "wk flu hosp rate change"
        counted = forecast(fields={"population": [5e6, 4e7, 3e8]})
        write_submission(counted, tmp_path, "a-b", tasks=hub, target=change)
        path = write_submission(shares, tmp_path, "a-b", **options)
    assert any("as 'wk inc flu prop ed visits'" in str(each.message) for each in caught)
    assert list(path.parent.iterdir()) == [path]
    table = read(path)
    sizes = table.groupby("target", sort=False).size()
    assert sizes.tolist() == [len(first), 3 * 3 * 5, len(first)]
    pd.testing.assert_frame_equal(table[: len(first)], first, check_dtype=False)
    assert table.query("output_type == 'sample'").groupby("output_type_id").size().max() == 3


def test_an_earlier_file_that_cannot_be_added_to_is_kept(weekly, tmp_path):
    path = write_submission(weekly, tmp_path, "a-b")
    path.write_text("my,own\n1,2\n")
    with pytest.raises(InputError, match="Move that file away"):
        write_submission(weekly, tmp_path, "a-b", format="parquet")
    assert list(path.parent.iterdir()) == [path] and path.read_text() == "my,own\n1,2\n"


def test_the_published_target_file_gives_what_the_hubs_tasks_allow(data_dir, tmp_path):
    hub = data_dir / "flusight"
    made = jaxkf.forecast(hub / "target-hospital-admissions_2025-01-11.csv", model="baseline")
    path = write_submission(made, tmp_path, "a-b", tasks=hub / "tasks.json")
    assert path.name == "2025-01-18-a-b.csv"
    assert path.read_text() == write_submission(made, tmp_path / "defaults", "a-b").read_text()

    ours = read(path)
    rules = json.loads((hub / "tasks.json").read_text())["rounds"][0]["model_tasks"][1]
    for column, values in rules["task_ids"].items():
        assert set(ours[column]) <= set(values["optional"])
    assert ours["location"].nunique() == len(rules["task_ids"]["location"]["optional"])


def test_the_baseline_reproduces_the_hubs_own_submission(data_dir, tmp_path):
    hub = data_dir / "flusight"
    made = jaxkf.forecast(hub / "vintages.csv.gz", model="baseline", until="2025-01-04")
    path = write_submission(made, tmp_path, "FluSight-baseline")
    ours, real = read(path), read(hub / path.name).query("horizon >= 0")
    assert list(ours.columns) == list(real.columns)
    both = real.merge(ours, on=list(real.columns[:-1]), validate="one_to_one")
    assert len(both) == len(real)
    medians = both[both["output_type_id"] == "0.5"]
    assert medians["value_x"].tolist() == medians["value_y"].tolist()
