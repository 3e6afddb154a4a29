"""A small made-up table, and ways to save it."""

import numpy as np
import pandas as pd

NAMES = ("Nordmark", "São Vale", "Île Verte")
DATES = pd.date_range("2021-01-25", periods=20)
COUNTS = np.random.default_rng(0).poisson(900, (3, 20)).astype(float)


def long_frame(values=COUNTS, names=NAMES, dates=DATES, column="cases"):
    return pd.DataFrame(
        {
            "date": np.tile(dates, len(names)),
            "region": np.repeat(names, len(dates)),
            column: np.ravel(values).astype(int),
        }
    )


def save(folder, content, name="data.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def assert_sample(panel):
    assert panel.locations == NAMES
    assert list(panel.dates) == list(DATES)
    np.testing.assert_array_equal(panel.values, COUNTS)


WEEKS = pd.date_range("2024-10-05", periods=20, freq="7D")
WAVE = np.array(
    [40, 52, 47, 66, 61, 90, 84, 120, 150, 141, 190, 170, 182, 140, 151, 110, 118, 80, 86, 60]
)


def text_table(header, rows):
    """A table of text, as a file's cells are."""
    cells = [[str(cell).removesuffix(" 00:00:00") for cell in row] for row in rows]
    return pd.DataFrame(cells, columns=header.split(","), dtype=object)


def waves(header, *series, dates=WEEKS):
    """A date, then each series' labels, then the wave times that series' last entry."""
    points = zip(dates, WAVE, strict=True)
    return text_table(header, [(d, *s[:-1], v * s[-1]) for d, v in points for s in series])


def column(name, values, dates=WEEKS):
    return text_table(f"date,{name}", zip(dates, values, strict=False))


def multiples(panel):
    """How many times the wave each location is."""
    np.testing.assert_allclose(panel.values, panel.values[:, :1] / WAVE[0] * WAVE[None])
    return dict(zip(panel.locations, (panel.values[:, 0] / WAVE[0]).round(9), strict=True))
