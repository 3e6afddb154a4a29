"""Parts and totals: what is added up, what never is, and whether the advice is safe."""

import re

import numpy as np
import pytest

from jaxkf.data.reader import read
from jaxkf.errors import InputError
from tests.data.samples import WEEKS, multiples, text_table, waves

COUNTIES = "date,state,county,new_cases"
AGES = "date,region,age_group,new_cases"


def refusal(table, **options):
    with pytest.raises(InputError) as caught:
        read(table, **options)
    return str(caught.value)


def test_counties_of_one_name_stay_two_places():
    table = waves(COUNTIES, ("Oregon", "Washington", 1), ("Utah", "Washington", 3))
    panel = read(table, location_column="county")
    assert multiples(panel) == {"Washington, Oregon": 1, "Washington, Utah": 3}


@pytest.mark.parametrize(
    "total", ["All", "TOTAL", "Gesamt", "Todos", "", "Ohio", "State total", "zz"]
)
def test_a_states_own_total_is_its_value(total):
    table = waves(COUNTIES, ("Ohio", total, 3), ("Ohio", "Adams", 1), ("Ohio", "Allen", 2))
    panel = read(table, location_column="state")
    assert multiples(panel) == {"Ohio": 3}
    assert "are totals" in panel.guesses[0]


def test_a_city_named_like_its_state_is_a_part():
    table = waves(COUNTIES, ("Utah", "Utah", 5), ("Utah", "Iron", 1), ("Utah", "Kane", 2))
    assert multiples(read(table, location_column="state")) == {"Utah": 8}


@pytest.mark.parametrize("total", ["00+", "All ages", "Tous âges", "0"])
@pytest.mark.parametrize("options", [{}, {"sum_over": "age_group"}])
def test_all_ages_are_not_added_to_age_groups(total, options):
    table = waves(AGES, ("North", total, 3), ("North", "00-59", 1), ("North", "60+", 2))
    assert multiples(read(table, **options)) == {"North": 3}


def test_totals_of_two_columns():
    cells = [
        (a, s, j * k)
        for a, j in (("all", 3), ("0-9", 1), ("10+", 2))
        for s, k in (("f", 1), ("m", 4))
    ]
    table = waves("date,age,sex,new_cases", *cells).assign(region="North")
    assert multiples(read(table, sum_over=["age", "sex"])) == {"North": 15}


def test_a_total_that_is_seldom_given_is_left_out():
    table = waves(AGES, ("North", "Total", 3), ("North", "0-59", 1), ("North", "60+", 2))
    table = table[(table.age_group != "Total") | (table.index < 9)]
    assert multiples(read(table, sum_over="age_group")) == {"North": 3}


def test_a_part_that_stands_alone_beside_totals_is_named():
    table = waves(AGES, ("North", "All", 3), ("North", "60+", 2), ("South", "60+", 1))
    assert "'South' has no total in 'age_group', only '60+'." in read(table).guesses


def test_overlapping_ages_are_not_summed():
    table = waves(AGES, ("North", "0-4", 1), ("North", "0-17", 2), ("North", "18+", 7))
    assert "'0-4' and '0-17' overlap" in refusal(table, sum_over="age_group")
    assert "--sum-over" not in refusal(table)


def test_by_makes_a_series_of_each_stratum():
    cells = [
        (r, a, j * k) for r, j in (("North", 1), ("South", 5)) for a, k in (("0-59", 1), ("60+", 2))
    ]
    table = waves(AGES, *cells)
    expected = {"North, 0-59": 1, "North, 60+": 2, "South, 0-59": 5, "South, 60+": 10}
    assert multiples(read(table, by="age_group")) == expected
    assert read(table, by="age_group", locations="south").locations == tuple(expected)[2:]
    assert read(table, by="age_group", locations="North, 60+").locations == ("North, 60+",)


@pytest.mark.parametrize("name", ["percent_visits", "Inzidenz", "taux", "cases_per_100k", "value"])
def test_only_counts_are_summed(name):
    table = waves(f"date,state,county,{name}", ("Ohio", "Adams", 0.051), ("Ohio", "Allen", 0.11))
    for options in ({}, {"sum_over": "county"}):
        message = refusal(table, location_column="state", **options)
        assert "do not add up" in message and "--sum-over" not in message


def test_a_column_with_one_value_is_not_the_location():
    table = waves("date,geography,county,percent", ("Ohio", "All", 0.1), ("Utah", "All", 0.2))
    assert multiples(read(table)) == {"Ohio": 0.1, "Utah": 0.2}
    table = waves("date,country,alue,cases", ("Finland", "Lappi", 1), ("Finland", "Savo", 2))
    assert multiples(read(table)) == {"Lappi": 1, "Savo": 2}


def test_measures_in_one_column_are_chosen_and_not_added():
    targets = ("39", "wk inc flu hosp", 1), ("39", "wk inc flu prop ed visits", 0.0001)
    table = waves("target_end_date,location,target,observation", *targets)
    message = refusal(table)
    assert "'target'" in message and "--sum-over" not in message
    assert "cannot be added" in refusal(table, sum_over="target")
    assert read(table, value="wk inc flu hosp").kind == "count"
    assert read(table, where={"target": targets[1][1]}).kind == "share"


def test_every_option_that_an_error_offers_works():
    table = waves(AGES, ("North", "0-59", 1), ("North", "60+", 2))
    offers = dict(re.findall(r"--(where|sum-over|by) '([^']+)'", refusal(table)))
    assert multiples(read(table, where=dict([offers["where"].split("=")]))) == {"North": 1}
    assert multiples(read(table, sum_over=offers["sum-over"])) == {"North": 3}
    assert len(read(table, by=offers["by"]).locations) == 2


@pytest.mark.parametrize(
    "fault", [("date", WEEKS[0]), ("date", "2024-13-45"), ("new_cases", "many")]
)
def test_a_fault_in_another_place_does_not_stop_the_rest(fault):
    table = waves("date,area,new_cases", ("Hill", 1), ("Dale", 2))
    table.loc[7, fault[0]] = str(fault[1])[:10]
    assert multiples(read(table, locations="Hill")) == {"Hill": 1}
    assert re.search(r"Rows? (2 and )?8", refusal(table, locations="Dale"))


def test_names_that_look_alike_are_merged_or_named():
    table = waves(
        "date,state,new_cases", ("Texas", 1), ("São Paulo", 2), ("Niger", 1), ("Nigeria", 1)
    )
    table.loc[[4, 8, 5], "state"] = ["texas ", "Texsa", "Sao Paulo"]
    guesses = " ".join(read(table).guesses)
    for warning in ("'texas' was read as 'Texas'", "'Texas' and 'Texsa'", "and 'Sao Paulo'"):
        assert warning in guesses
    assert "Niger" not in guesses


def test_populations_of_parts():
    rows = [(d, "N", a, 5 + i % 3, 900) for i, d in enumerate(WEEKS) for a in ("0-59", "60+")]
    table = text_table(f"{AGES},population", rows)
    assert read(table, sum_over="age_group").population == [900]
    table["population"] = np.where(table.age_group == "60+", "200", "700")
    assert read(table, sum_over="age_group").population == [900]
