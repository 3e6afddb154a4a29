import os
import pickle
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxkf
from jaxkf._runtime import process, traces
from jaxkf._runtime.cache import Cache
from jaxkf._runtime.outlines import outline, structure_of
from jaxkf.cli import main
from jaxkf.errors import InputError

X = np.arange(3, dtype=np.float32)
traced, compiled = [], []


class Pair(NamedTuple):
    first: object
    second: object


class Record(eqx.Module):
    values: object
    names: tuple = eqx.field(static=True)


def program(x):
    traced.append(x)
    return Pair(2 * x, {"record": Record([x + 1, None], ("a", 1.5))})


def start_as_a_command(folder):
    jax.config.update("jax_compilation_cache_dir", None)
    os.environ["JAXKF_CACHE"] = str(folder)
    process.start()
    jax.monitoring.register_event_listener(lambda event, **_: compiled.append(event))


def run_afresh(largest_file=None):
    """How often a new command would trace and compile, once its answer is seen to be right."""
    import resource

    traces._program.cache_clear(), jax.clear_caches()
    traced.clear(), compiled.clear()
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file or usual[0], usual[1]))
    with warnings.catch_warnings(record=True) as caught:
        result = traces.program_for((program, (None,)), (None, (jax.typeof(X),)), "usual")(X)
    resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert not caught
    assert eqx.tree_equal(
        jax.device_get(result), Pair(2 * X, {"record": Record([X + 1, None], ("a", 1.5))})
    )
    return len(traced), int("/jax/compilation_cache/cache_hits" not in compiled)


@pytest.fixture(scope="module")
def started(with_jax_defaults, tmp_path_factory):
    if sys.platform == "win32":
        pytest.skip("limits the size of files as POSIX does")
    folder = tmp_path_factory.mktemp("cache")
    with_jax_defaults(start_as_a_command, folder)
    return folder, lambda *arguments: with_jax_defaults(run_afresh, *arguments)


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


DAMAGE = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-3]),
    "emptied": lambda path: path.write_bytes(b""),
    "flipped": flip,
    "removed": Path.unlink,
    "folder": lambda path: (path.unlink(), (path / "inner").mkdir(parents=True)),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("seal", [False, True])
@pytest.mark.parametrize(("part", "work"), [("traced", (1, 0)), ("compiled", (0, 1))])
def test_a_damaged_entry_is_rebuilt_silently_and_once(started, part, work, seal, damage):
    folder, run = started
    run()
    (path,) = (path for path in (folder / part).iterdir() if (path.suffix == ".crc") == seal)
    DAMAGE[damage](path)
    assert [run(), run()] == [work, (0, 0)]


def test_a_sealed_pickle_is_not_run_and_is_replaced(started):
    folder, run = started
    run()
    for seal in folder.glob("*/*.crc"):
        Cache(folder, 1e9).write(seal.with_suffix(""), pickle.dumps(Trap(folder / "sprung")))
    assert [run(), run()] == [(1, 1), (0, 0)]
    assert not (folder / "sprung").exists()


def test_a_full_disk_costs_only_time(started):
    folder, run = started
    for path in folder.glob("*/*"):
        path.unlink()
    assert [run(100), run(100), run(), run()] == [(1, 1), (1, 1), (1, 1), (0, 0)]
    assert len(list(folder.glob("*/*"))) == 4  # No draft is left.


def test_a_folder_that_cannot_be_written_costs_only_time(started):
    folder, run = started
    parts = [folder / "traced", folder / "compiled"]
    run()
    for part in parts:  # Permissions would not stop a test that is run as root.
        part.rename(part.with_suffix(".away")), part.touch()
    assert run() == (1, 1)
    for part in parts:
        part.unlink(), part.with_suffix(".away").rename(part)


def test_the_entries_used_longest_ago_make_room(tmp_path):
    cache = Cache(tmp_path, 3500)
    entries = [cache.traced / (digit * 64) for digit in "012"]
    entries.append(cache.compiled / f"jit_f-{'3' * 64}-cache")
    for age, entry in enumerate(entries[:3]):
        cache.write(entry, bytes(1000))
        for path in cache.traced.glob(f"{entry.name}*"):
            os.utime(path, (age, age))
    (cache.traced / "notes.txt").write_bytes(bytes(9000))
    os.utime(cache.traced / "notes.txt", (0, 0))
    cache.read(entries[0])
    cache.write(entries[3], bytes(1000))
    assert [entry.exists() for entry in entries] == [True, False, True, True]
    Cache(tmp_path, 0).trim()
    assert [path.name for path in tmp_path.glob("*/*")] == ["notes.txt"]


def test_users_of_one_folder_never_read_a_mixture(tmp_path):
    def use(number):
        cache, seen = Cache(tmp_path, 25_000), set()
        for step in range(150):
            entry = cache.traced / (str(step % 3) * 64)
            seen.add(cache.read(entry))
            cache.write(entry, bytes([number]) * (10_000 + number))
        return seen

    seen = set().union(*ThreadPoolExecutor(3).map(use, range(3))) - {None}
    assert seen and seen <= {bytes([number]) * (10_000 + number) for number in range(3)}


def test_a_limit_that_is_no_number_is_refused(monkeypatch):
    monkeypatch.setenv("JAXKF_CACHE_MB", "2GB")
    with pytest.raises(InputError, match="number of megabytes"):
        process._keep_programs()


def test_only_a_structure_that_can_be_rebuilt_is_outlined():
    plain = jax.tree.structure([Pair(1, ()), {2: Record(3, ((), None, True))}])
    assert structure_of(outline(plain)) == plain
    assert outline(jax.tree.structure(Record(1, (print,)))) is None


def forecast_afresh(source, out):
    """What a new command writes, and how many programs it has to compile."""
    traces._program.cache_clear(), jax.clear_caches(), compiled.clear()
    model = ["--model", "golden", "--set", "gain=0.5"]
    assert main(["forecast", str(source), *model, "--out", str(out), "--quiet"]) == 0
    return (out / "forecast.csv").read_text(), compiled.count("/jax/compilation_cache/cache_misses")


def test_a_command_heals_a_cache_that_is_damaged_throughout(started, with_jax_defaults, tmp_path):
    folder, _ = started
    jaxkf.simulate(2, 63).to_frame().to_csv(tmp_path / "a.csv", index=False)
    before = set(folder.glob("*/*"))
    first = with_jax_defaults(forecast_afresh, tmp_path / "a.csv", tmp_path)
    made = set(folder.glob("*/*")) - before
    for path in made:
        flip(path)
    later = [with_jax_defaults(forecast_afresh, tmp_path / "a.csv", tmp_path) for _ in range(2)]
    for path in made:
        path.unlink()
    assert {path.parent.name for path in made} == {"traced", "compiled"}
    assert [text for text, _ in later] == [first[0]] * 2
    assert later[0][1] > later[1][1] == 0


def run_as_a_job(job):
    """How many programs were loaded ahead, and how many of those went unused."""
    traces._ahead.clear()
    traces.load_ahead(job)
    loaded = sum(future.result() is not None for future in traces._ahead.values())
    run_afresh()
    traces._job = None
    return loaded, len(traces._ahead)


def test_a_jobs_programs_are_loaded_ahead_the_next_time(started, with_jax_defaults):
    counts = [with_jax_defaults(run_as_a_job, job) for job in ("one", "one", "another")]
    assert counts == [(0, 0), (1, 0), (0, 0)]
