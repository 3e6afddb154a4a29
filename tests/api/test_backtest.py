from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import numpy as np
import pandas as pd
import pytest

import jaxkf
from jaxkf.data.panel import Panel
from jaxkf.errors import InputError
from jaxkf.evaluation.scores import interval_score
from jaxkf.models.base import Estimates, Prediction
from jaxkf.models.baseline import Baseline
from jaxkf.results import backtest as record


@dataclass(frozen=True, kw_only=True)
class Counting(Baseline):
    """Forecasts the number of fits in its chain of warm starts."""

    name: ClassVar[str] = "counting"
    needs: int = 1

    def minimum_length(self, panel):
        return self.needs

    def learn(self, panel, previous=None):
        fits = np.array(1) if previous is None else previous.shared["fits"] + 1
        return Estimates(panel.locations, ("tired",) * len(panel.locations), {}, {"fits": fits})

    def predict(self, panel, estimates, horizon, samples, key):
        shape = (len(panel.locations), samples, horizon)
        return Prediction(np.full(shape, float(estimates.shared["fits"])))


def weeks(length=30):
    dates = pd.date_range("2022-01-01", periods=length, freq="7D")
    return Panel(("01", "b"), dates, np.random.default_rng(0).poisson(50, (2, length)), 7)


@pytest.fixture(scope="module")
def daily():
    return jaxkf.simulate(locations=3, days=120)


@pytest.fixture(scope="module")
def pair():
    return jaxkf.backtest(weeks(), [Counting(), "baseline"], start="2022-07-02", end="2022-07-23")


@pytest.mark.parametrize("model", ["auto", "structural", "baseline"])
def test_changing_the_data_after_an_origin_leaves_its_forecast_unchanged(daily, model):
    origin = daily.dates[-22]
    changed = replace(daily, values=np.where(daily.dates > origin, 9, 1)[None, :] * daily.values)
    span = {"start": daily.dates[-29], "end": daily.dates[-15]}
    before, after = (jaxkf.backtest(data, model, **span).forecasts for data in (daily, changed))
    early = before["origin"] <= origin
    pd.testing.assert_frame_equal(before[early], after[early], check_exact=True)
    assert not np.allclose(before["value"][~early], after["value"][~early], rtol=0.1)


@pytest.mark.parametrize("model", ["auto", "structural"])
def test_further_origins_compile_nothing(daily, model, caplog):
    jaxkf.backtest(daily, model, start=daily.dates[-36], end=daily.dates[-29])
    with jax.log_compiles():
        jaxkf.backtest(daily, model, start=daily.dates[-36])
        jax.jit(lambda: 1)()  # Shows that a compilation would be seen.
    assert sum(message.startswith("Compiling") for message in caplog.messages) == 1


@pytest.mark.parametrize("model", ["auto", "structural"])
def test_each_vintage_sees_only_its_own_rows_and_agrees_with_forecast(daily, model):
    rows = daily.to_frame()
    vintages = [
        rows[rows["date"] <= end].assign(as_of=end + pd.Timedelta(days=4), factor=factor)
        for end, factor in ((daily.dates[-15], 1), (daily.dates[-8], 2), (daily.dates[-1], 1))
    ]
    vintages = [v.assign(value=v["value"] * v["factor"]).drop(columns="factor") for v in vintages]
    result = jaxkf.backtest(pd.concat(vintages), model, cumulative=False)
    assert list(result.origins) == list(daily.dates[[-15, -8, -1]])
    for column, vintage in enumerate(vintages):
        alone = jaxkf.forecast(vintage, model, cumulative=False)
        np.testing.assert_allclose(
            result.quantiles[model][:, column], alone.quantiles, rtol=0.05, atol=1
        )
    np.testing.assert_array_equal(result.observed[:, 1, :7], result.truth.values[:, -7:])


def test_each_fit_starts_from_the_one_before(pair):
    np.testing.assert_array_equal(pair.quantiles["counting"][0, :, 0, 0], [1, 2, 3, 4])


def test_scores_agree_with_a_merge_of_the_forecasts_and_the_data(pair):
    rows = pair.forecasts.merge(weeks().to_frame(), on=["location", "date"], suffixes=("", "_seen"))
    error = rows["value"] - rows["value_seen"]
    rows["loss"] = 2 * ((error >= 0) - rows["quantile"]) * error
    expected = rows.groupby(["model", "horizon"])["loss"].mean()
    scores = pair.scores.set_index(["model", "horizon"])
    np.testing.assert_allclose(scores["wis"], expected[scores.index])
    relative = expected["counting"] / expected["baseline"]
    np.testing.assert_allclose(scores.loc["counting", "relative_wis"], relative)
    assert scores.loc["baseline", "relative_wis"].tolist() == [1, 1, 1]
    assert pair.scores_by("location")["location"].tolist() == ["01", "b"] * 2


def test_forecasts_are_kept_where_the_truth_is_not_known_yet(pair):
    assert len(pair.forecasts) == 2 * 2 * 4 * 4 * 23
    assert pair.scores["tasks"].tolist() == [6, 4, 2] * 2


