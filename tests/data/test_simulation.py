import numpy as np
import pytest

from jaxkf.data.simulation import simulate
from jaxkf.errors import InputError


def test_a_seed_fixes_the_panel():
    assert np.array_equal(simulate(seed=1).values, simulate(seed=1).values)
    assert not np.array_equal(simulate(seed=1).values, simulate(seed=2).values)


def test_it_has_waves_and_a_weekday_pattern():
    panel = simulate(artefacts=False)
    assert panel.simulated and panel.values.shape == (56, 280) and (panel.values >= 0).all()
    national = panel.values.sum(axis=0).reshape(-1, 7)
    assert national.sum(axis=1).max() > 3 * national.sum(axis=1).min()
    assert national[:, 0].sum() < 0.7 * national[:, 4].sum()


def test_an_empty_panel_is_refused():
    with pytest.raises(InputError, match="at least 1"):
        simulate(locations=0)
