"""Tables in the shapes that agencies publish them, with invented numbers."""

import numpy as np
import pandas as pd
import pytest

from jaxkf.data.reader import read
from jaxkf.errors import InputError
from tests.data.samples import WAVE, WEEKS, multiples, save, text_table, waves

DAY = pd.Timedelta(days=1)
SUNDAYS, MONDAYS = WEEKS - 6 * DAY, WEEKS - 5 * DAY
ISO = MONDAYS.strftime("%G-W%V")


def across(header, *factors):
    return text_table(
        header, [(w, *(v * np.array(factors))) for w, v in zip(WEEKS, WAVE, strict=True)]
    )


@pytest.mark.parametrize(
    ("header", "value", "places"),
    [
        ("date,TX_cases,TX_deaths,OH_cases,OH_deaths", "cases", ("TX", "OH")),
        (
            "date,cases_New_York,deaths_New_York,cases_Ohio,deaths_Ohio",
            "cases",
            ("New_York", "Ohio"),
        ),
        ("Datum,Kiel Fälle,Kiel Inzidenz,Ulm Fälle,Ulm Inzidenz", None, ("Kiel", "Ulm")),
        (
            "date,Savo (sairaat),Savo (kuolleet),Lappi (sairaat),Lappi (kuolleet)",
            "sairaat",
            ("Savo", "Lappi"),
        ),
    ],
)
def test_place_and_measure_in_each_heading(header, value, places):
    assert multiples(read(across(header, 1, 3, 2, 4), value=value)) == {places[0]: 1, places[1]: 2}


def test_measures_are_not_taken_for_places_nor_places_for_other_things():
    with pytest.raises(InputError, match="--value"):
        read(across("date,new_cases,total_cases,new_deaths,total_deaths", 1, 2, 3, 4))
    assert multiples(read(across("date,DE,SE,ID", 1, 2, 3))) == {"DE": 1, "SE": 2, "ID": 3}


@pytest.mark.parametrize("places", [("Region 1", "Region 2"), ("Lower Austria", "Upper Austria")])
def test_places_across_the_header_may_have_common_words(places):
    assert read(across(",".join(["date", *places]), 1, 2)).locations == places


def test_a_blank_cell_of_a_wide_table_is_zero_on_request():
    table = across("date,Ash,Oak", 1, 2)
    table.loc[3, "Oak"] = ""
    assert np.isnan(read(table).values[1, 3]) and read(table, absent="zero").values[1, 3] == 0


@pytest.mark.parametrize(
    "comment",
    [
        '# @source="a network", @meta={"period":[202440,202508],"geo":["PAY","1"]}\n',
        '# 5" a;b;c\n\n# \n',
    ],
)
def test_comments_may_hold_separators_and_quotes(tmp_path, comment):
    text = comment + waves("date,geo_name,inc", ("FRANCE", 1)).to_csv(index=False)
    assert multiples(read(save(tmp_path, text))) == {"FRANCE": 1}


def test_details_above_and_comments_below_may_be_wider_than_the_table(tmp_path):
    above, below = "Source: the ministry, weekly, date, region, cases\n", "# a, b, c, d, e, 2025\n"
    text = above + waves("date,cases", (1,)).to_csv(index=False) + below
    assert multiples(read(save(tmp_path, text))) == {"all": 1}


def test_a_panel_keeps_the_sources_own_words(tmp_path):
    text = waves("date,state,pathogen,cases", ("Ohio", "RSV", 1)).to_csv(index=False)
    assert read(save(tmp_path, text, "weekly.csv")).about == "weekly.csv RSV"


def test_a_header_may_be_written_as_a_comment(tmp_path):
    text = "# made by hand\n# " + waves("date,cases", (1,)).to_csv(index=False)
    assert multiples(read(save(tmp_path, text))) == {"all": 1}


def test_fips_codes_regain_their_zeros_and_other_numbers_do_not():
    header = "date,location,location_name,value"
    states = waves(header, (1, "Alabama", 1), (6, "California", 2), (48, "Texas", 3))
    assert multiples(read(states, locations="06")) == {"06": 2}
    assert read(waves(header, (1, "North", 1), (12, "South", 2))).locations == ("1", "12")


AGENCIES = {
    "nssp": (
        waves(
            "week_end,geography,county,fips,percent_visits_covid",
            ("Ohio", "All", 39000, 0.01),
            ("Ohio", "Lake", 39085, 0.02),
            ("Utah", "All", 49000, 0.03),
            ("Utah", "Iron", 49021, 0.04),
        ).assign(BuildNumber="2025-02-21"),
        ({"Ohio": 0.01, "Utah": 0.03}, "percentage", 0),
    ),
    "fluview": (
        waves(
            "WEEK,REGION TYPE,REGION,%UNWEIGHTED ILI",
            ("States", "Ohio", 0.01),
            dates=MONDAYS.strftime("%V"),
        ).assign(YEAR=MONDAYS.strftime("%G")),
        ({"Ohio": 0.01}, "percentage", 0),
    ),
    "rki": (
        waves(
            "Meldewoche,Region,Region_Id,Altersgruppe,Fallzahl",
            ("Bayern", "09", "00+", 4),
            ("Bayern", "09", "60+", 1),
            dates=ISO,
        ),
        ({"Bayern": 4}, "count", 1),
    ),
    "ukhsa": (
        waves(
            "date,geography_type,geography,metric,metric_value",
            ("Nation", "England", "influenza_testing_positivityByWeek", 0.1),
            dates=MONDAYS,
        ).assign(epiweek=MONDAYS.strftime("%V")),
        ({"England": 0.1}, "percentage", 1),
    ),
    "respicast": (
        waves(
            "truth_date,target,location,value", ("ILI incidence", "AT", 1), dates=WEEKS + DAY
        ).assign(year_week=ISO, data_source="ERVISS"),
        ({"AT": 1}, "rate", 1),
    ),
    "flunet": (
        waves(
            "ISO_WEEKSTARTDATE,WHOREGION,COUNTRY_AREA_TERRITORY,INF_ALL",
            ("EUR", "Spain", 1),
            dates=MONDAYS,
        ),
        ({"Spain": 1}, "count", 1),
    ),
    "santé publique france": (
        waves(
            "1er jour de la semaine,Région,Classe d'âge,Taux de passages",
            ("Corse", "Tous âges", 2),
            ("Corse", "00-04 ans", 5),
            dates=MONDAYS,
        ),
        ({"Corse": 2}, "rate", 1),
    ),
    "infodengue": (
        waves("data_iniSE,municipio_nome,casos", ("Macaé", 1), dates=SUNDAYS).assign(
            casos_est=WAVE + 0.5, p_inc100k=WAVE / 7, versao_modelo="2025-03-01"
        ),
        ({"Macaé": 1}, "count", 0),
    ),
    "seasons": (
        waves("week,season,cases", ("2024/25", 1), dates=MONDAYS.strftime("%V")),
        ({"all": 1}, "count", 0),
    ),
}


@pytest.mark.parametrize("agency", AGENCIES)
def test_an_agencys_table_needs_no_options(agency):
    table, (expected, kind, days_after_saturday) = AGENCIES[agency]
    panel = read(table)
    assert (multiples(panel), panel.kind) == (expected, kind)
    assert list(panel.dates) == list(WEEKS + days_after_saturday * DAY)
