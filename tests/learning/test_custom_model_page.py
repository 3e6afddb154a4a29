import re
from pathlib import Path

import jax
import numpy as np

from jaxkf.learning import summarise


def test_the_pages_model_takes_under_30_lines_and_recovers_the_truth(capsys):
    page = (Path(__file__).parents[2] / "docs" / "custom-model.md").read_text(encoding="utf-8")
    source, names = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {"__name__": "page"}
    assert len(source.splitlines()) < 30
    exec(source, names)
    assert "friction" in capsys.readouterr().out
    found = summarise(names["likelihood"], names["fitted"], names["positions"]).uncertainty
    truth = np.array(jax.tree.leaves(names["truth"]))
    assert (abs(found.estimates - truth) < 3 * found.errors).all()
    assert (found.errors < truth / 3).all()
