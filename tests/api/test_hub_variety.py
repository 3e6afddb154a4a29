"""Hubs whose rules change by season, whose data lie in several files, and their rarer outputs."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxkf
from jaxkf.errors import InputError
from tests.data import mock_hubs as mock
from tests.data.mock_hubs import (
    LEVELS,
    checkout,
    days,
    latest,
    medians,
    output,
    reasons,
    series,
    submit,
    task,
)

pytestmark = pytest.mark.filterwarnings("ignore:Left out of the hub file")
ADMISSIONS = "wk inc flu hosp"
LATER = {"reference_date": days("2025-11-01", 4), "target_end_date": days("2025-11-01", 9)}


def data_of(submission, target=ADMISSIONS):
    return submission.forecasts[target].fit.data


def edit_rounds(folder, at, **changes):
    path = folder / "hub-config" / "tasks.json"
    config = json.loads(path.read_text())
    config["rounds"][at] |= changes
    path.write_text(json.dumps(config))


def test_each_season_has_its_own_columns_spellings_and_format(tmp_path):
    first = task(ADMISSIONS, location=["Port Town"])
    second = task(ADMISSIONS, location=["port-town"], horizon=None, age=["1-4", "14"], **LATER)
    early = series(["port-town"])
    folder = checkout(tmp_path / "a", [first], [second], files={"admissions.csv": early})
    made = submit(folder)
    assert set(made.table) == {*first["task_ids"], "output_type", "output_type_id", "value"}
    assert medians(made).to_dict() == {"Port Town": latest(early).item()}

    late = pd.concat(series(["port-town"], "2025-11-01", age=age) for age in ("1-4", "14"))
    folder = checkout(tmp_path / "b", [first], [second], files={"admissions.csv": late})
    edit_rounds(folder, 1, file_format=["parquet"])
    written = pd.read_parquet(submit(folder).write(tmp_path / "out")[0])
    assert "horizon" not in written and set(written["age"]) == {"1-4", "14"}
    # The last round's dates reach five weeks past it, so every round's do.
    assert sorted(set(written["target_end_date"].astype(str))) == days("2025-11-08", 6)

    one = jaxkf.forecast(early.rename(columns={"value": "flu"}), "baseline")
    assert "age" not in pd.read_csv(one.to_hub(tmp_path, "a-b", target=ADMISSIONS, tasks=folder))


def test_a_hub_that_lists_no_rounds_needs_the_date(tmp_path):
    blank = {"required": None, "optional": None}
    lone = task(ADMISSIONS, reference_date=blank, target_end_date=None)
    folder = checkout(tmp_path, [lone], files={"admissions.csv": series()})
    with pytest.raises(InputError, match="Give --reference-date"):
        submit(folder)
    made = submit(folder, reference_date="2025-01-11")
    assert set(made.table["reference_date"]) == {"2025-01-11"}
    assert medians(made).to_dict() == latest(series()).to_dict()


@pytest.mark.parametrize(
    ("rounds", "due", "chosen"),
    [
        (days("2024-12-30", 12, step=1), 1, "2025-01-04"),  # Any day, but none before the data.
        (days("2024-12-28", 3), 2, "2025-01-04"),
        (days("2024-12-28", 3), -3, "2025-01-11"),  # Due before its own week has ended.
    ],
)
def test_a_round_expects_no_data_that_it_cannot_have(tmp_path, rounds, due, chosen):
    lone = task(ADMISSIONS, reference_date=rounds, horizon=[1, 2], target_end_date=None)
    folder = checkout(tmp_path, [lone], files={"admissions.csv": series()})
    edit_rounds(folder, 0, submissions_due={"relative_to": "reference_date", "end": due})
    assert submit(folder).reference_date == pd.Timestamp(chosen)
    before = pd.Timestamp(rounds[rounds.index(chosen) - 1])
    assert data_of(submit(folder, reference_date=before)).dates[-1] <= before


def test_a_later_season_revises_an_earlier_and_an_archive_adds_older_ones(tmp_path):
    older, old, new = series(count=40, level=50), series(count=30, level=100), series(count=10)
    files = {
        "season_2/admissions.csv": new,
        "season_1/admissions.csv": old[old["date"] < "2024-12"],
        "auxiliary-data/archive/admissions.csv": older,
    }
    values = data_of(submit(checkout(tmp_path, [task(ADMISSIONS)], files=files))).values
    parts = [table["value"].to_numpy().reshape(3, -1) for table in (older, old, new)]
    assert_array_equal(values, np.hstack([parts[0][:, :10], parts[1][:, :20], parts[2]]))


def test_folders_tell_files_of_one_name_apart(tmp_path):
    tables = {"flu": series(), "rsv": series(level=30)}
    tasks = [task(f"wk inc {name} hosp") for name in tables]
    files = {f"{name}/admissions.csv": table for name, table in tables.items()}
    made = submit(checkout(tmp_path / "a", tasks, files=files))
    for name, table in tables.items():
        assert_array_equal(data_of(made, f"wk inc {name} hosp").values.ravel(), table["value"])
    files = {
        f"{name}/admissions.csv": table for name, table in zip("xy", tables.values(), strict=True)
    }
    with pytest.raises(InputError, match="several values"):
        submit(checkout(tmp_path / "b", tasks[:1], files=files))


def test_of_two_tables_that_suit_the_nearer_name_wins_and_the_other_is_named(tmp_path):
    beds = task(ADMISSIONS, metadata={"target_name": "Hospital beds in use for flu"})
    files = {"flu-admissions.csv": series(count=30, level=50), "flu-hospital-beds.csv": series()}
    made = submit(checkout(tmp_path, [beds], files=files))
    assert made.sources[ADMISSIONS].endswith("beds.csv")
    assert "flu-admissions.csv suits it as well" in made.summary()


def test_an_untitled_time_series_is_the_counts_and_a_change_is_not_its_rate(tmp_path):
    per = "rate per 100,000"
    tasks = [task(ADMISSIONS), task("wk flu hosp rate", per), task("flu hosp rate growth", per)]
    files = {"time-series.csv": series().rename(columns={"value": "observation"})}
    made = submit(checkout(tmp_path, tasks, files=files))
    assert list(made.sources.values()) == ["target-data/time-series.csv", ADMISSIONS]
    assert list(reasons(made)) == [("flu hosp rate growth", "all")]


def test_bins_and_the_peak_of_one_season_among_two(tmp_path):
    weeks, others = days("2024-12-07", 10), days("2023-12-02", 10)
    edges = [0, 190, 200, 215, 400]
    spans = [f"[{low},{high})" for low, high in zip(edges, [*edges[1:], "Inf"], strict=True)]
    tasks = [
        task(
            ADMISSIONS, outputs={"pmf": output(edges[::-1])}, metadata={"target_type": "discrete"}
        ),
        mock.peak("peak flu hosp", {"pmf": output(spans)}, target_type="continuous"),
        mock.peak("peak week flu hosp", {"pmf": output(others + weeks)}),
        task(
            "flu hosp level", outputs={"pmf": output([1, 2])}, metadata={"target_type": "ordinal"}
        ),
    ]
    made = submit(checkout(tmp_path, tasks, files={"flu-admissions.csv": series()}))
    rows = made.table.query("location == '01'").set_index(["target", "horizon"]).sort_index()
    paths = made.forecasts[ADMISSIONS].paths[0].round()
    shares = np.histogram(paths[:, 1], [*edges, np.inf])[0] / len(paths)
    assert_allclose(rows.loc[(ADMISSIONS, "1"), "value"], shares)
    assert (shares > 0).sum() > 2 and "lower edges" in made.summary()
    past = data_of(made).values[0, -5:-1].max()
    sizes = rows.loc["peak flu hosp"].set_index("output_type_id")["value"]
    assert sizes.sum() == pytest.approx(1) and past > 200 and not sizes[spans[:2]].any()
    chances = rows.loc["peak week flu hosp"].set_index("output_type_id")["value"]
    assert not chances[others].any() and chances[weeks].sum() == pytest.approx(1)
    assert "--thresholds" in reasons(made)["flu hosp level", "all"]


def test_every_month_left_in_the_year_and_the_chance_of_no_case(tmp_path):
    ends = list(pd.date_range("2023-01-31", periods=36, freq="ME").strftime("%Y-%m-%d"))
    ids = {"reference_date": ends[27:35], "target_end_date": ends[28:], "horizon": None}
    ids |= {"location": ["X"], "metadata": {"time_unit": "month"}}
    tasks = [
        task("dengue cases", **ids),
        task("no dengue cases", "probability", {"cdf": output([0])}, **ids),
    ]
    table = pd.DataFrame({"date": ends[:28], "location": "X", "value": [0, 3, 0, 1] * 7})
    made = submit(checkout(tmp_path, tasks, files={"dengue-cases.csv": table}))
    none = made.table.query("output_type == 'cdf'")
    assert list(none["target_end_date"]) == ends[28:]
    assert_allclose(none["value"], (made.forecasts["dengue cases"].paths[0] <= 0.5).mean(axis=0))


def test_samples_keep_the_labels_that_an_old_schema_lists(tmp_path):
    rule = {"type_id": {"required": None, "optional": [7, 8, 9]}, "value": {"type": "integer"}}
    lone = task(ADMISSIONS, outputs={"sample": rule})
    table = submit(checkout(tmp_path, [lone], files={"admissions.csv": series()})).table
    assert table.groupby("output_type_id").size().to_dict() == {"7": 12, "8": 12, "9": 12}


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"scenario_id": ["A", "B"]}, "under scenarios"),
        ({"metadata": {"target_type": "compositional"}}, "add up to a whole"),
        ({"metadata": {"is_step_ahead": False}}, "neither a series"),
    ],
)
def test_a_hub_of_other_questions_is_refused_with_the_reason(tmp_path, options, reason):
    folder = checkout(tmp_path, [task(ADMISSIONS, **options)], files={"admissions.csv": series()})
    with pytest.raises(InputError, match=f"{ADMISSIONS}: .*{reason}"):
        submit(folder)


def test_reported_weeks_are_medians_with_a_spread_that_shrinks_with_age(tmp_path):
    lone = task(ADMISSIONS, horizon=[-2, -1, 0], target_end_date=None)
    table = series(level=5000)
    made = submit(checkout(tmp_path, [lone], files={"admissions.csv": table}))
    rows = made.table.query("location == 'US'").pivot(
        index="horizon", columns="output_type_id", values="value"
    )
    older, newer = rows.loc[["-2", "-1"]].to_numpy() / table["value"].to_numpy()[-2:, None]
    assert older[LEVELS.index(0.5)] == newer[LEVELS.index(0.5)] == 1
    assert 0.85 < newer[0] < older[0] < 1 < older[-1] < newer[-1] < 1.5
    assert "typical revisions" in made.summary()


def test_a_folder_of_another_disease_stops_only_an_assumed_target(tmp_path):
    file = tmp_path / "covid-hub" / "data" / "admissions.csv"
    file.parent.mkdir(parents=True)
    series().to_csv(file, index=False)
    made = jaxkf.forecast(file, "baseline")
    with pytest.raises(InputError, match="folder 'covid-hub'"):
        made.to_hub(tmp_path, "a-b")
    with pytest.warns(UserWarning, match="folder 'covid-hub'"):
        made.to_hub(tmp_path, "a-b", target=ADMISSIONS)
    both = checkout(tmp_path / "hub", [task(ADMISSIONS), task("wk inc covid hosp")])
    with pytest.warns(UserWarning, match="submitted as 'wk inc covid hosp'"):
        made.to_hub(tmp_path / "out", "a-b", tasks=both)
    assert "folder 'covid-hub'" in submit(both, data={ADMISSIONS: file}).summary()
    named = jaxkf.forecast(file.rename(file.with_name("flu.csv")), "baseline")
    with pytest.warns(UserWarning, match=f"submitted as '{ADMISSIONS}'"):
        named.to_hub(tmp_path, "a-b")
