"""What a submission to a hub holds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from jaxkf.data.hubs.config import Hub, Task
from jaxkf.results.courses import Courses
from jaxkf.results.forecast import ForecastRecord


class Omission(NamedTuple):
    """Something that the hub asks for or the data have, and the file does not."""

    target: str
    what: str
    reason: str


class Part(NamedTuple):
    """One task's share of the file.

    Attributes:
        task: Its rules.
        courses: The draws that it comes from.
        rows: The hub's columns, then each row's `_series` in the courses, its period's `_end`
            and, for a sample, the `_compound` task that its label is kept within.
    """

    task: Task
    courses: Courses
    rows: pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class SubmissionRecord:
    """The contents of a `Submission`, which describes the fields."""

    model_id: str
    reference_date: pd.Timestamp
    table: pd.DataFrame
    forecasts: Mapping[str, ForecastRecord]
    sources: Mapping[str, str]
    left_out: pd.DataFrame
    warnings: tuple[str, ...]
    stale: tuple[str, ...]
    _hub: Hub
    _parts: tuple[Part, ...]

    def __repr__(self) -> str:
        return (
            f"Submission({self.model_id!r}, round of {self.reference_date:%Y-%m-%d}, "
            f"{len(self.sources)} target(s), {len(self.table):,} rows)"
        )
