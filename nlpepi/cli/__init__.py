"""The command line: arguments in, library calls out."""

from nlpepi.cli.entry import main

__all__ = ["main"]
