"""Reporting delays: what the newest counts will be once the late reports are in.

`triangle` lays the releases out by age, `pattern` finds the usual revisions, `drift` filters their
changes, `level` filters the counts, `spread` learns from past errors, and `model` joins them.
It is no forecaster of its own, and any model may import it.
"""

from jaxkf.models.delays.completion import Completion
from jaxkf.models.delays.model import complete, replay

__all__ = ["Completion", "complete", "replay"]
