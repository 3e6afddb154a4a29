import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxkf.data.population import us_fips, us_population
from jaxkf.data.reader import read
from jaxkf.data.us_states import STATES
from jaxkf.errors import InputError
from tests.data.samples import COUNTS, NAMES, long_frame


def places(column, *names):
    return long_frame(COUNTS[: len(names)], names).rename(columns={"region": column})


def test_states_and_dc_add_up_to_the_nation():
    states = [state for state in STATES if state.fips <= "56"]
    assert len(states) == 51
    assert sum(state.population for state in states) == us_population("US")


def test_lookup_by_name_postal_code_and_fips():
    assert {us_fips(name) for name in ("alabama", "AL", "01", "1")} == {"01"}
    assert us_fips("Washington, D.C.") == "11"
    assert us_population("Atlantis") is None


@pytest.mark.parametrize(
    ("frame", "known"),
    [
        (places("state", "Georgia"), True),
        (places("location", "Georgia", "Texas"), True),
        (places("location", "01", "US"), True),
        (places("REGION", "Alabama", "Ohio"), True),
        (places("state", "DE", "GA"), True),
        (places("location", "Georgia"), False),
        (places("country", "Georgia", "US"), False),
        (places("location", "CA", "DE"), False),
        (places("region", "01", "02"), False),
        (places("county", "Delaware", "Washington"), False),
    ],
)
def test_the_census_is_used_only_for_evident_states(frame, known):
    assert (read(frame).population is not None) == known


def test_a_number_a_mapping_and_a_column():
    assert_array_equal(read(long_frame(), population="1e6").population, [1e6] * 3)
    panel = read(long_frame(), population={"nordmark": 5, NAMES[2]: 7})
    assert_array_equal(panel.population, [5, np.nan, 7])
    assert any("no population" in note for note in panel.notes)
    own = long_frame().assign(population=np.repeat([5, 6, 7], 20))
    assert_array_equal(read(own).population, [5, 6, 7])


def test_georgia_follows_its_neighbours_in_a_lookup_table():
    table = pd.DataFrame(
        [
            ["", "", "Georgia", 4],
            ["", "", "US", 330],
            ["", "Georgia", "US", 10],
            ["Fulton", "Georgia", "US", 1],
        ],
        columns=["Admin2", "Province_State", "Country_Region", "Population"],
    )
    assert list(read(places("country", "Georgia", "US"), population=table).population) == [4, 330]
    assert list(read(places("state", "Georgia"), population=table).population) == [10]


@pytest.mark.parametrize(
    ("population", "message"), [(-3, "positive"), ({"Elsewhere": 5}, "none of the locations")]
)
def test_unusable_populations(population, message):
    with pytest.raises(InputError, match=message):
        read(long_frame(), population=population)
