"""Each rule, broken in turn in a valid table."""

import numpy as np
import pytest

import jaxkf
from jaxkf.errors import InputError
from jaxkf.output.hub.validation import validate
from jaxkf.output.report.hub_page import write_hub_report
from tests.data import mock_hubs as mock

SCHEMA = {
    "properties": {
        "team_abbr": {"type": "string", "maxLength": 6},
        "license": {"enum": ["MIT", "ODbL"]},
        "methods": {"type": "string", "maxLength": 10},
        "people": {"type": "array", "items": {"type": "object", "required": ["name"]}},
    },
    "required": ["team_abbr", "license", "people"],
    "additionalProperties": False,
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    admin = {"name": "<b>Hub</b>", "file_format": ["csv"]}
    return mock.flu_checkout(
        tmp_path_factory.mktemp("h"), admin=admin, model_metadata_schema=SCHEMA
    )


@pytest.fixture(scope="module")
def made(folder):
    return jaxkf.hub(folder, "team-kf", "baseline")


@pytest.mark.parametrize(
    ("rows", "change", "message"),
    [
        ("output_type == 'pmf'", {"value": 0.999}, "sum to 1"),
        ("output_type == 'quantile'", {"value": 1e6}, "must not fall"),
        ("output_type == 'quantile'", {"value": np.nan}, "must be numbers"),
        ("target.str.contains('prop')", {"value": 2}, "from 0 to 1"),
        ("output_type == 'quantile'", {"output_type_id": "0.3"}, "needs the ids"),
        ("output_type == 'quantile'", {"output_type_id": "0.5"}, "Rows repeat"),
        ("output_type == 'sample'", {"location": "72"}, "20 samples"),
        ("output_type == 'sample'", {"output_type_id": "s21"}, "keep to one"),
        ("output_type == 'pmf'", {"note": "x"}, "columns"),
    ],
)
def test_a_broken_rule_is_named(made, rows, change, message):
    table = made.table.copy()
    for column, entry in change.items():
        table.loc[table.query(rows).index[0], column] = entry
    with pytest.raises(InputError, match=message):
        validate(table, made._hub, made.reference_date)


def test_rows_of_another_round_and_missing_quantiles(made):
    with pytest.raises(InputError, match="No task has the row 2025-01-18"):
        validate(made.table.assign(reference_date="2025-01-18"), made._hub, made.reference_date)
    with pytest.raises(InputError, match="quantile is required"):
        validate(made.table.query("output_type == 'sample'"), made._hub, made.reference_date)


def test_names_and_formats_follow_the_hub(folder, made, tmp_path):
    with pytest.raises(InputError, match="6 characters"):
        jaxkf.hub(folder, "longteam-kf", "baseline")
    with pytest.raises(InputError, match="only csv"):
        made.write(tmp_path, "parquet")
    assert not list(tmp_path.iterdir())


def test_a_template_is_written_once_and_checked_after(made, tmp_path):
    pytest.importorskip("jsonschema"), pytest.importorskip("yaml")
    with pytest.warns(UserWarning) as caught:
        template = made.write(tmp_path)[1]
    assert [str(each.message)[:17] for each in caught] == ["Replace each TODO"]
    edited = template.read_text().replace('"TODO"', '"me"').replace('"MIT" ', '"GPL" ')
    template.write_text(edited)
    with pytest.warns(UserWarning, match="'GPL' is not one of"):
        assert template not in made.write(tmp_path)
    assert template.read_text() == edited


def test_the_report_shows_every_target_and_what_is_left_out(made, show):
    page = show(made, write_hub_report)
    assert "<b>Hub</b>" in page.inner_text("header")
    assert "wk inc flu prop ed visits (US): No data." in page.inner_text("main")
    for target in made.sources:
        page.select_option("select[aria-label=Target]", label=target)
        assert page.locator(".tile").count() == 3
    page.locator(".tile").first.click()
    assert page.locator("dialog h3").all_text_contents() == list(made.sources)
