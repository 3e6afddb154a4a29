import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real public data. Tests that need it skip without it, except in CI."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXKF_DATA", beside))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("JAXKF_REQUIRE_DATA") else pytest.skip
        stop("the real data are absent; set JAXKF_DATA to their folder")
    return folder
