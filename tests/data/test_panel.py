import numpy as np
import pandas as pd
import pytest

from jaxkf import InputError, Panel

FIELDS = {
    "locations": ("a", "b"),
    "dates": pd.date_range("2021-01-01", periods=3),
    "values": np.ones((2, 3)),
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"values": np.ones((3, 2))}, "one row a location"),
        ({"values": np.full((2, 3), np.inf)}, "infinity"),
        ({"locations": ("a", "a")}, "twice"),
        ({"period_days": 7}, "7 day"),
        ({"population": [1]}, "one number a location"),
        ({"compartments": {"dead": np.ones(3)}}, "shape of values"),
    ],
)
def test_a_panel_built_by_hand_is_checked(change, message):
    with pytest.raises(InputError, match=message):
        Panel(**FIELDS | change)


def test_select_and_until_cut_every_field():
    values = np.arange(6.0).reshape(2, 3)
    panel = Panel(**FIELDS | {"values": values}, population=[5, 6], compartments={"dead": -values})
    cut = panel.select("b").until("2021-01-02")
    assert (cut.values.tolist(), cut.population.tolist()) == ([[3, 4]], [6])
    assert cut.compartments["dead"].tolist() == [[-3, -4]]
