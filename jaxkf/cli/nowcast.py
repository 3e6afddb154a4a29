"""`jaxkf nowcast`."""

import argparse

import jaxkf
from jaxkf.cli.data_options import add_data_options
from jaxkf.cli.options import add_output_options
from jaxkf.cli.steps import print_outcome, read_data, start
from jaxkf.progress import show_progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_data_options(parser)
    add = parser.add_argument_group("nowcast options").add_argument
    add("--from", dest="start", metavar="DATE", help="replay and score the releases from this date")
    add("--to", dest="end", metavar="DATE", help="and up to this one (default: only the newest)")
    add("--max-delay", type=int, metavar="N", help="periods after which a count is final")
    add("--paths", type=int, metavar="N", help="also write N joint paths to paths.csv")
    add_output_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Nowcast the newest release or a range of them, and write the files."""
    from pathlib import Path

    from jaxkf._runtime.process import writes_output
    from jaxkf.output.csv_files import write_csv

    start(arguments)
    with show_progress(not arguments.quiet):
        result = jaxkf.nowcast(
            read_data(arguments),
            start=arguments.start,
            end=arguments.end,
            max_delay=arguments.max_delay,
            samples=1 if arguments.paths is None else arguments.paths,
        )
    if writes_output():
        written = result.write(arguments.out)
        if arguments.paths is not None:
            written.append(write_csv(result.paths_frame(), Path(arguments.out, "paths.csv")))
        print_outcome(arguments, result.summary(), written)
