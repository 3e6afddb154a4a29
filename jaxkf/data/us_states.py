"""US states and territories, with resident populations from the 2020 Census."""

from typing import NamedTuple


class State(NamedTuple):
    fips: str
    postal: str
    name: str
    population: int


STATES = (
    State("01", "AL", "Alabama", 5_024_279),
    State("02", "AK", "Alaska", 733_391),
    State("04", "AZ", "Arizona", 7_151_502),
    State("05", "AR", "Arkansas", 3_011_524),
    State("06", "CA", "California", 39_538_223),
    State("08", "CO", "Colorado", 5_773_714),
    State("09", "CT", "Connecticut", 3_605_944),
    State("10", "DE", "Delaware", 989_948),
    State("11", "DC", "District of Columbia", 689_545),
    State("12", "FL", "Florida", 21_538_187),
    State("13", "GA", "Georgia", 10_711_908),
    State("15", "HI", "Hawaii", 1_455_271),
    State("16", "ID", "Idaho", 1_839_106),
    State("17", "IL", "Illinois", 12_812_508),
    State("18", "IN", "Indiana", 6_785_528),
    State("19", "IA", "Iowa", 3_190_369),
    State("20", "KS", "Kansas", 2_937_880),
    State("21", "KY", "Kentucky", 4_505_836),
    State("22", "LA", "Louisiana", 4_657_757),
    State("23", "ME", "Maine", 1_362_359),
    State("24", "MD", "Maryland", 6_177_224),
    State("25", "MA", "Massachusetts", 7_029_917),
    State("26", "MI", "Michigan", 10_077_331),
    State("27", "MN", "Minnesota", 5_706_494),
    State("28", "MS", "Mississippi", 2_961_279),
    State("29", "MO", "Missouri", 6_154_913),
    State("30", "MT", "Montana", 1_084_225),
    State("31", "NE", "Nebraska", 1_961_504),
    State("32", "NV", "Nevada", 3_104_614),
    State("33", "NH", "New Hampshire", 1_377_529),
    State("34", "NJ", "New Jersey", 9_288_994),
    State("35", "NM", "New Mexico", 2_117_522),
    State("36", "NY", "New York", 20_201_249),
    State("37", "NC", "North Carolina", 10_439_388),
    State("38", "ND", "North Dakota", 779_094),
    State("39", "OH", "Ohio", 11_799_448),
    State("40", "OK", "Oklahoma", 3_959_353),
    State("41", "OR", "Oregon", 4_237_256),
    State("42", "PA", "Pennsylvania", 13_002_700),
    State("44", "RI", "Rhode Island", 1_097_379),
    State("45", "SC", "South Carolina", 5_118_425),
    State("46", "SD", "South Dakota", 886_667),
    State("47", "TN", "Tennessee", 6_910_840),
    State("48", "TX", "Texas", 29_145_505),
    State("49", "UT", "Utah", 3_271_616),
    State("50", "VT", "Vermont", 643_077),
    State("51", "VA", "Virginia", 8_631_393),
    State("53", "WA", "Washington", 7_705_281),
    State("54", "WV", "West Virginia", 1_793_716),
    State("55", "WI", "Wisconsin", 5_893_718),
    State("56", "WY", "Wyoming", 576_851),
    State("60", "AS", "American Samoa", 49_710),
    State("66", "GU", "Guam", 153_836),
    State("69", "MP", "Northern Mariana Islands", 47_329),
    State("72", "PR", "Puerto Rico", 3_285_874),
    State("78", "VI", "Virgin Islands", 87_146),
    State("US", "US", "United States", 331_449_281),
)

_OTHER_NAMES = {
    "usa": "us",
    "united states of america": "us",
    "washington dc": "dc",
    "washington, dc": "dc",
    "us virgin islands": "vi",
    "united states virgin islands": "vi",
}
_BY_KEY = {key.casefold(): state for state in STATES for key in state[:3]}


def find_state(name_or_code: str) -> State | None:
    """The state with this name, postal code or FIPS code, in any letter case."""
    key = " ".join(str(name_or_code).replace(".", "").replace("_", " ").casefold().split())
    key = key.zfill(2) if key.isdigit() else _OTHER_NAMES.get(key, key)
    return _BY_KEY.get(key)
