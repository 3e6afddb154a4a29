"""How many people live in each location."""

from jaxkf.data.us_states import find_state


def us_population(name_or_code: str) -> float | None:
    """The population of a US state or territory, or of the US, in the 2020 Census."""
    state = find_state(name_or_code)
    return None if state is None else float(state.population)


def us_fips(name_or_code: str) -> str | None:
    """The two-digit FIPS code of a US state or territory, or "US" for the nation."""
    state = find_state(name_or_code)
    return None if state is None else state.fips
