"""`jaxkf hub` and `--hub`, as a shell runs them."""

from pathlib import Path

import pytest

from jaxkf.cli import main
from tests.data import mock_hubs as mock
from tests.data.test_sources import server  # noqa: F401

QUICK = ["--model", "baseline", "--quiet"]


def files(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.*"))


def test_nothing_is_written_into_the_checkout_unless_asked(tmp_path, monkeypatch, capsys):
    folder = mock.flu_checkout(tmp_path / "hub", visits_last="2024-12-28")
    before = files(folder)
    monkeypatch.chdir(folder)
    assert main(["hub", ".", "a-b", *QUICK]) == 0
    written = ["model-output/a-b/2025-01-11-a-b.csv", "report.html"]
    assert files(folder) == before and files(tmp_path / "jaxkf-out") == written
    printed = capsys.readouterr()
    assert not printed.out and "Left out wk inc flu prop ed visits: Its data end" in printed.err
    assert main(["hub", ".", "a-b", "--model", "baseline", "--out", "."]) == 0
    assert files(folder) == sorted(before + written)
    assert "round of 2025-01-11" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["absent", "a-b"], "hub-config/tasks.json"),
        (["hub", "ab"], "TEAM-MODEL"),
        (["hub", "a-b", "--reference-date", "2025-01-12"], "nearest is 2025-01-11"),
        (["hub", "a-b", "--data", "file.csv"], "TARGET=DATA"),
        (["hub", "a-b", "--thresholds", "absent.json"], "thresholds"),
        (["hub", "a-b", "--horizon-offset", "3"], "No week ends"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, monkeypatch, capsys, words, message):
    mock.flu_checkout(tmp_path / "hub")
    monkeypatch.chdir(tmp_path)
    assert main(["hub", *words, *QUICK]) == 2
    assert message in capsys.readouterr().err and not Path("jaxkf-out").exists()


def test_old_data_from_a_source_need_their_round(server, tmp_path, capsys):  # noqa: F811
    server.files["target-hospital-admissions.csv"] = mock.series().to_csv(index=False)
    server.files["locations.csv"] = mock.PEOPLE.to_csv(index=False)
    command = ["forecast", "flusight", "--hub", "a-b", "--out", str(tmp_path / "out"), *QUICK]
    assert main(command) == 2
    assert "closed on 2025-01-08" in capsys.readouterr().err
    assert not (tmp_path / "out" / "model-output").exists()
    asked = len(server.answers)
    assert main([*command, "--offline", "--reference-date", "2025-01-11"]) == 0
    assert "Stale data" in capsys.readouterr().err and len(server.answers) == asked
