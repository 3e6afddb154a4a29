import io
import json
import zipfile
from dataclasses import dataclass, fields, replace
from functools import reduce
from operator import getitem, setitem
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxkf
from jaxkf.models.base import Estimates
from jaxkf.models.golden import Golden
from jaxkf.models.switching import Switching
from jaxkf.output.saved import read_fit, write_fit

SAMPLE = Path(__file__).with_name("version-1.jaxkf")


@pytest.fixture(scope="module")
def quick():
    return jaxkf.fit(jaxkf.simulate(2, 63), Golden(gain=0.5))


@pytest.fixture(scope="module")
def unvouched(quick, tmp_path_factory):
    """A file with no digest, as earlier releases wrote, of a model that is quick to try out."""
    path = tmp_path_factory.mktemp("saved") / "fit.jaxkf"
    write_fit(path, quick.model, replace(quick.data, read_options={"value": "a"}), quick.estimates)
    return path


def edited(folder, edit=None, entries=None, source=SAMPLE):
    """A copy of the sample with its description edited or some entries replaced."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(folder / "edited.jaxkf", "w") as new:
        contents = {name: old.read(name) for name in old.namelist()} | (entries or {})
        description = json.loads(contents["fit.json"])
        if edit:
            edit(description)
        for name, content in (contents | {"fit.json": json.dumps(description)}).items():
            if content is not None:
                new.writestr(name, content)
    return folder / "edited.jaxkf"


def test_version_1_opens_and_forecasts():
    """The sample is a switching fit to `simulate(2, 98)`. It is never made again."""
    fit = jaxkf.load(SAMPLE)
    assert (fit.model.name, fit.data.values.shape, fit.data.simulated) == (
        "switching",
        (2, 98),
        True,
    )
    forecast = fit.forecast(1, weekly=True)
    assert forecast.fallbacks == ()
    np.testing.assert_allclose(
        forecast.quantiles[:, 0, 11], fit.data.values[:, -7:].sum(1), rtol=0.4
    )


def test_everything_survives_and_the_bytes_repeat(tmp_path):
    data = jaxkf.clean(jaxkf.simulate(9, 70))
    data = replace(data, compartments={"dead": data.values / 9}, read_options={"value": "確診"})
    local = {"_gain": np.arange(18, dtype=np.float32).reshape(9, 2), "a/b": np.ones(9, bool)}
    estimates = Estimates(data.locations, ("ok",) * 9, local, {"scale": np.array(np.nan)})
    for name in "ab":
        write_fit(tmp_path / name, Switching.paper(), data, estimates)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()

    model, loaded, learned, _ = read_fit(tmp_path / "a")
    assert model == Switching.paper()
    np.testing.assert_equal(vars(learned), vars(estimates))
    assert learned.local["_gain"].dtype == np.float32
    assert list(loaded.dates) == list(data.dates) and loaded.treatments
    for field in fields(data):
        if field.name != "dates":
            np.testing.assert_equal(getattr(loaded, field.name), getattr(data, field.name))


def test_settings_added_since_take_their_defaults(tmp_path):
    path = edited(tmp_path, lambda d: (d["settings"].pop("stay"), d["data"].pop("read_options")))
    assert read_fit(path)[0].stay == Switching().stay


@pytest.mark.parametrize(
    "edit",
    [
        lambda d: d.update(version=3),
        lambda d: d.update(model="os.system"),
        lambda d: d["settings"].update(unheard_of=1),
    ],
)
def test_a_newer_file_says_so(tmp_path, edit):
    with pytest.raises(jaxkf.InputError, match="Install a newer jaxkf"):
        read_fit(edited(tmp_path, edit))


class Trap:
    """Leaves a file behind if it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_pickle_inside_is_refused_unrun(tmp_path):
    content = io.BytesIO()
    np.save(content, np.array([Trap(tmp_path / "ran")]), allow_pickle=True)
    with pytest.raises(jaxkf.InputError, match="damaged"):
        read_fit(edited(tmp_path, entries={"data/values.npy": content.getvalue()}))
    assert not (tmp_path / "ran").exists()


def test_lost_arrays_other_files_and_no_file(tmp_path):
    for path in (edited(tmp_path, entries={"data/population.npy": None}), Path(__file__)):
        with pytest.raises(jaxkf.InputError, match="damaged or is not a saved fit"):
            read_fit(path)
    with pytest.raises(jaxkf.InputError, match="no saved fit"):
        read_fit(tmp_path / "absent")


