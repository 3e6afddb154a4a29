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
