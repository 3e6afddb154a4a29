"""`jaxkf read`."""

import argparse
import sys

from jaxkf.cli.data_options import add_data_options
from jaxkf.cli.steps import read_data


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_data_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Print new counts on standard output, and what was inferred on standard error."""
    table = read_data(arguments).to_frame()
    table.to_csv(sys.stdout, index=False, float_format="%.15g", lineterminator="\n")
