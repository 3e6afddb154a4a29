"""What a model is shown of the signals, and of the vintages, at each origin."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest

import jaxkf
from jaxkf import Panel
from jaxkf.cli.arguments import parser
from jaxkf.cli.steps import read_signals
from jaxkf.models import Baseline

WEEKS = pd.date_range("2024-10-05", periods=16, freq="7D")
WEDNESDAY = pd.Timedelta(days=4)
TARGET = Panel(("06", "48"), WEEKS[:12], np.arange(24.0).reshape(2, 12), 7)
VISITS = Panel(("Texas", "Ohio"), WEEKS, np.full((2, 16), 0.01), 7, "visits", kind="share")


@pytest.fixture
def watcher():
    """A model that takes signals, and the panels that it has learned from."""
    seen = []

    @dataclass(frozen=True, kw_only=True)
    class Watcher(Baseline):
        takes_signals: ClassVar[bool] = True

        def learn(self, panel, previous=None):
            seen.append(panel)
            return super().learn(panel)

    return Watcher(), seen


def released(panel, ends, delay):
    vintages = {end + delay: panel.until(end) for end in ends}
    return replace(panel.until(ends[-1]), vintages=vintages)


def test_a_signal_is_respelled_and_leads_by_a_week_at_most(watcher):
    signal = jaxkf.fit(TARGET, watcher[0], signals=VISITS).data.signals["visits"]
    assert (signal.locations, signal.dates[-1]) == (("48", "Ohio"), WEEKS[12])
    past = jaxkf.fit(TARGET, watcher[0], signals=[VISITS, VISITS], until=WEEKS[8])
    assert {n: s.dates[-1] for n, s in past.data.signals.items()} == dict.fromkeys(
        ["visits", "visits 2"], WEEKS[8]
    )


def test_a_backtest_sees_only_what_was_published(watcher):
    model, seen = watcher
    target = released(TARGET, WEEKS[6:10], WEDNESDAY + pd.Timedelta(weeks=1))
    signals = {
        "plain": VISITS,
        "sooner": released(VISITS, WEEKS, WEDNESDAY),
        "later": released(VISITS, WEEKS, pd.Timedelta(days=12)),
    }
    jaxkf.backtest(target, model, signals=signals)
    assert len(seen) == 4
    for week, panel in enumerate(seen, 6):
        ends = [signal.dates[-1] for signal in panel.signals.values()]
        assert ends == [WEEKS[week], WEEKS[week + 1], WEEKS[week - 1]]
        assert [v.dates[-1] for v in panel.vintages.values()] == list(WEEKS[6 : week + 1])


def test_newer_rows_of_a_signal_are_joined(watcher):
    fit = jaxkf.fit(TARGET, watcher[0], signals=VISITS, until=WEEKS[8])
    rows = replace(VISITS, dates=WEEKS[9:], values=2 * VISITS.values[:, 9:])
    signal = fit.update(TARGET, signals=rows).data.signals["visits"]
    np.testing.assert_array_equal(signal.values[0], [0.01] * 9 + [0.02] * 4)
    with pytest.raises(jaxkf.InputError, match="Nothing was learned for the signal 'other'"):
        fit.update(TARGET, signals={"other": rows})


def test_signals_that_would_do_nothing_are_refused(watcher):
    with pytest.raises(jaxkf.InputError, match="leave out --signal"):
        jaxkf.fit(TARGET, "baseline", signals=VISITS)
    with pytest.raises(jaxkf.InputError, match="same column of locations"):
        jaxkf.fit(TARGET, watcher[0], signals=replace(VISITS, locations=("x", "y")))


def test_each_signal_has_its_own_options(tmp_path):
    path = str(tmp_path / "other signals.csv")
    pd.DataFrame({"date": WEEKS, "visits": [3, 1] * 8, "tests": [9, 7] * 8}).to_csv(
        path, index=False
    )
    words = ["forecast", "x.csv", "--quiet"]
    for column in ("visits", "tests"):
        words += ["--signal", path, "--signal-options", f"--value {column}"]
    signals = read_signals(parser().parse_args(words))
    assert {name: s.values[0, 0] for name, s in signals.items()} == {"visits": 3, "tests": 9}
