"""Cells as labels, and columns by name."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxkf.data.cells.words import mentions, unaccented
from jaxkf.errors import InputError, choices

_TOTAL = re.compile(
    r"(grand )?totals?|totale[ns]?|totaal|totalt|sum|summe|(ins)?gesamt|overall|combined|both"
    r"|(all|alle|alla|tous|toutes|tout|todos|todas|tutti|tutte|ambos|both|total)"
    r"( (les|los|las|as|os|le|of))?"
    r"( (ages?|age groups?|sexes|genders|persons|people|races|groups|counties|regions|areas|states"
    r"|districts|alter\w*|edades|idades|sexos|eta|leeftijden|aldrar))?"
    r"|ensemble|beide|razem|ogolem|kaikki|yhteensa|statewide|nationwide|national|bundesweit"
    r"|0+ ?\+|a00\+|0+ ?- ?(99|1\d\d)\+?|合计|总计|合計|総数|전체|합계|итого|всего"
)


def tidy(text: object) -> str:
    """A name with its accents composed, and single plain spaces between its words."""
    plain = re.sub("\x1b\\[[0-9;]*m|[\ufeff\u200b\x00]", "", str(text))
    return " ".join(unicodedata.normalize("NFC", plain).split())


def label_text(cells: pd.Series) -> pd.Categorical:
    """A column as tidy text, "" where blank, with its categories in order of appearance."""
    codes, distinct = pd.factorize(cells)
    texts = [re.sub(r"^(\d+)\.0$", r"\1", tidy(cell)) for cell in distinct]
    if mentions(str(cells.name), "fips"):
        # Spreadsheets and pandas drop the leading zero of state and county codes.
        texts = [f"0{text}" if text.isdigit() and len(text) in (1, 4) else text for text in texts]
    merged, names = pd.factorize(np.array([*texts, ""], dtype=object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(names, dtype=object))


def sample(cells: pd.Series, size: int = 40) -> list[object]:
    """A few of a column's distinct cells that are not blank, from top to bottom."""
    # A prime step, so as not to fall in with a table's own rhythm.
    step = next(prime for prime in (1009, 101, 11, 1) if prime == 1 or len(cells) > 1000 * prime)
    for part in (cells.iloc[::step], cells) if step > 1 else (cells,):
        distinct = part.unique()
        found = [cell for cell in distinct[pd.notna(distinct)] if cell != ""]
        if found:
            break
    return found[:: max(1, len(found) // size)]


def is_total(label: str) -> bool:
    """Whether a label stands for all of its kind, as "Total", "All ages" and "00+" do."""
    return bool(_TOTAL.fullmatch(unaccented(label).replace("_", " ").strip(" :*()[]")))


def age_band(label: str) -> tuple[float, float] | None:
    """The first and last age of a label such as "5-14", "65+" or "<5"."""
    if between := re.fullmatch(r"\D{0,6}?(\d+) ?(?:-|–|_|to|a|bis) ?\D?(\d+)\D{0,8}", label):
        return float(between[1]), float(between[2])
    if above := re.fullmatch(r"\D{0,6}?(\d+) ?\+\D{0,8}|(?:>=?|≥) ?(\d+)\D{0,8}", label):
        return float(above[1] or above[2]), np.inf
    below = re.fullmatch(r"< ?(\d+)\D{0,8}", label)
    return (0.0, float(below[1]) - 1) if below else None


def find_column(wanted: str, names: Iterable[str]) -> str:
    """The column that the user means, whatever its letter case."""
    names = list(names)
    found = match_column(wanted, names)
    if found is None:
        raise InputError(f"No column is called {wanted!r}. {choices(str(wanted), names, 30)}")
    return found


def match_column(wanted: str, names: Iterable[str]) -> str | None:
    """Like `find_column`, but None if there is none."""
    wanted = tidy(wanted)
    alike = [name for name in names if _bare(name) == _bare(wanted)]
    return wanted if wanted in alike else alike[0] if len(alike) == 1 else None


def _bare(name: str) -> str:
    return re.sub(r"[^\w%]|_", "", name.casefold())
