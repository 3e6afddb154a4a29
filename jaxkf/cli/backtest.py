"""`jaxkf backtest`."""

import argparse

import jaxkf
from jaxkf.cli.data_options import add_data_options
from jaxkf.cli.options import add_model_options, add_output_options
from jaxkf.cli.steps import print_outcome, read_data, read_signals, start
from jaxkf.progress import show_progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_data_options(parser)
    add = add_model_options(parser, several=True).add_argument
    add("--from", dest="start", metavar="DATE", help="the first origin")
    add("--to", dest="end", metavar="DATE", help="the last origin")
    add_output_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Forecast from past origins, score the forecasts, and write the files."""
    from jaxkf._runtime.process import writes_output
    from jaxkf.cli.settings import chosen_models

    start(arguments)
    models = chosen_models(arguments.model or ["auto"], arguments)
    with show_progress(not arguments.quiet):
        result = jaxkf.backtest(
            read_data(arguments),
            models,
            horizon=arguments.horizon,
            weekly=arguments.weekly,
            start=arguments.start,
            end=arguments.end,
            signals=read_signals(arguments),
        )
    if writes_output():
        print_outcome(arguments, result.summary(), result.write(arguments.out))
