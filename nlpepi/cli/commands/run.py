"""Run any other command from a study file.

The file holds format: 1, command, model, data, and each option under its long name.
Its paths are relative to the file.
"""

from argparse import ArgumentParser, Namespace

from nlpepi.cli.parser import dispatch
from nlpepi.cli.values import path
from nlpepi.errors import InputError

ORDER = 90


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("study", type=path, metavar="STUDY.yaml", help="the study file")


def run(args: Namespace) -> int:
    from nlpepi.cli.study_file import command_line
    from nlpepi.yaml_file import read_yaml

    document = read_yaml(args.study)
    try:
        return dispatch(command_line(document, args.study.parent))
    except InputError as error:
        option, *entry = error.where.split(maxsplit=1) or [""]
        if not option.startswith("--"):
            raise
        raise document.error((option[2:], *entry), error.cause, error.remedy) from None
