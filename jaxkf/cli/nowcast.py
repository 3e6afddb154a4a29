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
    add = add_output_options(parser).add_argument
    add("--paths", action="store_true", help="also write joint paths to paths.csv")
    add("--samples", type=int, default=1000, metavar="N", help="paths (default 1000)")
    add("--seed", type=int, default=0, metavar="N", help="for the paths (default 0)")


def run(arguments: argparse.Namespace) -> None:
    """Nowcast the newest release or a range of them, and write the files."""
    from jaxkf._runtime.process import writes_output

    start(arguments)
    with show_progress(not arguments.quiet):
        result = jaxkf.nowcast(
            read_data(arguments),
            start=arguments.start,
            end=arguments.end,
            max_delay=arguments.max_delay,
            samples=arguments.samples if arguments.paths else 1,
            seed=arguments.seed,
        )
    if writes_output():
        written = result.write(arguments.out, paths=arguments.paths)
        print_outcome(arguments, result.summary(), written)
