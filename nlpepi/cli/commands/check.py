"""Validate a model, and print its equations, its unknowns and how Re is formed."""

from argparse import ArgumentParser, Namespace

from nlpepi.cli import inputs, options

ORDER = 10


def add_arguments(parser: ArgumentParser) -> None:
    options.add_model(parser)


def run(args: Namespace) -> int:
    from nlpepi.model.description import describe

    print(describe(inputs.model_from(args)))
    return 0
