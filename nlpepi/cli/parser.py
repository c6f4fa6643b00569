"""Finding a command and parsing its arguments, with a suggestion for whatever is misspelt."""

import argparse
import pkgutil
import re
import shlex
import sys
from collections.abc import Sequence
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType
from typing import Any, NoReturn

from nlpepi.cli.start_up import unwatch_imports
from nlpepi.errors import InputError, suggest
from nlpepi.execution.progress import say
from nlpepi.version import __version__

ABOUT = "Estimate transmission, Re(t), the reporting rate and hidden compartments from case counts."


class StoreLast(argparse.Action):
    """Keeps an option's last value, as scripts that override one expect, but never silently."""

    def __call__(
        self, parser: Any, namespace: argparse.Namespace, values: Any, flag: str | None = None
    ) -> None:
        earlier = parser.given.get(self.dest, values)
        if flag and earlier != values:
            say(f"Warning: {flag} takes one value, so '{values}' is used and '{earlier}' is not.")
        parser.given[self.dest] = values
        setattr(namespace, self.dest, values)


class Parser(argparse.ArgumentParser):
    """Raises InputError for a mistake. Flags are never abbreviated, so that more can be added."""

    def __init__(self, prog: str, description: str | None = None, **options: Any) -> None:
        super().__init__(
            prog,
            description=description,
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            **options,
        )
        # Before Python 3.14, a value such as -9,-99 would be taken for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")
        self.given: dict[str, Any] = {}
        self.register("action", None, StoreLast)
        self.register("action", "store", StoreLast)

    @property
    def actions(self) -> list[argparse.Action]:
        return self._actions

    def error(self, message: str) -> NoReturn:
        cause = message.removeprefix("argument ").rstrip(".")
        raise InputError(f"{cause[:1].upper()}{cause[1:]}.", f"See '{self.prog} --help'.")

    def parse(self, argv: Sequence[str]) -> argparse.Namespace:
        flags = [flag for action in self.actions for flag in action.option_strings]
        # First, because a misspelt flag would otherwise be reported as a missing one.
        for word in argv[: argv.index("--")] if "--" in argv else argv:
            flag = word.partition("=")[0]
            if re.fullmatch(r"--?[A-Za-z][\w-]*", flag) and flag not in flags:
                raise InputError(f"{self.prog} has no option {flag}.", self._instead(flag, flags))
        self.given.clear()
        return self.parse_intermixed_args(argv)

    def _instead(self, flag: str, flags: list[str]) -> str:
        # Without the dashes, which would make any two short flags look alike.
        by_word = {known.lstrip("-"): known for known in flags}
        if near := get_close_matches(flag.lstrip("-").casefold(), by_word, n=1, cutoff=0.65):
            return f"Did you mean '{by_word[near[0]]}'?"
        hints = {
            "--set": "A parameter is given as --set NAME=VALUE.",
            "--option": "A method's setting is given as --option KEY=VALUE.",
        }
        fitting = [hint for known, hint in hints.items() if known in flags]
        return " ".join([*fitting, f"See '{self.prog} --help'."])

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            name = action.option_strings[0] if action.option_strings else action.dest
            known = map(str, action.choices)
            raise InputError(f"{name} cannot be '{value}'.", suggest(str(value), known))


def command_names() -> list[str]:
    folders = import_module("nlpepi.cli.commands").__path__
    return [module.name for module in pkgutil.iter_modules(folders)]


def command_parser(name: str) -> Parser:
    if name not in command_names():
        remedy = suggest(name, command_names())
        if name.endswith((".yaml", ".yml")):
            remedy = f"Write 'nlpepi run {name}' for a study, or 'nlpepi check {name}' for a model."
        raise InputError(f"There is no command '{name}'.", remedy)
    module = _module(name)
    parser = Parser(f"nlpepi {name}", module.__doc__)
    module.add_arguments(parser)
    parser.usage = _usage(parser)
    return parser


def _usage(parser: Parser) -> str:
    """Only what must be typed: the help lists the other options just below."""
    words = [parser.prog]
    for action in sorted(parser.actions, key=lambda action: bool(action.option_strings)):
        value = str(action.metavar or action.dest.upper())
        shapes: dict[Any, str] = {"+": f"{value}...", "*": f"[{value}...]", "?": f"[{value}]"}
        if action.required or not action.option_strings:
            words += [*action.option_strings[-1:], shapes.get(action.nargs, value)]
    return " ".join([*words, "[options]"])


def dispatch(argv: Sequence[str]) -> int:
    """Run the command that the words name. It finds them again in ``args.command_line``."""
    if argv and argv[0] == "help":
        argv = [*argv[1:2], "--help"]
    if not argv or argv[0].startswith("-"):
        overview = _overview()
        overview.parse(argv)
        overview.print_help()
        return 0
    args = command_parser(argv[0]).parse(argv[1:])
    args.command_line = shlex.join(["nlpepi", *argv])
    if "pyomo" not in sys.modules:
        unwatch_imports()
    return _module(argv[0]).run(args)


def _module(name: str) -> ModuleType:
    return import_module(f"nlpepi.cli.commands.{name}")


def _overview() -> Parser:
    modules = {name: _module(name) for name in command_names()}
    lines = ["commands:"]
    for name in sorted(modules, key=lambda name: getattr(modules[name], "ORDER", 50)):
        summary = (modules[name].__doc__ or "").partition("\n")[0]
        lines.append(f"  {name:<10}  {summary}")
    lines += ["", "Start with 'nlpepi demo'. 'nlpepi COMMAND --help' lists a command's options."]
    parser = Parser("nlpepi", ABOUT, usage="nlpepi COMMAND ...", epilog="\n".join(lines))
    parser.add_argument("--version", action="version", version=f"nlpepi {__version__}")
    return parser
