"""`jaxkf forecast`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import jaxkf
from jaxkf.cli.data_options import add_data_options, read_options
from jaxkf.cli.options import add_model_options, add_output_options
from jaxkf.cli.steps import (
    finish_together,
    print_notes,
    print_outcome,
    printed_warnings,
    read_data,
    read_signals,
    start,
)
from jaxkf.errors import InputError
from jaxkf.progress import show_progress

if TYPE_CHECKING:
    from jaxkf import Fit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_data_options(parser)
    add_model_options(parser, several=False)
    add = add_output_options(parser).add_argument
    add("--save", metavar="FILE", help="also save the fit")
    add("--load", metavar="FILE", help="advance this saved fit with DATA instead of fitting")
    add("--paths", action="store_true", help="also write sample trajectories to paths.csv")
    add("--samples", type=int, default=1000, metavar="N", help="trajectories (default 1000)")
    add("--seed", type=int, default=0, metavar="N", help="for the trajectories (default 0)")
    add = parser.add_argument_group("hub submission").add_argument
    add("--hub", metavar="TEAM-MODEL", help="also write a hubverse model-output file")
    add("--hub-target", metavar="NAME", help="the hub's name for what is forecast")
    add("--hub-tasks", metavar="FILE", help="follow the hub's checkout or tasks.json")
    add("--hub-format", choices=["csv", "parquet"], help="default csv")
    add("--hub-samples", action="store_true", help="add sample trajectories")
    add("--reference-date", metavar="DATE", help="the round; default: the one after the data")


def run(arguments: argparse.Namespace) -> None:
    """Fit or advance a model, forecast, and write the files."""
    hub = {
        "target": arguments.hub_target,
        "reference_date": arguments.reference_date,
        "tasks": arguments.hub_tasks,
        "format": arguments.hub_format,
        "samples": arguments.hub_samples,
    }
    hub = {name: value for name, value in hub.items() if value}
    if hub and not arguments.hub:
        raise InputError("The hub options need the model's id. Add --hub TEAM-MODEL.")
    if arguments.hub:
        from jaxkf.data.hubs.config import read_hub
        from jaxkf.output.hub import check_submission

        rules = (
            read_hub(arguments.hub_tasks, arguments.reference_date) if arguments.hub_tasks else None
        )
        check_submission(arguments.hub, arguments.hub_format, rules)
        tasks = (
            [t for t in rules.tasks if arguments.hub_target in (None, t.target)] if rules else []
        )
        arguments.weekly |= not tasks or any(task.unit == "week" for task in tasks)
    weekly = arguments.weekly
    start(arguments)
    with show_progress(not arguments.quiet):
        fit = _advance(arguments) if arguments.load else _fit(arguments, weekly)
        result = fit.forecast(
            arguments.horizon, weekly=weekly, samples=arguments.samples, seed=arguments.seed
        )
        if not finish_together(result):
            return
        written = result.write(arguments.out)
    if arguments.save:
        fit.save(arguments.save)
        written.append(Path(arguments.save))
    if arguments.paths:
        from jaxkf.output.csv_files import write_csv

        written.append(write_csv(result.paths_frame(), Path(arguments.out, "paths.csv")))
    if arguments.hub:
        from jaxkf.data.sources import named_source
        from jaxkf.output.hub import write_submission

        live = named_source(arguments.data) is not None and not arguments.until
        with printed_warnings():
            written.append(write_submission(result, arguments.out, arguments.hub, live=live, **hub))
    print_outcome(arguments, result.summary(), written)


def _fit(arguments: argparse.Namespace, weekly: bool) -> "Fit":
    from jaxkf.api.predicting import checked_horizon
    from jaxkf.cli.settings import chosen_models

    (model,) = chosen_models([arguments.model or "auto"], arguments)
    data = read_data(arguments)
    checked_horizon(data, arguments.horizon, weekly, arguments.samples)
    until = data.dates[-1] if arguments.until else None  # So that the signals stop there too.
    return jaxkf.fit(data, model, signals=read_signals(arguments), until=until)


def _advance(arguments: argparse.Namespace) -> "Fit":
    from jaxkf.cli.settings import given_settings

    if arguments.model or arguments.preset or given_settings(arguments):
        raise InputError("A saved fit keeps its model and settings. Leave them out with --load.")
    saved = jaxkf.load(arguments.load)
    fit = saved.update(arguments.data, signals=read_signals(arguments), **read_options(arguments))
    print_notes(arguments, fit.data.notes[len(saved.data.notes) :])
    return fit
