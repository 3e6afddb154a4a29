"""`jaxkf demo`."""

import argparse

import jaxkf
from jaxkf.cli.options import add_output_options
from jaxkf.cli.steps import finish_together, print_outcome, start
from jaxkf.progress import show_progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_output_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Forecast a simulated panel with the default model."""
    start(arguments)
    with show_progress(not arguments.quiet):
        # On this date some of the simulated waves have peaked and others have not.
        result = jaxkf.forecast(jaxkf.simulate(), until="2021-08-28")
        if finish_together(result):
            print_outcome(arguments, result.summary(), result.write(arguments.out))
