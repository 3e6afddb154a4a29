"""Imports a script from benchmarks/, so that tests hold it to its claims."""

import importlib
import os
import sys
from pathlib import Path
from unittest import mock


def benchmark(name, data_dir=""):
    folder = str(Path(__file__).resolve().parents[2] / "benchmarks")
    with (
        mock.patch.object(sys, "path", [folder, *sys.path]),
        mock.patch.dict(os.environ, JAXKF_DATA=str(data_dir)),
    ):
        return importlib.import_module(name)
