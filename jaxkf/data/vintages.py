"""The releases of a data set, each built when it is asked for."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Generic, Self, TypeVar

import numpy as np
import pandas as pd

Edition = TypeVar("Edition")


@dataclass(frozen=True, eq=False, repr=False)
class Vintages(Mapping[pd.Timestamp, Edition], Generic[Edition]):
    """A mapping from release date to the data as known then, oldest first, that stores none.

    Attributes:
        releases: The date of each release.
        starts: The first period that each release vouches for. Where releases are windows of
            recent periods, the values before it were carried forward.
        ends: The last period of each release.
        build: Makes a release, given its date.
        steps: What is done to each release once it is built, in order.
    """

    releases: pd.DatetimeIndex
    starts: pd.DatetimeIndex
    ends: pd.DatetimeIndex
    build: Callable[[pd.Timestamp], Edition]
    steps: tuple[Callable[[Edition], Edition], ...] = ()

    def __getitem__(self, release: pd.Timestamp) -> Edition:
        if release not in self:
            raise KeyError(release)
        edition = self.build(pd.Timestamp(release))
        for step in self.steps:
            edition = step(edition)
        return edition

    def __contains__(self, release: object) -> bool:
        return release in self.releases

    def __iter__(self) -> Iterator[pd.Timestamp]:
        return iter(self.releases)

    def __reversed__(self) -> Iterator[pd.Timestamp]:
        return iter(self.releases[::-1])

    def __len__(self) -> int:
        return len(self.releases)

    def __repr__(self) -> str:
        return f"Vintages({len(self)} releases)"

    def map(self, step: Callable[[Edition], Edition]) -> Self:
        """The same releases, each passed through `step` when it is asked for."""
        return replace(self, steps=(*self.steps, step))

    def keep(self, wanted: np.ndarray) -> Self:
        """The releases where `wanted` is true."""
        releases, starts, ends = self.releases[wanted], self.starts[wanted], self.ends[wanted]
        return replace(self, releases=releases, starts=starts, ends=ends)
