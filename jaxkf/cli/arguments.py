"""The commands and their options."""

import argparse
from typing import NoReturn

from jaxkf import __version__
from jaxkf.cli.data_options import add_data_options
from jaxkf.models.registry import MODELS


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See '{self.prog} --help'.\n")


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    # Abbreviations are off because a new option would break the scripts that use them.
    top = _Parser(
        prog="jaxkf",
        description="Track and forecast epidemics with Kalman filters.",
        epilog="Start with: jaxkf demo",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"jaxkf {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    _add_output(command("demo", "forecast 56 simulated locations"))
    add_data_options(command("read", "print the new counts that a file holds, as CSV"))

    forecast = command("forecast", "fit every location and forecast it")
    add_data_options(forecast)
    _add_model(forecast, several=False)
    add = _add_output(forecast).add_argument
    add("--save", metavar="FILE", help="also save the fit")
    add("--load", metavar="FILE", help="advance this saved fit with DATA instead of fitting")
    add("--paths", action="store_true", help="also write sample trajectories to paths.csv")
    add("--samples", type=int, default=1000, metavar="N", help="trajectories (default 1000)")
    add("--seed", type=int, default=0, metavar="N", help="for the trajectories (default 0)")
    add = forecast.add_argument_group("hub submission").add_argument
    add("--hub", metavar="TEAM-MODEL", help="also write a hubverse model-output file")
    add("--hub-target", metavar="NAME", help="the hub's name for what is forecast")
    add("--hub-tasks", metavar="FILE", help="check against the hub's tasks.json")
    add("--hub-format", choices=["csv", "parquet"], help="default csv")
    add("--hub-samples", action="store_true", help="add sample trajectories")
    add("--reference-date", metavar="DATE", help="default: the Saturday after the data")

    backtest = command("backtest", "score past forecasts, from origins a week apart")
    add_data_options(backtest)
    add = _add_model(backtest, several=True).add_argument
    add("--from", dest="start", metavar="DATE", help="the first origin")
    add("--to", dest="end", metavar="DATE", help="the last origin")
    _add_output(backtest)
    return top


def _add_model(command: argparse.ArgumentParser, several: bool) -> argparse._ArgumentGroup:
    group = command.add_argument_group("model options")
    add = group.add_argument
    add(
        "--model",
        action="append" if several else "store",
        metavar="NAME",
        help=f"{', '.join(MODELS)} (default auto{'; repeatable' * several})",
    )
    add("--preset", choices=["paper"], help="the model exactly as its paper sets it up")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="change a setting")
    add("--no-clean", action="store_true", help="leave reporting artefacts untreated")
    add("--horizon", type=int, metavar="N", help="periods ahead (default 28 days or 4 weeks)")
    add("--weekly", action="store_true", help="forecast totals of weeks ending on Saturday")
    return group


def _add_output(command: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = command.add_argument_group("output")
    group.add_argument("--out", default="jaxkf-out", metavar="DIR", help="default jaxkf-out")
    group.add_argument("--quiet", action="store_true", help="print only errors")
    return group
