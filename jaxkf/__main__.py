"""`python -m jaxkf` is the `jaxkf` command."""

from jaxkf.cli import program

program()