@given(st.integers(0, SAMPLE.stat().st_size - 1), st.booleans())
def test_damage_is_refused_or_harmless(tmp_path_factory, position, cut):
    content = bytearray(SAMPLE.read_bytes())
    content[position] ^= 0xFF
    path = tmp_path_factory.mktemp("damaged") / "fit.jaxkf"
    path.write_bytes(content[:position] if cut else content)
    try:
        _, data, estimates, _ = read_fit(path)
    except jaxkf.InputError as error:
        assert "damaged" in str(error)
    else:
        _, whole, learned, _ = read_fit(SAMPLE)
        np.testing.assert_equal((data.values, estimates.local), (whole.values, learned.local))


def places(node, path=()):
    """The path of every value in a description."""
    children = (
        node.items()
        if isinstance(node, dict)
        else enumerate(node[:2])
        if isinstance(node, list)
        else ()
    )
    for key, child in children:
        yield (*path, key)
        yield from places(child, (*path, key))


@pytest.mark.parametrize("absurd", [None, -1, 0, 10**400, 1e308, "x", [], [[1]], {"a": 1}])
def test_any_absurd_entry_is_refused_or_harmless(tmp_path, unvouched, absurd):
    with zipfile.ZipFile(unvouched) as archive:
        paths = list(places(json.loads(archive.read("fit.json"))))
    refused = 0
    for *parents, key in paths:
        path = edited(
            tmp_path,
            lambda d, p=parents, k=key: setitem(reduce(getitem, p, d), k, absurd),
            source=unvouched,
        )
        try:
            fit = jaxkf.load(path)
        except jaxkf.InputError as error:
            assert str(path) in str(error)
            refused += 1
        else:
            assert np.isfinite(fit.forecast(1, weekly=True, samples=2).quantiles).all()
    assert refused > len(paths) / 2


@pytest.mark.parametrize(
    "local",
    [{}, {"gain": np.ones((2, 5))}, {"gain": np.array(["a", "b"])}, {"gain": np.full(2, np.nan)}],
    ids=["lost", "shape", "type", "range"],
)
def test_estimates_that_do_not_suit_the_model_are_refused_at_load(quick, tmp_path, local):
    replace(quick, estimates=replace(quick.estimates, local=local)).save(tmp_path / "fit")
    with pytest.raises(jaxkf.InputError, match="damaged"):
        jaxkf.load(tmp_path / "fit")


def test_a_fit_as_saved_opens_without_a_trial_and_any_edit_is_refused(quick, tmp_path):
    quick.update(quick.data).save(tmp_path / "fit")
    assert "tracking" not in vars(jaxkf.load(edited(tmp_path, source=tmp_path / "fit")))
    other = io.BytesIO()
    np.save(other, np.array([0.5, 5.0]))
    edits = [(None, {"local/gain.npy": other.getvalue()}), (lambda d: d["settings"].clear(), None)]
    for edit, entries in edits:
        with pytest.raises(jaxkf.InputError, match="damaged"):
            jaxkf.load(edited(tmp_path, edit, entries, tmp_path / "fit"))


@pytest.mark.parametrize(
    "settings",
    [{"members": 10**12}, {"infection_grid": [0.1, 1, 10**6]}, {"slope": "no"}, {"members": 2.5}],
)
def test_settings_that_no_run_could_use_are_refused_unrun(tmp_path, settings):
    with pytest.raises(jaxkf.InputError, match="damaged"):
        read_fit(edited(tmp_path, lambda d: d.update(model="sir-grid", settings=settings)))


def test_a_users_own_model_is_not_saved_as_a_built_in_one(tmp_path):
    @dataclass(frozen=True, kw_only=True)
    class Mine(Switching):
        pass

    with pytest.raises(jaxkf.InputError, match="not a built-in model"):
        write_fit(tmp_path / "a", Mine(), *read_fit(SAMPLE)[1:3])


def test_version_2_opens_with_its_kind_ranges_and_signal():
    """The sample is an `auto` fit to percentages made from `simulate`. It is never made again."""
    fit = jaxkf.load(SAMPLE.with_name("version-2.jaxkf"))
    data = fit.data
    assert (data.kind, data.guesses, data.values.shape) == ("percentage", ("A guess.",), (4, 126))
    assert list(data.ranges[0, 0]) == [0, 1] and np.isnan(data.ranges[1:]).all()
    assert (data.signals["tests"].kind, data.signals["tests"].per) == ("rate", 1e5)
    forecast = fit.forecast(1, weekly=True)
    assert forecast.fallbacks == () and "signals" in forecast.drivers
    np.testing.assert_allclose(forecast.quantiles[:, 0, 11], data.values[:, -7:].mean(1), rtol=0.4)
