import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxkf
from jaxkf.cli import main

COMMAND = [sys.executable, "-m", "jaxkf"]
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(Path(jaxkf.__file__).parents[1])}
SMALL_MODEL = ["--model", "structural", "--set", "harmonics=0"]


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "counts.csv"
    jaxkf.simulate(20, days=60).to_frame().to_csv(path, index=False)
    return str(path)


@pytest.fixture(scope="module")
def output(counts, tmp_path_factory):
    out = tmp_path_factory.mktemp("out")
    saving = ["--save", str(out / "fit.zip"), "--paths", "--samples", "50"]
    assert main(["forecast", counts, *SMALL_MODEL, "--out", str(out), *saving]) == 0
    return out


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("forecast", "location,origin,date,horizon,quantile,value\n"),
        ("fits", "location,model,status,log_likelihood,observations,"),
        ("parameters", "location,parameter,estimate,std_error,"),
        ("states", "location,date,state,mean,lower,upper\n"),
        ("paths", "location,origin,date,horizon,sample,value\n"),
    ],
)
def test_files_have_the_documented_columns(output, name, columns):
    assert (output / f"{name}.csv").read_text().startswith(columns)


def test_a_loaded_fit_gives_the_same_forecast(counts, output, tmp_path, capsys):
    loading = ["--load", str(output / "fit.zip"), "--samples", "50", "--quiet"]
    assert main(["forecast", counts, *loading, "--out", str(tmp_path)]) == 0
    assert (tmp_path / "forecast.csv").read_bytes() == (output / "forecast.csv").read_bytes()
    assert capsys.readouterr().out == ""


def test_read_prints_new_counts(tmp_path, capsys):
    (tmp_path / "a.csv").write_text(
        "date,state,cases\n2020-03-01,01,100\n2020-03-02,01,130\n2020-03-03,01,126\n"
    )
    assert main(["read", str(tmp_path / "a.csv"), "--cumulative"]) == 0
    expected = "location,date,value\n01,2020-03-01,100\n01,2020-03-02,30\n01,2020-03-03,-4\n"
    assert capsys.readouterr().out == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--value", "casez"], "casez"),
        (["--location", "Atlantis"], "Atlantis"),
        (["--model", "prophet"], "Choose from: auto"),
        (["--horizon", "0"], "from 1 to"),
        (["--model", "switching", "--set", "dampng=1"], "Did you mean 'damping'"),
        (["--model", "switching", "--set", "starts=many"], "starts takes int"),
        (["--hub-target", "x"], "--hub TEAM-MODEL"),
        (["--load", "fit.zip", "--model", "auto"], "keeps its model"),
        (["--out", f"{__file__}/out"], "Choose another --out"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(counts, tmp_path, capsys, options, message):
    assert main(["forecast", counts, "--out", str(tmp_path / "out"), *options]) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "out").exists()


def test_a_missing_file_is_named(tmp_path, capsys):
    assert main(["read", str(tmp_path / "absent.csv")]) == 2
    assert "absent.csv" in capsys.readouterr().err


@pytest.mark.parametrize(("arguments", "unwanted"), [("--help", "numpy"), ("read {}", "jax")])
def test_light_commands_skip_heavy_imports(counts, arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "jaxkf"]
    command += [word.format(counts) for word in arguments.split()]
    run = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "jaxkf.cli" in imported and unwanted not in imported


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_cleanly(counts, tmp_path):
    # A job in the background inherits an ignored SIGINT, unlike one in a terminal.
    launch = "import signal; signal.signal(2, signal.default_int_handler); import jaxkf.__main__"
    command = [sys.executable, "-c", launch, "forecast", counts, "--out", str(tmp_path / "out")]
    with subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True) as process:
        process.stderr.readline()  # The data have been read.
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130 and not (tmp_path / "out").exists()


def assert_same_results(folder, expected):
    for name, column in [("forecast", "value"), ("fits", "log_likelihood")]:
        ours, theirs = (pd.read_csv(f / f"{name}.csv")[column] for f in (folder, expected))
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


def test_several_devices_give_the_same_results(counts, output, tmp_path):
    command = [*COMMAND, "forecast", counts, *SMALL_MODEL, "--out", str(tmp_path)]
    subprocess.run(command, env={**ENVIRONMENT, "JAX_NUM_CPU_DEVICES": "3"}, check=True)
    assert_same_results(tmp_path, output)
