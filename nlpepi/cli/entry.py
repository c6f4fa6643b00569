"""Where a command starts and ends: every failure becomes a message and an exit status."""

import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial

from nlpepi.cli.parser import dispatch
from nlpepi.cli.start_up import start_quickly
from nlpepi.errors import NlpepiError
from nlpepi.execution.progress import say
from nlpepi.execution.threads import ONE_THREAD

INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    if argv is None:
        argv = sys.argv[1:]
        prepare_process()
    return exit_status(partial(dispatch, argv))


def prepare_process() -> None:
    """Settings for a process that is ours alone, made before NumPy is imported."""
    os.environ.update(ONE_THREAD)
    start_quickly()
    if not (sys.warnoptions or _debugging()):
        warnings.simplefilter("ignore")  # What concerns a user is in the result's own warnings.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")


def exit_status(command: Callable[[], int]) -> int:
    """Run it. No traceback is shown, unless NLPEPI_DEBUG is set."""
    try:
        status = command()
        sys.stdout.flush()
    except SystemExit as stop:  # argparse, after --help or --version
        return stop.code if isinstance(stop.code, int) else 0
    except KeyboardInterrupt as interrupt:
        say(f"Interrupted. {interrupt}".strip())
        return INTERRUPTED
    except BrokenPipeError:
        # The reader has all that it wants. Python flushes once more at exit, and must not complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        if _debugging():
            import traceback

            traceback.print_exc()
        return _explain(error)
    return status


def _explain(error: Exception) -> int:
    if isinstance(error, NlpepiError):
        say(f"Error: {error}")
        return error.exit_status
    if isinstance(error, MemoryError):
        say("Error: out of memory. Fit a shorter window, or use fewer workers.")
    elif isinstance(error, OSError) and error.strerror:
        say(f"Error: {f'{error.filename}: ' if error.filename else ''}{error.strerror}.")
    else:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        say(f"Error: a fault in nlpepi ({cause}). Set NLPEPI_DEBUG=1 to see where.")
    return 1


def _debugging() -> bool:
    return os.environ.get("NLPEPI_DEBUG", "") not in ("", "0")
