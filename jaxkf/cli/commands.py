"""What each command does. JAX is imported only by the commands that need it."""

import argparse
import os
import sys
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jaxkf
from jaxkf.cli.data_options import read_from
from jaxkf.errors import InputError
from jaxkf.progress import show_progress

if TYPE_CHECKING:
    from jaxkf import Fit, Forecast, Panel


def read(arguments: argparse.Namespace) -> None:
    """Print new counts on standard output, and what was inferred on standard error."""
    table = _read(arguments).to_frame()
    table.to_csv(sys.stdout, index=False, float_format="%.15g", lineterminator="\n")


def demo(arguments: argparse.Namespace) -> None:
    """Forecast a simulated panel with the default model."""
    _start(arguments)
    with show_progress(not arguments.quiet):
        # On this date some of the simulated waves have peaked and others have not.
        result = jaxkf.forecast(jaxkf.simulate(), until="2021-08-28")
        if _finish_together(result):
            _report(arguments, result.summary(), result.write(arguments.out))


def forecast(arguments: argparse.Namespace) -> None:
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
        from jaxkf.output.hub import check_submission

        check_submission(arguments.hub, hub.get("format", "csv"))
    weekly = arguments.weekly or bool(arguments.hub)
    _start(arguments)
    with show_progress(not arguments.quiet):
        fit = _advance(arguments) if arguments.load else _fit(arguments, weekly)
        result = fit.forecast(
            arguments.horizon, weekly=weekly, samples=arguments.samples, seed=arguments.seed
        )
        if not _finish_together(result):
            return
        written = result.write(arguments.out)
    if arguments.save:
        fit.save(arguments.save)
        written.append(Path(arguments.save))
    if arguments.paths:
        from jaxkf.output.csv_files import write_csv

        written.append(write_csv(result.paths_frame(), Path(arguments.out, "paths.csv")))
    if arguments.hub:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            written.append(result.to_hub(arguments.out, arguments.hub, **hub))
        for warning in caught:
            print(warning.message, file=sys.stderr)
    _report(arguments, result.summary(), written)


def backtest(arguments: argparse.Namespace) -> None:
    """Forecast from past origins, score the forecasts, and write the files."""
    from jaxkf._runtime.process import writes_output
    from jaxkf.cli.settings import chosen_models

    _start(arguments)
    models = chosen_models(arguments.model or ["auto"], arguments)
    with show_progress(not arguments.quiet):
        result = jaxkf.backtest(
            _read(arguments),
            models,
            horizon=arguments.horizon,
            weekly=arguments.weekly,
            start=arguments.start,
            end=arguments.end,
        )
    if writes_output():
        _report(arguments, result.summary(), result.write(arguments.out))


def _fit(arguments: argparse.Namespace, weekly: bool) -> "Fit":
    from jaxkf.api.forecast import checked_horizon
    from jaxkf.cli.settings import chosen_models

    (model,) = chosen_models([arguments.model or "auto"], arguments)
    data = _read(arguments)
    checked_horizon(data, arguments.horizon, weekly, arguments.samples)
    return jaxkf.fit(data, model)


def _advance(arguments: argparse.Namespace) -> "Fit":
    from jaxkf.cli.data_options import read_options

    if arguments.model or arguments.preset or arguments.set or arguments.no_clean:
        raise InputError("A saved fit keeps its model and settings. Leave them out with --load.")
    saved = jaxkf.load(arguments.load)
    fit = saved.update(arguments.data, **read_options(arguments))
    _print_notes(arguments, fit.data.notes[len(saved.data.notes) :])
    return fit


def _read(arguments: argparse.Namespace) -> "Panel":
    panel = read_from(arguments)
    _print_notes(arguments, panel.notes)
    return panel


def _print_notes(arguments: argparse.Namespace, notes: Sequence[str]) -> None:
    if not getattr(arguments, "quiet", False):
        for note in notes:
            print(note, file=sys.stderr)


def _start(arguments: argparse.Namespace) -> None:
    """Find out before any long work whether its results can be written."""
    from jaxkf._runtime import process

    folder = Path(arguments.out).absolute()
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(
            f"Cannot write to {arguments.out}: {error.strerror}. Choose another --out."
        ) from None
    process.start()


def _finish_together(result: "Forecast") -> bool:
    """Do the lazy work that every process of a job must join; say whether this one writes."""
    from jaxkf._runtime.process import writes_output

    _ = result.fit.tracking, result.fit.parameters
    return writes_output()


def _report(arguments: argparse.Namespace, summary: str, written: Sequence[Path]) -> None:
    if arguments.quiet:
        return
    folder = Path(arguments.out)
    inside = [str(path.relative_to(folder)) for path in written if path.is_relative_to(folder)]
    outside = [f"\nWrote {path}" for path in written if not path.is_relative_to(folder)]
    print(f"{summary}\n\nWrote to {folder}: {', '.join(inside)}{''.join(outside)}")
    print(f"Open {folder / 'report.html'} in a browser.")
