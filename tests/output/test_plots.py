import io
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot

import jaxkf
from jaxkf.errors import InputError
from tests.output.test_report import Steady, panel

pyplot.switch_backend("agg")


@pytest.fixture(autouse=True)
def rendered():
    """Every figure that a test makes must also draw."""
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), dpi=30)
    pyplot.close("all")


@pytest.fixture(scope="module")
def forecast():
    data = replace(panel(), locations=("Up", "Down", r"$\flat_$", "New", "Empty"), name="cases")
    return jaxkf.forecast(data, Steady(), samples=50)


def titles(figure):
    return [axes.get_title("left") for axes in figure.axes]


def line(axes, label):
    return next(line for line in axes.lines if line.get_label() == label)


def test_a_forecast_draws_the_largest_locations_first_with_their_medians(forecast):
    figure = forecast.plot()
    assert titles(figure) == ["Up", r"\$\flat_\$", "Down", "New"]
    np.testing.assert_array_equal(
        line(figure.axes[2], "Median").get_ydata(), forecast.quantiles[1, :, 11]
    )
    assert titles(forecast.plot("Down")) == ["Down"]


def test_a_weekly_forecast_is_drawn_over_weekly_totals(forecast):
    weekly = forecast.fit.forecast(1, weekly=True, samples=50)
    reported = line(weekly.plot("Down").axes[0], "Reported").get_ydata()
    assert reported[-1] == pytest.approx(panel().values[1, -8:-1].sum())  # It ends on a Sunday.


def test_a_fit_shows_treated_points_and_regimes(forecast):
    figure = forecast.fit.plot()
    assert titles(figure) == ["cases per day", "regime probabilities"]
    assert list(line(figure.axes[0], "Treated").get_ydata()) == [-40]


def test_a_backtest_shows_its_scores_and_says_that_data_are_simulated():
    result = jaxkf.backtest(jaxkf.simulate(locations=2, days=90), ["baseline", Steady()], horizon=7)
    figure = result.plot(result.locations[1])
    assert "simulated" in figure.get_suptitle()
    assert titles(figure)[2:] == [f"{result.locations[1]}: {m}" for m in ("baseline", "steady")]
    scores = result.scores.query("model == 'steady'")["relative_wis"]
    np.testing.assert_array_equal(line(figure.axes[0], "steady").get_ydata(), scores)


def test_locations_that_cannot_be_drawn_are_explained(forecast):
    with pytest.raises(InputError, match="Did you mean 'Down'"):
        forecast.plot(["Dawn"])
    with pytest.raises(InputError, match="No location was given"):
        forecast.plot([])
    with pytest.raises(InputError, match="too few values"):
        forecast.fit.plot("New")


def test_without_matplotlib_the_report_is_written_and_plots_say_what_to_install(tmp_path):
    script = """
import sys
sys.modules["matplotlib"] = None
import jaxkf
forecast = jaxkf.forecast(jaxkf.simulate(locations=2, days=60), "baseline")
forecast.write(sys.argv[1])
forecast.plot()
"""
    run = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert (tmp_path / "report.html").exists()
    assert "pip install matplotlib" in run.stderr.splitlines()[-1]
