"""Public data sets by name, downloaded from their publishers and cached."""

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from platformdirs import user_cache_path

from jaxkf.errors import InputError, choices

FRESH_HOURS = 6
_HOST = "https://raw.githubusercontent.com"
_JHU = "CSSEGISandData/COVID-19/master/csse_covid_19_data"
_JHU_SERIES = f"{_JHU}/csse_covid_19_time_series/time_series_covid19"
_JHU_POPULATION = f"{_JHU}/UID_ISO_FIPS_LookUp_Table.csv"
_JHU_TERMS = "JHU CSSE COVID-19 Data (github.com/CSSEGISandData/COVID-19), under CC BY 4.0."
_FLUSIGHT = "cdcepi/FluSight-forecast-hub/main"


class Download(NamedTuple):
    """A publisher's file, with the column to read or, if it has none, what the file counts."""

    path: str
    column: str | None
    title: str | None


@dataclass(frozen=True)
class NamedSource:
    """Where a data set is served, and on what terms.

    Attributes:
        terms: The publisher and the licence, shown whenever the data are read.
        files: One path, or a path for each thing counted with the default first.
        value: The column to read by default.
        population: The path of a table of populations.
    """

    terms: str
    files: str | Mapping[str, str]
    value: str | None = None
    population: str | None = None

    def locate(self, value: str | None, role: str = "") -> Download:
        """Where to find the measure called `value`, or the one that plays a compartment's role."""
        if isinstance(self.files, str):
            return Download(self.files, value or self.value, None)
        wanted = (value or role or next(iter(self.files))).casefold()
        wanted = {"confirmed": "cases", "dead": "deaths"}.get(wanted, wanted)
        if wanted not in self.files:
            raise InputError(f"This source has no {wanted!r}. {choices(wanted, self.files)}")
        return Download(self.files[wanted], None, wanted)


SOURCES = {
    "nyt-states": NamedSource(
        "The New York Times (github.com/nytimes/covid-19-data), non-commercial, with credit.",
        "nytimes/covid-19-data/master/us-states.csv",
        "cases",
    ),
    "jhu-global": NamedSource(
        _JHU_TERMS,
        {
            "cases": f"{_JHU_SERIES}_confirmed_global.csv",
            "deaths": f"{_JHU_SERIES}_deaths_global.csv",
            "recovered": f"{_JHU_SERIES}_recovered_global.csv",
        },
        population=_JHU_POPULATION,
    ),
    "jhu-us": NamedSource(
        _JHU_TERMS,
        {"cases": f"{_JHU_SERIES}_confirmed_US.csv", "deaths": f"{_JHU_SERIES}_deaths_US.csv"},
        population=_JHU_POPULATION,
    ),
    "italy-regions": NamedSource(
        "Dipartimento della Protezione Civile (github.com/pcm-dpc/COVID-19), under CC BY 4.0.",
        "pcm-dpc/COVID-19/master/dati-regioni/dpc-covid19-ita-regioni.csv",
        "totale_casi",
    ),
    "flusight": NamedSource(
        "the US CDC (github.com/cdcepi/FluSight-forecast-hub), under the MIT licence.",
        f"{_FLUSIGHT}/target-data/target-hospital-admissions.csv",
        population=f"{_FLUSIGHT}/auxiliary-data/locations.csv",
    ),
}


def named_source(source: object) -> NamedSource | None:
    """The source of this name, unless a file has it."""
    if not isinstance(source, str) or os.path.isfile(source):
        return None
    if source.startswith(("http://", "https://")):
        raise InputError(f"Download the file first, or use a named source. {choices('', SOURCES)}")
    if source not in SOURCES and not os.path.lexists(source) and not set(source) & set("./\\"):
        raise InputError(
            f"There is no file or source called {source!r}. {choices(source, SOURCES)}"
        )
    return SOURCES.get(source)


def fetch(path: str, notes: list[str]) -> Path:
    """A copy of a publisher's file, renewed when it is `FRESH_HOURS` old and the network allows.

    The environment variable JAXKF_CACHE moves the cache, and JAXKF_MIRROR replaces the host.
    """
    import pooch

    copy = Path(os.environ.get("JAXKF_CACHE") or user_cache_path("jaxkf")) / "sources" / path
    hours = (time.time() - copy.stat().st_mtime) / 3600 if copy.is_file() else None
    if hours is not None and hours < FRESH_HOURS:
        return copy
    url = f"{os.environ.get('JAXKF_MIRROR', _HOST).rstrip('/')}/{path}"
    partial = copy.with_name(f".partial-{os.getpid()}-{copy.name}")
    try:
        copy.parent.mkdir(parents=True, exist_ok=True)
        try:
            pooch.HTTPDownloader(timeout=20, chunk_size=1 << 16)(url, str(partial), None)
            with partial.open("rb") as file:
                # A network that wants a login answers every address with its own page.
                if file.read(200).lstrip()[:1] in (b"", b"<"):
                    raise OSError("the answer was not a table")
            partial.replace(copy)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:  # The errors of requests are OSErrors too.
        status = getattr(getattr(error, "response", None), "status_code", None)
        cause = "no connection" if hasattr(error, "response") else error.strerror or error
        cause = f"HTTP status {status}" if status else cause
        if hours is None:
            raise InputError(
                f"Could not download {url} ({cause}). Check the network, or download the file "
                "elsewhere and give its path."
            ) from error
        notes.append(f"Could not renew {copy.name} ({cause}); the copy is {hours:.0f} hours old.")
    return copy
