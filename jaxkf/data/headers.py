"""What a column holds, judged by its name in any letter case and in several languages."""

import re
import unicodedata
from functools import lru_cache

_DATE = (
    "date dates data fecha datum dato datetime timestamp time day dia jour tag giorno daterep ds "
    "meldedatum дата ημερομηνια tarih tanggal 日期 时间 時間 日付 年月日 날짜 일자"
)
_WEEK = (
    "week weeks wk epiweek epiwk mmwrweek isoweek yearweek weekending weekendingdate semana "
    "semaine woche kalenderwoche meldewoche kw settimana неделя"
)
_YEAR = "year epiyear mmwryear ano anno annee jahr meldejahr jaar год"
_CODE = "code codes fips id uid iso abbr abbreviation codice codigo cod sigla ibge zip zcta plz"
# From the coarsest to the finest. "location" is whatever the file itself reports on.
_PLACES = (
    "continent",
    "country countries nation pais pays paese stato land страна 国家 国 국가",
    "region regione regiao regio регион 地区 地域 지역",
    "state states province provincia estado uf bundesland canton kanton prefecture territory "
    "jurisdiction entidad ccaa область 省份 省 都道府県",
    "county district departement departamento dep landkreis kreis parish borough admin",
    "city town municipality municipio cidade ciudad ville commune comune stadt gemeente город 城市",
    "location locations place area areaname geo entity site combined ort lieu lugar ubicacion",
)
ANY_PLACE = len(_PLACES) - 1
# The first match wins, so that "deaths among confirmed cases" are deaths.
_MEASURES = {
    "derived": "rate rates per pct percent percentage ratio avg average smoothed incidence "
    "inzidenz tasa taux biweekly variazione",
    "dead": "deaths death dead died deceased fatalities deceduti decessi morti muertes muertos "
    "fallecidos defunciones obitos mortes deces todesfalle todesfaelle todesfall tote смерти "
    "死亡 사망",
    "recovered": "recovered recoveries cured guariti recuperados gueris genesen genesene 治愈",
    "active": "active activos ativos actifs attivi aktiv 现有 现存",
    "other": "hospitalized hospitalised hospitalizations hospitalisations hospital admissions "
    "icu tests tested testati suspected probable sospetto screening tamponi negative visits 疑似",
    "cases": "cases case confirmed positive positives positivi infections infected casi casos "
    "confirmados cas falle faelle fall fallzahl gevallen случаи κρουσματα 确诊 感染者 陽性者 확진",
    "value": "value values count counts observation valor valore valeur wert anzahl aantal",
}
_MEASURE_BY_NAME = {"totale positivi": "active", "totale attualmente positivi": "active"}
_RUNNING = "cumulative cumulated cum cumul acumulado acumulados kumulativ kumuliert 累计 累計 누적"
_TOTAL = "total totals totale totales tot gesamt"
_NEW = (
    "new daily weekly incident inc increase nuovi nuevos novos nouveaux neue neu "
    "新增 当天 新規 신규"
)
_DESCRIPTIVE = (
    "lat latitude long lon lng longitude month year day of index unnamed horizon age group sex"
)


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """The lower-case, unaccented words of a name such as "Province_State" or "dateRep"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", spaced.casefold()))
    plain = re.sub(r"(?<=[a-z])(?=cases|deaths)", " ", plain)
    return tuple(re.findall(r"[^\W\d_]+", unicodedata.normalize("NFC", plain)))


def mentions(name: str, vocabulary: str) -> bool:
    """Whether `name` has one of the space-separated words of `vocabulary`."""
    own = (*words(name), "".join(words(name)))
    # Chinese, Japanese and Korean names are written without spaces.
    return any(w in own or (w >= "\u3000" and len(w) > 1 and w in name) for w in vocabulary.split())


def same_name(one: str, other: str) -> bool:
    """Whether two names differ only in letter case, spacing and punctuation."""
    return re.sub(r"[\W_]", "", one.casefold()) == re.sub(r"[\W_]", "", other.casefold())


def is_date(name: str) -> bool:
    return mentions(name, _DATE) and measure(name) is None


def is_week(name: str) -> bool:
    return mentions(name, _WEEK) and measure(name) is None


def is_year(name: str) -> bool:
    return mentions(name, _YEAR) and not is_week(name) and measure(name) is None


def is_vintage(name: str) -> bool:
    return same_name(name, "as_of")


def is_code(name: str) -> bool:
    return mentions(name, _CODE) or name.casefold().endswith(("code", "geoid", "fips"))


def is_population(name: str) -> bool:
    vocabulary = "population pop popdata poblacion populacao popolazione einwohner 人口"
    return mentions(name, vocabulary) and measure(name) in (None, "value")


def is_descriptive(name: str) -> bool:
    """Whether a column of numbers describes its row instead of counting something."""
    plain = bool(words(name)) and set(words(name)) <= set(_DESCRIPTIVE.split())
    timing = is_date(name) or is_week(name) or is_year(name) or is_vintage(name)
    return plain or timing or is_code(name) or is_population(name)


def place_level(name: str) -> int | None:
    """How fine the places in a column are, from 0 for continents to `ANY_PLACE`."""
    if measure(name) not in (None, "value") or mentions(name, "type level"):
        return None
    levels = [level for level, vocabulary in enumerate(_PLACES) if mentions(name, vocabulary)]
    if name.casefold().startswith("countr"):
        return 1
    if mentions(name, "who hhs"):
        return 0 if levels else None
    if levels:
        return levels[-1]
    return ANY_PLACE if mentions(name, "fips zip zipcode zcta plz postcode") else None


def measure(name: str) -> str | None:
    """What is counted: "cases", "dead", "recovered", "active", "value", "other" or "derived"."""
    found = (role for role, vocabulary in _MEASURES.items() if mentions(name, vocabulary))
    return _MEASURE_BY_NAME.get(" ".join(words(name))) or next(found, None)


def accumulation(name: str) -> str | None:
    """Whether a name says "running" totals, "new" counts or, less surely, a "total"."""
    if words(name)[:1] == ("new",) and len(words(name)) > 1 and measure(name) is None:
        return None  # New York.
    kinds = {"running": _RUNNING, "new": _NEW, "total": _TOTAL}
    return next((kind for kind, vocabulary in kinds.items() if mentions(name, vocabulary)), None)


def is_known(name: str) -> bool:
    """Whether a cell reads like the name of a column."""
    roles = (is_date(name), is_week(name), is_vintage(name), is_code(name), measure(name))
    return len(words(name)) <= 4 and (any(roles) or place_level(name) is not None)
