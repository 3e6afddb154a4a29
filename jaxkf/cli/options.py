"""The options that several commands take."""

import argparse

from jaxkf.models.registry import MODELS


def add_model_options(command: argparse.ArgumentParser, several: bool) -> argparse._ArgumentGroup:
    """Add the choice of a model, or of several, and of what to forecast."""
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


def add_output_options(command: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add --out and --quiet."""
    group = command.add_argument_group("output")
    group.add_argument("--out", default="jaxkf-out", metavar="DIR", help="default jaxkf-out")
    group.add_argument("--quiet", action="store_true", help="print only errors")
    return group
