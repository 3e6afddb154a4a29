"""A yearly cycle as a sum of harmonics."""

import numpy as np
import pandas as pd
from jaxtyping import Float

WEEKS_A_YEAR = 365.25 / 7
HARMONICS = 3
TERMS = tuple(f"year_{wave}{n}" for wave in ("cos", "sin") for n in range(1, HARMONICS + 1))


def yearly_terms(last: pd.Timestamp, past: int, future: int = 0) -> Float[np.ndarray, "week term"]:
    """The harmonics at the `past` weeks that end on `last`, and the `future` weeks after."""
    weeks = (last - pd.Timestamp(0)).days / 7 + np.arange(1 - past, future + 1)
    angles = 2 * np.pi * np.outer(weeks / WEEKS_A_YEAR, np.arange(1, HARMONICS + 1))
    return np.column_stack([np.cos(angles), np.sin(angles)])
