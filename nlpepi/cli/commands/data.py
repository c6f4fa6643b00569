"""Print a table as it was understood, as CSV.

example:
  nlpepi data states.csv --where state=MD --series cases=total --cumulative cases
"""

from argparse import ArgumentParser, Namespace

from nlpepi.cli import inputs, options, output
from nlpepi.execution.progress import say

ORDER = 30


def add_arguments(parser: ArgumentParser) -> None:
    options.add_data(parser)
    options.add_regions(parser)


def run(args: Namespace) -> int:
    import pandas as pd

    from nlpepi.data.series import Data
    from nlpepi.results.tables import stack

    data = inputs.data_from(args)
    if isinstance(data, Data):
        for message in [*data.notes, *(f"Warning: {warning}" for warning in data.warnings)]:
            say(message)
        output.print_table(data.table)
        return 0
    tables: list[tuple[str, pd.DataFrame]] = []
    for name, each in data.items():
        if isinstance(each, Data):
            tables.append((name, each.table))
            for warning in each.warnings:
                say(f"Warning: {name}: {warning}")
        else:
            say(f"Error: {name}: {each}")
    output.print_table(stack(tables, ["time"]))
    return 0 if len(tables) == len(data) else 2