def test_a_backtest_with_nothing_to_score_still_writes_its_files(tmp_path):
    result = jaxkf.backtest(weeks(), "baseline", start=weeks().dates[-1])
    assert "No forecast can be scored yet" in result.summary()
    assert all(path.stat().st_size for path in result.write(tmp_path))
    assert pd.read_csv(tmp_path / "scores.csv").empty


def test_only_several_models_add_a_model_column(pair, tmp_path):
    columns = ["location", "origin", "date", "horizon", "quantile", "value"]
    assert list(pd.read_csv(pair.write(tmp_path)[0])) == ["model", *columns]
    jaxkf.backtest(weeks(), "baseline").write(tmp_path)
    written = pd.read_csv(tmp_path / "forecast.csv", dtype=str)
    assert list(written) == columns and written.loc[0, "location"] == "01"


def test_large_tables_made_in_parts_are_the_same(pair, tmp_path, monkeypatch):
    whole = [path.read_text() for path in pair.write(tmp_path)]
    monkeypatch.setattr(record, "_TASKS_AT_ONCE", 5)
    assert [path.read_text() for path in replace(pair).write(tmp_path)] == whole


def test_weekly_totals_of_daily_data_score_as_the_weekly_data_do():
    totals = weeks()
    days = pd.date_range(end=totals.dates[-1], periods=7 * len(totals.dates))
    shares = np.tile([0, 0, 0.5, 0.25, 0.25, 0, 0], len(totals.dates))[None, :]
    spread = Panel(totals.locations, days, totals.values.repeat(7, axis=1) * shares)
    pd.testing.assert_frame_equal(
        jaxkf.backtest(spread, "baseline", weekly=True).task_scores,
        jaxkf.backtest(totals, "baseline").task_scores,
        check_dtype=False,
    )


def test_a_vintage_that_ends_midweek_is_scored_on_that_week():
    data = Panel(("a",), pd.date_range("2022-01-02", "2022-03-05"), np.ones((1, 63)))
    wednesday = pd.Timestamp("2022-02-02")
    data = replace(data, vintages={wednesday: data.until(wednesday)})
    first = jaxkf.backtest(data, "baseline", weekly=True).task_scores.iloc[0]
    assert (first["origin"], first["date"]) == (wednesday, pd.Timestamp("2022-02-05"))
    assert (first["observed"], first["wis"]) == (7, 0)


def test_the_baseline_stands_in_where_data_are_short_and_says_so():
    data = weeks(12)
    data.values[0, :2] = data.values[1, :5] = np.nan
    result = jaxkf.backtest(data, Counting(needs=5), start=data.dates[0])
    own = result.quantiles["counting"]
    assert np.isnan(own[0, :2]).all() and np.isnan(own[1, :5]).all()
    np.testing.assert_array_equal(own[0, 2:6], result.baseline[0, 2:6])
    np.testing.assert_array_equal(own[1, 5:9], result.baseline[1, 5:9])
    assert own[0, 6, 0, 0] == 1
    for part in ("status 'tired'", "for 3 forecasts", "at 6 origins", "at least 5 weeks"):
        assert part in result.summary()


def test_models_are_labelled_by_name_or_by_the_user():
    models = [Counting(), Counting(needs=2), Counting()]
    assert list(jaxkf.backtest(weeks(), models).quantiles) == ["counting", "counting 2"]
    assert list(jaxkf.backtest(weeks(), {"flat": "baseline"}).quantiles) == ["flat"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": []}, "No model was given"),
        ({"models": ["baseline", "poled"]}, "Did you mean 'pooled'"),
        ({"models": Counting(needs=99)}, "at least 99 weeks"),
        ({"models": "baseline", "horizon": 0}, "horizon"),
    ],
)
def test_bad_requests_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        jaxkf.backtest(weeks(), **options)


def test_an_unknown_grouping_is_explained(pair):
    with pytest.raises(InputError, match="Did you mean 'location'"):
        pair.scores_by("locations")


@pytest.mark.parametrize(
    ("pack", "source", "options"),
    [
        ("flusight", "flusight/vintages.csv.gz", {}),
        (
            "nyt-weekly-deaths",
            "nyt/us-states.csv",
            {"value": "deaths", "weekly": True, "start": "2020-08-01", "end": "2021-12-18"},
        ),
    ],
)
def test_the_baseline_scores_like_the_hubs(data_dir, pack, source, options):
    result = jaxkf.backtest(data_dir / source, "baseline", **options)
    tasks = pd.read_csv(data_dir / pack / "tasks.csv", dtype={"location": str})
    rows = pd.Index(result.locations).get_indexer(tasks["location"])
    columns = result.origins.get_indexer(pd.to_datetime(tasks["origin"]))
    assert min(rows.min(), columns.min()) >= 0
    quantiles = result.quantiles["baseline"][rows, columns, tasks["horizon"] - 1]
    wis = interval_score(quantiles, tasks["observed"].to_numpy(float))["wis"]
    assert wis.sum() / tasks["baseline_wis"].sum() == pytest.approx(1, abs=0.04)
