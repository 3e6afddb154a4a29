"""The `jaxkf` command. Nothing heavy is imported until the arguments are known to be good.

It parses arguments and prints. The work is done by `api`.
"""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

from jaxkf.cli.arguments import parser
from jaxkf.cli.tuning import tune_process
from jaxkf.errors import InputError


def program() -> NoReturn:
    """`main`, as a process of its own, which it may tune and end."""
    tune_process()
    status = _run(None, own_process=True)
    if os.environ.get("JAXKF_DISTRIBUTED"):  # A job's processes take leave of each other on exit.
        sys.exit(status)
    # Every file is closed, and taking JAX apart would add a tenth of a second.
    with suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    return _run(argv, own_process=False)


def _run(argv: Sequence[str] | None, own_process: bool) -> int:
    arguments = parser().parse_args(argv)
    arguments.own_process = own_process
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Data are always UTF-8. A summary suits the terminal, even if that loses a letter.
        sys.stdout.reconfigure(
            encoding="utf-8" if arguments.command == "read" else None, errors="replace"
        )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Stale data: ")  # The notes say so too.
            arguments.run(arguments)
        sys.stdout.flush()
    except InputError as error:
        print(f"jaxkf: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        # The reader, such as `head`, has all it wants. Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        print(f"jaxkf: {error}. Check the path and the free space.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\njaxkf: stopped. No file was left half written.", file=sys.stderr)
        return 130
    return 0
