from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

import jaxkf
from jaxkf.models import Baseline, Prediction


@dataclass(frozen=True, kw_only=True)
class NoFirstDay(Baseline):
    """Draws its last count again, and expects nothing to be published on the first day."""

    name: ClassVar[str] = "no-first-day"

    def works_on_counts(self):
        return True

    def predict(self, panel, estimates, horizon, samples, key):
        return Prediction(np.tile(panel.values[:, -1, None, None], (1, samples, horizon)))

    def as_published(self, panel, estimates, paths, key):
        np.testing.assert_allclose(paths[:, 0, 0], panel.values[:, -1], rtol=1e-5)
        return paths * (np.arange(paths.shape[2]) > 0)


def test_the_inner_model_publishes_on_its_own_scale():
    values = np.array([np.linspace(20, 60, 30), np.linspace(2, 1, 30)])
    panel = jaxkf.Panel("ab", pd.date_range("2025-01-01", periods=30), values, kind="percentage")
    paths = jaxkf.forecast(panel, NoFirstDay(), horizon=3).paths
    np.testing.assert_allclose(paths[:, 0], [[0, 60, 60], [0, 1, 1]], rtol=1e-5)
