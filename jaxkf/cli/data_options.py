"""The options that say which data to read and how. Importing this module is cheap."""

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxkf.data.panel import Panel


def add_data_options(parser: argparse.ArgumentParser) -> None:
    """Add DATA and the data options to a command."""
    parser.add_argument("data", metavar="DATA", help="a file or a named source")
    add = parser.add_argument_group("data options").add_argument
    add("--value", metavar="COL", help="the column of counts")
    add("--date-column", metavar="COL", help="the column of dates")
    add("--location-column", metavar="COL", help="the column of locations")
    add("--location", metavar="NAME", action="append", help="keep this location (repeatable)")
    add("--until", metavar="DATE", help="ignore everything after this date")
    add("--cumulative", action="store_true", default=None, help="the values are running totals")
    add("--incident", dest="cumulative", action="store_false", help="the values are new counts")
    add("--population", metavar="FILE", help="a table of populations, or one number")
    for name in ("active", "recovered", "dead"):
        add(f"--{name}", metavar="COL|FILE", help=f"the {name}, for compartment models")


def read_from(arguments: argparse.Namespace) -> "Panel":
    """Read the data that the parsed options describe."""
    from jaxkf.data.reader import read

    names = "value date_column location_column until cumulative population active recovered dead"
    options = {name: getattr(arguments, name) for name in names.split()}
    return read(arguments.data, locations=arguments.location, **options)
