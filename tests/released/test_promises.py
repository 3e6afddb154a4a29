"""What worked with a release still works."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxkf
from tests.released.record import results, surface

HERE = Path(__file__).parent


def label(path):
    return f"{path.parent.name}-{path.stem}"


def still_takes(was, now):
    """Whether every call that suited the arguments `was` suits the arguments `now`."""
    before, after = ([a.rstrip("=") for a in side if a[0] not in "*."] for side in (was, now))
    names, old_names = ({a.strip("*=") for a in side} for side in (now, was))
    open_ended = any(a.startswith("**") for a in now)
    required, was_required = (
        {a.lstrip("*") for a in side if a[-1] != "=" and a[:2] not in ("**", "..")}
        for side in (now, was)
    )
    kept = open_ended or old_names <= names
    return after[: len(before)] == before and kept and required <= was_required


def test_a_break_is_noticed():
    was = ["a", "b=", "*c=", "**more"]
    assert still_takes(was, ["a", "b=", "d=", "*c=", "*e=", "**more"])
    for now in (["b=", "a", "**more"], ["a", "b", "**more"], ["a", "b=", "*c="], [*was, "*d"]):
        assert not still_takes(was, now)


@pytest.mark.parametrize("path", sorted(HERE.glob("*/surface.json")), ids=label)
def test_names_arguments_and_options_are_kept(path):
    now, then = surface(), json.loads(path.read_text("utf-8"))
    assert [n for n, was in then.items() if n not in now or not still_takes(was, now[n])] == []


@pytest.mark.parametrize("path", sorted(HERE.glob("*/*.jaxkf")), ids=label)
def test_saved_fits_open_whole(path):
    then = json.loads(path.with_name("results.json").read_text("utf-8"))[path.stem]
    fit = jaxkf.load(path)
    now = results(fit)
    assert fit.data.values.shape == (4, 126)
    kept = [now["estimates"][name] for name in then["estimates"]]
    np.testing.assert_allclose(kept, list(then["estimates"].values()), rtol=1e-9)
    # The medians come from random paths, and a later release may draw them differently.
    np.testing.assert_allclose(now["median"], then["median"], rtol=0.1, atol=2)
