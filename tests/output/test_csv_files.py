import csv

import numpy as np
import pandas as pd
import pytest

from jaxkf.output import csv_files
from jaxkf.output.csv_files import write_csv


def cells(names, tmp_path):
    path = write_csv(pd.DataFrame({"location": names, "value": -1.5}), tmp_path / "names.csv")
    with path.open(encoding="utf-8", newline="") as file:
        rows = list(csv.reader(file))[1:]
    assert {row[1] for row in rows} == {"-1.5"}
    return [row[0] for row in rows]


def test_every_kind_of_column_reads_back_as_pandas_would_write_it(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_files, "_ROWS_AT_ONCE", 2)
    frame = pd.DataFrame(
        {
            "location": pd.Categorical(["01", "Doña Ana, NM", "01"]),
            "date": pd.to_datetime(["2024-01-06", None, "2024-01-13"]),
            "horizon": [1, -1, 3],
            "value": [0.1 + 0.2, np.nan, -1e-12],
            "single": np.float32([0.1, 2, np.inf]),
            "note": [None, 'a "b"', "c"],
            "flag": [True, False, True],
        }
    )
    written = write_csv(frame, tmp_path / "new" / "table.csv").read_text(encoding="utf-8")
    assert written == frame.to_csv(index=False, lineterminator="\n")


def test_single_precision_reads_back_exactly_at_every_size(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_files, "_BYTES_AT_ONCE", 10_000)
    random = np.random.default_rng(0)
    values = random.normal(size=20_000) * 10 ** random.uniform(-10, 10, 20_000)
    edges = np.float32(10.0 ** np.arange(-8, 8))
    values = np.float32([*values, *edges, *np.nextafter(edges, np.float32(0)), 0, np.nan])
    path = write_csv(pd.DataFrame({"row": 1, "value": values}), tmp_path / "numbers.csv")
    read = pd.read_csv(path)["value"]
    np.testing.assert_array_equal(read.astype(np.float32), values)


def test_an_empty_table_keeps_its_header(tmp_path):
    assert write_csv(pd.DataFrame(columns=["a", "b"]), tmp_path / "t.csv").read_text() == "a,b\n"


def test_ordinary_names_and_numbers_are_unchanged(tmp_path):
    names = [
        "01",
        "-5",
        "+3.5",
        "-",
        "O'Brien",
        "Winston-Salem",
        "武汉",
        "a=b",
        "x;y",
        "two\nlines",
    ]
    assert cells(names, tmp_path) == names


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-2+3", "@SUM(A1,A2)", "\t=1", " =1", "＝1"])
def test_formulas_become_text(name, tmp_path):
    assert cells([name], tmp_path) == ["'" + name]


def test_headers_are_text_too(tmp_path):
    assert write_csv(pd.DataFrame({"=A1": [1]}), tmp_path / "t.csv").read_text() == "'=A1\n1\n"
