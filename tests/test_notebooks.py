"""Every notebook runs from top to bottom. They share a kernel, which keeps what it has traced."""

import gc
import os
from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
# What an earlier notebook may have left behind: names, settings and its folder.
RESET = """
import gc, os, jax, matplotlib
gc.set_threshold{threshold}
jax.config.update("jax_enable_x64", False)
matplotlib.rcParams["date.converter"] = "auto"
os.chdir({folder!r})
%reset -f
"""


@pytest.fixture(scope="module")
def kernel(data_dir):
    manager = KernelManager(client_class="jupyter_client.asynchronous.AsyncKernelClient")
    manager.start_kernel(
        env=os.environ | {"JAXKF_DATA": str(data_dir.resolve()), "PYTHONPATH": str(ROOT)}
    )
    yield manager
    manager.shutdown_kernel(now=True)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs(path, kernel, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    cells = list(notebook.cells)
    assert not any(cell.get("outputs") for cell in cells), "commit it without outputs"
    reset = RESET.format(threshold=gc.get_threshold(), folder=str(tmp_path))
    notebook.cells.insert(0, nbformat.v4.new_code_cell(reset))
    client = NotebookClient(notebook, km=kernel, timeout=900)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    assert any(cell.get("outputs") for cell in cells)
