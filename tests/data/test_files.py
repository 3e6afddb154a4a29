"""The same table, saved in many ways, reads the same."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxkf.data.cells.numbers import parse_numbers
from jaxkf.data.files import loading
from jaxkf.data.notes import Notes
from jaxkf.data.reader import read
from jaxkf.errors import InputError
from tests.data.samples import COUNTS, DATES, NAMES, assert_sample, long_frame, save

FRAME = long_frame(COUNTS.cumsum(axis=1))
TEXT = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, BODY = TEXT.split("\n", 1)


def grouped(mark, sep):
    text = FRAME["cases"].map(lambda count: f"{count:,}".replace(",", mark))
    return FRAME.assign(cases=text).to_csv(index=False, sep=sep)


SAVED = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "windows code page": TEXT.encode("cp1252"),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode(), 5),
    "xz": lzma.compress(TEXT.encode()),
    "old mac lines": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace(",", "\t"),
    "declared separator": "sep=;\n" + TEXT.replace(",", ";"),
    "spaces": TEXT.replace(",", " , "),
    "decimal commas": FRAME.astype({"cases": float}).to_csv(index=False, sep=";", decimal=","),
    "thousands commas": grouped(",", ","),
    "thousands points": grouped(".", ";"),
    "thousands spaces": grouped("\u202f", ";"),
    "title": "Cases by region, 2021\nExported:,2021-03-01\n\n" + TEXT,
    "comments": "# date, region and cases, from the ministry\n" + TEXT,
    "empty rows": f"{HEADER}\n\n,,\n{BODY},,\n  \n",
    "units": f"{HEADER}\n,,people\n{BODY}",
    "totals and footnote": TEXT + "Total,,123456\nSource: the ministry\n",
    "header repeated": TEXT.replace("\n2021-01-25,São", f"\n{HEADER}\n2021-01-25,São"),
    "capitals": f"{HEADER.upper()}\n{BODY}",
    "german": f"Meldedatum,Bundesland,Fälle\n{BODY}",
    "chinese": f"日期,省份,累计确诊\n{BODY}",
    "unknown language": f"päivä,alue,tapaukset\n{BODY}",
    "more dates than counts": FRAME.assign(a=DATES[0], b=DATES[1]).to_csv(index=False),
    "wide with spreadsheet days": pd.DataFrame(
        COUNTS, pd.Index(NAMES, name="region"), range(44221, 44241)
    ).to_csv(),
    "descending": FRAME[::-1].to_csv(index=False),
    "row numbers": FRAME.to_csv(),
    "r row names": HEADER + "".join(f"\n{n},{row}" for n, row in enumerate(BODY.splitlines(), 1)),
    "one name in capitals": TEXT.replace("26,Nordmark", "26,NORDMARK"),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_form(tmp_path, form):
    assert_sample(read(save(tmp_path, SAVED[form])))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("gbk", ("北京市", "湖北省", "广东省")),
        ("cp949", ("서울", "부산", "경기도")),
        ("cp1253", ("Αττική", "Κρήτη", "Θεσσαλία")),
        ("cp1251", ("Москва", "Татарстан", "Свердловская область")),
        ("cp932", ("北海道", "東京都", "さいたま市")),
        ("cp1250", ("Łódź", "Wrocław", "Poznań")),
    ],
)
def test_code_pages_are_guessed_and_named(tmp_path, encoding, names):
    panel = read(save(tmp_path, long_frame(names=names).to_csv(index=False).encode(encoding)))
    assert set(panel.locations) == set(names)
    assert "--encoding" in panel.notes[0]


def test_parquet_zip_and_excel(tmp_path):
    FRAME.to_parquet(tmp_path / "a.parquet")
    FRAME.to_excel(tmp_path / "a.xlsx", index=False, startrow=2, startcol=1)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("cases.csv", TEXT)
    pd.DataFrame(COUNTS, NAMES, DATES).to_excel(tmp_path / "wide.xlsx")
    for name in ("a.parquet", "a.xlsx", "a.zip", "wide.xlsx"):
        assert_sample(read(tmp_path / name))


def test_a_workbook_with_two_tables_needs_a_sheet(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        FRAME.head().to_excel(book, sheet_name="old", index=False)
        FRAME.to_excel(book, sheet_name="new", index=False)
    with pytest.raises(InputError, match=r"--sheet.*old, new"):
        read(tmp_path / "a.xlsx")
    assert_sample(read(tmp_path / "a.xlsx", sheet="new"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        (BODY, "no header"),
        (TEXT + "2021-02-14,Nordmark,12²\n", "not a count"),
        (TEXT + "2021-02-14,Nordmark,5%\n", "Row 62 has '5%'"),
        ("<html><body>Not found</body></html>", "not a table"),
        (gzip.compress(TEXT.encode())[:-30], "damaged"),
        (b"PAR1 and no more", "damaged"),
        (TEXT + "2021-02-14,Nordmark,1,234\n", "Line 62 has more fields"),
        (TEXT + '2021-02-14,"Nordmark,5\n', "quotation mark"),
        (TEXT + "2021-02-14,Nordmark,>5\n", "Row 62 has '>5' in column 'cases'"),
        (TEXT + "2021-02-14,Nordmark,inf\n", "not a count"),
        (TEXT + "2021-02-31,Nordmark,5\n", "Row 62 .* not a date"),
        (TEXT + "2021-02-14,,5\n", "Row 62 has no location"),
        (FRAME.assign(deaths=1).to_csv(index=False)[:-6], "Line 61 stops short"),
        ("date,cases,cases\n2021-01-01,1,2\n", "Two columns"),
    ],
    ids=lambda case: case[:12] if isinstance(case, str) else "bytes",
)
def test_unusable_files_name_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(save(tmp_path, content))


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match="no file at"):
        read(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        read(tmp_path)


def test_the_size_limit_counts_decompressed_bytes(tmp_path, monkeypatch):
    packed = gzip.compress(TEXT.encode())
    monkeypatch.setattr(loading, "MOST_BYTES", len(packed) + 1)
    with pytest.raises(InputError, match="limit"):
        read(save(tmp_path, packed))


def test_a_point_that_could_mean_either_is_refused():
    cells = pd.Series(["1.234", "2.500"], name="cases")
    with pytest.raises(InputError, match="--decimal"):
        parse_numbers(cells, None, Notes())
    assert list(parse_numbers(cells, ",", Notes()).values) == [1234, 2500]
    assert list(parse_numbers(cells, ".", Notes()).values) == [1.234, 2.5]


def test_signs_and_missing_values():
    cells = pd.Series(["−5", "(5)", "5-", "1e3", "NA", "", "-"], name="cases")
    np.testing.assert_array_equal(
        parse_numbers(cells, None, Notes()).values, [-5, -5, -5, 1e3, *[np.nan] * 3]
    )


@given(
    st.lists(st.integers(-(10**11), 10**11), min_size=1), st.sampled_from([",.", ".,", " ,", "'."])
)
def test_numbers_round_trip_in_any_convention(hundredths, marks):
    swap = str.maketrans(",.", marks)
    cells = pd.Series([f"{n / 100:,.2f}".translate(swap) for n in hundredths], name="cases")
    np.testing.assert_allclose(
        parse_numbers(cells, None, Notes()).values, np.array(hundredths) / 100
    )


@given(st.integers(0, len(TEXT) - 1), st.binary(min_size=1, max_size=4))
def test_damage_never_ends_in_a_traceback(tmp_path_factory, position, junk):
    content = TEXT.encode()
    path = save(tmp_path_factory.mktemp("damaged"), content[:position] + junk + content[position:])
    try:
        assert read(path).observations.sum() >= COUNTS.size - 1
    except InputError as error:
        assert len(str(error)) < 400
