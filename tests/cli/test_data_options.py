import argparse
import inspect
import subprocess
import sys

import pandas as pd
import pytest

from jaxkf.cli.data_options import add_data_options, read_from
from jaxkf.data.reader import read
from jaxkf.errors import InputError
from tests.data.samples import COUNTS, long_frame, save


def parse(*words):
    parser = argparse.ArgumentParser()
    add_data_options(parser)
    return parser.parse_args(list(map(str, words)))


def test_every_keyword_of_read_has_an_option():
    keywords = set(inspect.signature(read).parameters) - {"source", "locations"}
    assert set(vars(parse("x"))) == keywords | {"data", "location"}


def test_options_reach_the_reader(tmp_path):
    frame = pd.concat([long_frame().assign(age="old"), long_frame(0 * COUNTS).assign(age="young")])
    path = save(tmp_path, frame.to_csv(index=False))
    options = "--where age=old --location nordmark --until 2021-01-26 --cumulative --population 99"
    panel = read_from(parse(path, *options.split()))
    assert panel.values.tolist() == [[COUNTS[0, 0], COUNTS[0, 1] - COUNTS[0, 0]]]
    assert panel.population.tolist() == [99]
    with pytest.raises(InputError, match="COL=TEXT"):
        read_from(parse(path, "--where", "old"))


def test_options_import_no_pandas_and_reading_imports_no_jax():
    code = (
        "import sys, jaxkf.cli.data_options; assert 'pandas' not in sys.modules; "
        "import jaxkf.data.reader; assert 'jax' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
