"""What the words in a name say about the disease, the event and the kind of measure."""

import re
from collections.abc import Mapping
from typing import NamedTuple, cast

from jaxkf.data.panel import Kind

_SYNDROMES = {
    "ILI": "w?ili|(influenza|flu) like",
    "ARI": "ari|acute respiratory",
    "SARI": "sari",
}
_PATHOGENS = {
    "flu": r"(flu|influenza)(?! like)|flusight|\w*conf(irmed)?flu\w*",
    "COVID": r"\w*covid\w*|sars ?cov|coronavirus|\w*c 19",
    "RSV": r"\w*rsv\w*|syncytial",
    "dengue": "dengue",
    "mpox": "mpox|monkeypox",
    "measles": "measles",
    "norovirus": "norovirus",
    "Ebola": "ebola",
    "West Nile": "wnv|west nile",
}
_EVENTS = {
    "admissions": r"hosp\w*|admissions?|admits?",
    "visits": "ed|visits?|emergency",
    "deaths": "deaths?|dead|mortality",
    "cases": "cases?",
    "intensive care": "icu",
    "positives": r"positiv\w*|pos|detections?",
}
_KINDS = {
    "percentage": r"percent\w*|perc|pct",
    "share": "prop|proportions?|shares?|fractions?",
    "rate": r"rates?|per \d+",
    "count": "counts?|numbers?",
}
_TOTAL = "all( ages)?|total|overall|any|00? (1[0-9][0-9]|plus)|00"


class Terms(NamedTuple):
    """What a name mentions. Empty or None where it says nothing."""

    diseases: frozenset[str]
    events: frozenset[str]
    kind: Kind | None
    cumulative: bool

    @classmethod
    def of(cls, *names: str) -> "Terms":
        """Each term comes from the first of `names` that mentions it."""
        texts = [" ".join(words(name)) for name in names]
        return cls(
            frozenset(_first(texts, _SYNDROMES | _PATHOGENS)),
            frozenset(_first(texts, _EVENTS)),
            cast(Kind | None, next(iter(_first(texts, _KINDS)), None)),
            bool(_first(texts, {"cumulative": r"cum|cumul\w*"})),
        )

    @property
    def pathogens(self) -> frozenset[str]:
        return self.diseases.intersection(_PATHOGENS)

    def is_other_disease(self, other: "Terms") -> bool:
        """Flu among ILI is not COVID among ILI, though they share a word."""
        return differ(self.diseases, other.diseases) or differ(self.pathogens, other.pathogens)

    def is_other_subject(self, other: "Terms") -> bool:
        """Whether the two name different diseases or different events."""
        return self.is_other_disease(other) or differ(self.events, other.events)


def words(name: str) -> list[str]:
    """The runs of letters and of digits, in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).replace("%", " percent ")
    return re.findall(r"[^\W\d_]+|\d+", spaced.casefold())


def differ(ours: frozenset[str], theirs: frozenset[str]) -> bool:
    """Whether both say something, and nothing in common."""
    return bool(ours and theirs and ours.isdisjoint(theirs))


def is_total(entry: str) -> bool:
    """Whether a stratum, such as the ages "0-130", stands for everyone."""
    return bool(re.fullmatch(_TOTAL, " ".join(words(entry))))


def people_per(units: str) -> float | None:
    """The people that a rate refers to, as in "per 100,000" or "per 100k"."""
    found = re.search(r"per (\d[\d, ]*)(k?)", units.casefold())
    return float(re.sub(r"\D", "", found[1])) * (1000 if found[2] else 1) if found else None


def _first(texts: list[str], patterns: Mapping[str, str]) -> list[str]:
    for text in texts:
        if found := [name for name, rule in patterns.items() if re.search(rf"\b({rule})\b", text)]:
            return found
    return []
